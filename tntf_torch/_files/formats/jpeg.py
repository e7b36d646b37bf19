"""JPEG, with the segments that Pillow does not write again."""

from pathlib import Path
from typing import Any, BinaryIO

from .. import pillow
from ..picture import Picture

_PHOTOSHOP, _IPTC_RESOURCE, _LONGEST_SEGMENT = b"Photoshop 3.0\0", 0x0404, 65533
# Pillow writes these anew, or they describe the old encoding.
_REWRITTEN = (b"JFIF", b"JFXX", b"Exif", b"ICC_PROFILE", b"Adobe", b"http://ns.adobe.com/xap/1.0/", b"Ducky", b"AROT")
# These point at what follows the picture, or vouch for its old pixels.
_STALE = {
    b"MPF\0": "the previews or depth maps after the JPEG",
    b"JP": "the content credentials",
    b"urn:iso": "the gain map",
}


def read(path: Path, limit: int) -> Picture:
    with pillow.open_image(path, "JPEG") as image:
        picture = pillow.picture_of(image, "JPEG", limit, frames=1)
        picture.iptc = image.info.get("photoshop", {}).get(_IPTC_RESOURCE)
        stored: Any = image
    segments = []
    for marker, body in stored.applist:
        stale = [name for start, name in _STALE.items() if body.startswith(start)]
        picture.lost += stale
        if marker.startswith("APP") and not stale and not body.startswith(_REWRITTEN):
            segments.append((int(marker[3:]), body))
    picture.layout["segments"] = segments
    picture.extras += ["vendor segments"] * any(not body.startswith(_PHOTOSHOP) for _, body in segments)
    return picture


def _photoshop_segments(iptc: bytes | None) -> list[tuple[int, bytes]]:
    if not iptc:
        return []
    resource = b"8BIM" + _IPTC_RESOURCE.to_bytes(2) + bytes(2) + len(iptc).to_bytes(4) + iptc + bytes(len(iptc) % 2)
    room = _LONGEST_SEGMENT - len(_PHOTOSHOP)
    return [(13, _PHOTOSHOP + resource[start : start + room]) for start in range(0, len(resource), room)]


def write(file: BinaryIO, picture: Picture) -> None:
    options = pillow.metadata_of(picture) | picture.layout
    segments = options.pop("segments", None) or _photoshop_segments(picture.iptc)
    extra = b"".join(bytes([0xFF, 0xE0 + number]) + (len(body) + 2).to_bytes(2) + body for number, body in segments)
    pillow.image_of(picture.pages[0]).save(
        file, "JPEG", quality=pillow.LOSSY_QUALITY, subsampling=0, extra=extra, **options
    )

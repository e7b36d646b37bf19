"""JPEG, with the segments that Pillow does not write again."""

import io
import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from .. import pillow
from ..picture import Picture, UnreadableError, check_size

_PHOTOSHOP, _IPTC_RESOURCE, _LONGEST_SEGMENT = b"Photoshop 3.0\0", 0x0404, 65533
# Pillow writes these anew, or they describe the old encoding.
_REWRITTEN = (b"JFIF", b"JFXX", b"Exif", b"ICC_PROFILE", b"Adobe", b"http://ns.adobe.com/xap/1.0/", b"Ducky", b"AROT")
# These point at what follows the picture, or vouch for its old pixels.
_STALE = {
    b"MPF\0": "the previews or depth maps after the JPEG",
    b"JP": "the content credentials",
    b"urn:iso": "the gain map",
}


# Within a scan, 0xFF is followed by a zero, a restart or more of itself.
_MARKER, _END = re.compile(rb"\xff[^\0\xff\xd0-\xd8\x01]"), b"\xff\xd9"
_VIDEO_CLAIM = re.compile(rb"""(:(?:MotionPhoto|MicroVideo)(?:=["']|>))1""")
_VIDEO_ITEM = re.compile(rb"""<[^<>]*Semantic=["']MotionPhoto["'][^<>]*/>""")


def _find_end(jpeg: bytes) -> int:
    """The place of the first picture's last marker."""
    start = 2
    while marker := _MARKER.search(jpeg, start):
        if marker[0] == _END:
            return marker.start()
        start = marker.end() + int.from_bytes(jpeg[marker.end() : marker.end() + 2])
    raise UnreadableError("it is cut short")


def _ends_early(jpeg: bytes, pixels: np.ndarray) -> bool:
    """libjpeg makes grey what the data do not reach. Only then do further bytes, of any value, change the picture."""
    if not np.isin(pixels[-1, -1], (127, 128)).all():
        return False
    copies = []
    for further in (b"", bytes(range(255)) * 8):
        with Image.open(io.BytesIO(jpeg + further + _END), formats=("JPEG",)) as image:
            image.draft(None, (1, 1))
            copies.append(image.tobytes())
    return copies[0] != copies[1]


def _keep_video(picture: Picture, trailer: bytes) -> None:
    """A motion photo finds its video from the end of the file, so it may follow any JPEG, but no other format."""
    picture.layout |= {"trailer": trailer} | ({"xmp": picture.xmp} if picture.xmp else {})
    picture.xmp = picture.xmp and _VIDEO_ITEM.sub(b"", _VIDEO_CLAIM.sub(rb"\g<1>0", picture.xmp))
    picture.extras.append("the motion photo's video")


def read(path: Path, limit: int) -> Picture:
    with pillow.open_image(path, "JPEG") as image:
        check_size(image.width * image.height, limit)
        jpeg = path.read_bytes()
        end = _find_end(jpeg)
        if image.width * image.height > 8**2 * 8 * end:  # Each block of 8×8 pixels takes a bit at least.
            raise UnreadableError("it is cut short, or its header is damaged")
        picture = pillow.picture_of(image, "JPEG", limit, frames=1)
        picture.iptc = image.info.get("photoshop", {}).get(_IPTC_RESOURCE)
        stored: Any = image
    if _ends_early(jpeg[:end], picture.pages[0].pixels):
        raise UnreadableError("it is damaged or cut short: its last rows are missing")
    segments, trailer = [], jpeg[end + len(_END) :]
    for marker, body in stored.applist:
        stale = [name for start, name in _STALE.items() if body.startswith(start)]
        picture.lost += stale
        if marker.startswith("APP") and not stale and not body.startswith(_REWRITTEN):
            segments.append((int(marker[3:]), body))
    picture.layout["segments"] = segments
    picture.extras += ["vendor segments"] * any(not body.startswith(_PHOTOSHOP) for _, body in segments)
    if b"ftyp" in trailer or (trailer and _VIDEO_CLAIM.search(picture.xmp or b"")):
        _keep_video(picture, trailer)
    elif trailer.strip(b"\0\xff\r\n ") and "mp" not in stored.info:
        picture.lost.append("the data after the JPEG")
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
    trailer = options.pop("trailer", b"")
    extra = b"".join(bytes([0xFF, 0xE0 + number]) + (len(body) + 2).to_bytes(2) + body for number, body in segments)
    pillow.image_of(picture.pages[0]).save(
        file, "JPEG", quality=pillow.LOSSY_QUALITY, subsampling=0, extra=extra, **options
    )
    file.write(trailer)

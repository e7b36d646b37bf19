"""AVIF: through Pillow, which keeps the metadata, and through imagecodecs where Pillow would drop bits."""

import struct
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np

from .. import pillow
from ..picture import Page, Picture, bits_of, squeeze_channel, white_of
from .boxes import boxes_in

_HIGH_DEPTH, _TWELVE_BITS = 0x40, 0x20
# Codes of ITU-T H.273. Only lossless files are stored as RGB.
_USUAL_PRIMARIES, _USUAL_CURVES, _RGB_MATRIX = (1, 2), (2, 13), 0
_LOSSLESS = 100


def _properties(stored: bytes) -> list[tuple[bytes, bytes]]:
    meta = dict(boxes_in(dict(boxes_in(stored)).get(b"meta", b"")[4:]))
    return list(boxes_in(dict(boxes_in(meta.get(b"iprp", b""))).get(b"ipco", b"")))


def read(path: Path, limit: int) -> Picture:
    with pillow.open_image(path, "AVIF") as image:
        picture = pillow.picture_of(image, "AVIF", limit)
    stored = path.read_bytes()
    properties = _properties(stored)
    flags = next((box[2] for kind, box in properties if kind == b"av1C"), 0)
    codes = next((box[4:10] for kind, box in properties if kind == b"colr" and box[:4] == b"nclx"), b"\0\2" * 3)
    primaries, curve, matrix = struct.unpack(">3H", codes)
    picture.layout = {"lossless": matrix == _RGB_MATRIX}
    if not picture.icc_profile and not (primaries in _USUAL_PRIMARIES and curve in _USUAL_CURVES):
        picture.layout["colour"] = {"primaries": primaries, "transfer": curve}
        picture.extras.append("the colour space")
    if flags & _HIGH_DEPTH:
        # The writer of deep pictures would leave even the usual codes unspecified.
        picture.layout["colour"] = {"primaries": primaries, "transfer": curve}
        deep = imagecodecs.avif_decode(stored)
        for page, pixels in zip(picture.pages, deep if len(picture.pages) > 1 else [deep], strict=True):
            page.pixels, page.nominal = (
                np.atleast_3d(pixels),
                white_of(12 if flags & _TWELVE_BITS else 10, pixels.dtype),
            )
    picture.lost += ["the gain map"] * (b"tmap" in stored[:64])
    return picture


def _write_bare(file: BinaryIO, picture: Picture) -> None:
    names = {"icc_profile": "the ICC profile", "exif": "EXIF", "xmp": "XMP"}
    picture.lost += [name for field, name in names.items() if getattr(picture, field)]
    picture.lost += ["the frames' timing"] * (len(picture.pages) > 1)
    # With no place for the orientation, the pixels are turned.
    frames = np.stack([page.upright() for page in picture.pages])
    file.write(
        imagecodecs.avif_encode(
            frames if len(frames) > 1 else squeeze_channel(Page(frames[0])),
            _LOSSLESS if picture.layout.get("lossless") else pillow.LOSSY_QUALITY,
            speed=6,
            bitspersample=bits_of(picture.pages[0]),
            **picture.layout.get("colour", {}),
        )
    )


def write(file: BinaryIO, picture: Picture) -> None:
    first, metadata, is_lossless = picture.pages[0], pillow.metadata_of(picture), picture.layout.get("lossless")
    if (
        first.pixels.itemsize > 1
        or "colour" in picture.layout
        or (is_lossless and not metadata and len(picture.pages) == 1)
    ):
        _write_bare(file, picture)
        return
    images = [pillow.image_of(page) for page in picture.pages]
    options = (
        metadata | pillow.animation_of(picture, images) | ({} if images[0].mode == "L" else {"subsampling": "4:4:4"})
    )
    images[0].save(file, "AVIF", quality=_LOSSLESS if is_lossless else pillow.LOSSY_QUALITY, **options)

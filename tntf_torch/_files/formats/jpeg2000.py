"""JPEG 2000, through imagecodecs. Only the codestream is replaced, so the file's other boxes stay as they are."""

import struct
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np

from ..memory import check_memory
from ..picture import Page, Picture, UnreadableError, bits_of, check_size, count_pixels, squeeze_channel, white_of
from .boxes import boxes_in, join_boxes

CODESTREAM = b"\xff\x4f\xff\x51"
_SIZES_AT, _COMPONENTS_AT = 8, 40
_ENUMERATED, _PROFILED, _YCC, _CMYK = 1, 2, 18, 12
_OPACITY = (1, 2)


def _alphas(header: dict[bytes, bytes]) -> int:
    return sum(kind in _OPACITY for _, kind, _ in struct.iter_unpack(">3H", header.get(b"cdef", b"")[2:]))


def read(path: Path, limit: int) -> Picture:
    stored = path.read_bytes()
    boxes = [] if stored.startswith(CODESTREAM) else list(boxes_in(stored))
    # Of several colour boxes, the first counts.
    stream, header = dict(boxes).get(b"jp2c", stored), dict(reversed([*boxes_in(dict(boxes).get(b"jp2h", b""))]))
    if not stream.startswith(CODESTREAM) or len(stream) < _COMPONENTS_AT + 5:
        raise UnreadableError("its JPEG 2000 header is damaged")
    right, bottom, left, top = struct.unpack_from(">4I", stream, _SIZES_AT)
    channels, depth = struct.unpack_from(">HB", stream, _COMPONENTS_AT)
    check_size(count_pixels(bottom - top, right - left, channels), limit)
    check_memory(((bottom - top) * (right - left) * channels, depth % 128 + 1))

    colour = header.get(b"colr", bytes(7))
    space = int.from_bytes(colour[3:7]) if colour[0] == _ENUMERATED else None
    # The library turns a palette or YCC into RGB, which the old boxes no longer describe.
    is_converted = b"pclr" in header or space == _YCC
    pixels = np.atleast_3d(imagecodecs.jpeg2k_decode(stored if is_converted else stream))
    nominal = None if b"pclr" in header else white_of(depth % 128 + 1, pixels.dtype)
    page = Page(pixels, _alphas(header), nominal=nominal, layout={"mode": "CMYK"} if space == _CMYK else {})
    picture = Picture("JPEG 2000", [page], icc_profile=colour[3:] if colour[0] == _PROFILED else None)
    others = ["the JPEG 2000 metadata"] * any(kind in (b"uuid", b"xml ", b"asoc") for kind, _ in boxes)
    if is_converted:
        picture.lost = others
    else:
        picture.layout, picture.extras = {"boxes": boxes}, others
    return picture


def _new_header(header: bytes, picture: Picture) -> bytes:
    page, boxes = picture.pages[0], dict(boxes_in(header))
    if picture.icc_profile:
        boxes[b"colr"] = bytes([_PROFILED, 0, 0]) + picture.icc_profile
    if page.alphas:
        colours = len(page.planes())
        roles = [(channel, 0, channel + 1) for channel in range(colours)] + [(colours, _OPACITY[0], 0)]
        boxes[b"cdef"] = len(roles).to_bytes(2) + b"".join(struct.pack(">3H", *role) for role in roles)
    return join_boxes(boxes.items())


def write(file: BinaryIO, picture: Picture) -> None:
    page, boxes = picture.pages[0], picture.layout.get("boxes")
    encoded = bytes(
        imagecodecs.jpeg2k_encode(
            squeeze_channel(page),
            codecformat="jp2" if boxes is None else "j2k",
            colorspace=imagecodecs.JPEG2K.CLRSPC["SRGB" if len(page.planes()) == 3 else "GRAY"],
            planar=False,
            bitspersample=bits_of(page),
            reversible=True,
        )
    )
    if boxes is None:
        file.write(
            join_boxes((kind, _new_header(box, picture) if kind == b"jp2h" else box) for kind, box in boxes_in(encoded))
        )
    else:
        file.write(join_boxes((kind, encoded if kind == b"jp2c" else box) for kind, box in boxes) if boxes else encoded)

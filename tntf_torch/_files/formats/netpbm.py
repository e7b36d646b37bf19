"""PGM, PPM and PBM. Pillow reads the bitmaps; it would rescale the others, and cut 16-bit colour to 8."""

import re
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .. import pillow
from ..memory import check_memory
from ..picture import Page, Picture, UnreadableError, check_size

_GAP = rb"(?:\s|#[^\r\n]*[\r\n])+"
_HEADER = re.compile(rb"\s*P([2356])" + 3 * (_GAP + rb"(\d{1,10})") + rb"\s")
_COMMENT = re.compile(rb"#[^\r\n]*")
_LONGEST_HEADER = 2**16


def _read_page(file: BinaryIO, limit: int, so_far: int) -> Page:
    start = file.tell()
    header = _HEADER.match(file.read(_LONGEST_HEADER))
    if header is None or min(map(int, header.groups())) == 0 or int(header[4]) > 65535:
        raise UnreadableError("its PGM or PPM header is damaged")
    kind, width, height, white = map(int, header.groups())
    check_size(so_far + width * height, limit)
    count, dtype = width * height * (3 if kind in (3, 6) else 1), np.dtype(">u2" if white > 255 else "u1")
    check_memory((count, 8 * dtype.itemsize))
    file.seek(start + header.end())
    if kind in (2, 3):
        values = np.array(_COMMENT.sub(b"", file.read()).split()[:count]).astype(np.int64)
    else:
        values = np.fromfile(file, dtype, count)
    if len(values) < count or values.min() < 0 or values.max() > white:
        raise UnreadableError("it is cut short" if len(values) < count else f"it has values outside 0 to {white}")
    pixels = values.astype(dtype.newbyteorder("=")).reshape(height, width, -1)
    return Page(pixels, nominal=None if white == 255 else white, layout={"comments": _COMMENT.findall(header[0])})


def read(path: Path, limit: int) -> Picture:
    pages: list[Page] = []
    with path.open("rb") as file:
        if file.peek(2)[:2] in (b"P1", b"P4"):
            with pillow.open_image(path, "PPM") as image:
                return pillow.picture_of(image, "PNM", limit)
        while file.peek(1).strip():
            pages.append(_read_page(file, limit, sum(page.pixels[..., 0].size for page in pages)))
    return Picture("PNM", pages, extras=["the comment"] * any(page.layout["comments"] for page in pages))


def write(file: BinaryIO, picture: Picture) -> None:
    for page in picture.pages:
        if page.pixels.dtype == bool:
            pillow.image_of(page).save(file, "PPM")
            continue
        height, width, channels = page.pixels.shape
        white = int(page.nominal or np.iinfo(page.pixels.dtype).max)
        lines = [
            b"P6" if channels == 3 else b"P5",
            *page.layout.get("comments", ()),
            b"%d %d\n%d\n" % (width, height, white),
        ]
        file.writelines([b"\n".join(lines), page.pixels.astype(">u2" if white > 255 else "u1").tobytes()])

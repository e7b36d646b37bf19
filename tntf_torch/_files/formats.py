"""Reading any picture file by its content, and writing it in the format that its new name asks for."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image

from .._atomic import replacing
from . import common_formats, tiff
from .picture import ORIENTATION_TAG, Page, Picture, check_size

SUFFIXES = {
    ".png": "PNG",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".jpe": "JPEG",
    ".jfif": "JPEG",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    ".bmp": "BMP",
    ".webp": "WEBP",
    ".npy": "NPY",
}
# For each format that cannot hold everything: its sample types and its (colour, alpha) channel counts.
_HOLDS = {
    "PNG": (("bool", "uint8", "uint16"), ((1, 0), (1, 1), (3, 0), (3, 1))),
    "JPEG": (("bool", "uint8"), ((1, 0), (3, 0), (4, 0))),
    "BMP": (("bool", "uint8"), ((1, 0), (3, 0), (3, 1))),
    "WEBP": (("bool", "uint8"), ((1, 0), (1, 1), (3, 0), (3, 1))),
}


def _read_npy(path: Path, limit: int) -> Picture:
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    if mapped.ndim not in (2, 3) or mapped.size == 0 or mapped.dtype.kind not in "biuf":
        raise ValueError(f"it must hold real numbers shaped (H, W) or (H, W, C); got {mapped.dtype} {mapped.shape}")
    planes_first = mapped.ndim == 3 and 4 * len(mapped) <= min(mapped.shape[1:])
    pixels = np.moveaxis(mapped, 0, 2) if planes_first else np.atleast_3d(mapped)
    check_size(math.prod(pixels.shape[:2]) * math.ceil(pixels.shape[2] / 4), limit)
    return Picture("NPY", [Page(np.array(pixels))], layout={"planes_first": planes_first, "rank": mapped.ndim})


def _as_array(picture: Picture) -> np.ndarray:
    pixels = picture.pages[0].pixels
    if picture.layout.get("planes_first"):
        return np.ascontiguousarray(np.moveaxis(pixels, 2, 0))
    return pixels[..., 0] if pixels.shape[2] == 1 and picture.layout.get("rank") != 3 else pixels


def read_picture(path: Path, limit: int) -> Picture:
    """A file with more than `limit` pixels, over all its pages, is refused from its header."""
    with path.open("rb") as file:
        magic = file.read(6)
    if not magic:
        raise ValueError("the file is empty")
    if magic == b"\x93NUMPY":
        return _read_npy(path, limit)
    if magic[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        return tiff.read(path, limit)
    return common_formats.read(path, limit)


def converted(picture: Picture, target: str) -> Picture:
    """The picture made ready for the `target` format, or an error if that would lose something."""
    if target == picture.format:
        return picture
    page = picture.pages[0]
    if len(picture.pages) > 1 and target != "TIFF":
        raise ValueError(f"{target} cannot hold its {len(picture.pages)} pages; write a .tif file")
    if target in _HOLDS:
        types, channels = _HOLDS[target]
        colours = page.pixels.shape[2] - page.alphas
        if page.pixels.dtype.name not in types:
            raise ValueError(f"{target} cannot hold its {page.pixels.dtype.name} values; write a .tif file")
        if (colours, page.alphas) not in channels or (colours == 4 and not page.is_cmyk):
            raise ValueError(
                f"{target} cannot hold its {colours} colour and {page.alphas} alpha channels; write a .tif file"
            )
    exif = picture.exif
    if exif and page.orientation != 1:
        tags = Image.Exif()
        tags.load(exif)
        tags[ORIENTATION_TAG] = 1
        exif = tags.tobytes()
    return replace(picture, format=target, pages=[plain_page(page) for page in picture.pages], exif=exif, layout={})


def plain_page(page: Page) -> Page:
    """Upright, with black as zero."""
    plain = Page(page.upright().copy(), page.alphas, layout={"mode": "CMYK"} if page.is_cmyk else {})
    if page.white_is_zero:
        planes = plain.planes()
        planes[:] = (
            1 - planes if planes.dtype.kind == "f" else ~planes if page.nominal is None else page.nominal - planes
        )
    return plain


def write_picture(path: Path, picture: Picture) -> None:
    with replacing(path) as file:
        if picture.format == "NPY":
            np.save(file, _as_array(picture))
        else:
            (tiff if picture.format == "TIFF" else common_formats).write(file, picture)

"""From one format to another: what is refused, what is adapted, and what is said to be lost."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import Image

from .picture import ORIENTATION_TAG, Page, Picture
from .registry import FORMATS, SUFFIXES

_METADATA = {"icc_profile": "the ICC profile", "dpi": "the resolution", "exif": "EXIF", "xmp": "XMP", "iptc": "IPTC"}
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))\d""")
# Suffixes that also say how the file is wrapped.
_WRAPPINGS: dict[str, dict[str, Any]] = {".fits.gz": {"zipped": True}, ".j2k": {"boxes": []}}
# These hold numbers, and have no white to keep.
_NUMERIC = ("NPY", "FITS")


def plain_page(page: Page) -> Page:
    """Upright, with black as zero, and with the measured values if they are stored scaled."""
    layout = {"mode": "CMYK"} if page.is_cmyk else {}
    plain = Page(page.upright().copy(), page.alphas, nominal=page.nominal, no_data=page.no_data, layout=layout)
    if (mask := page.mask()) is not None:
        plain.invalid = np.moveaxis(mask, 0, 2)
    if page.white_is_zero:
        planes = plain.planes()
        planes[:] = (
            1 - planes if planes.dtype.kind == "f" else ~planes if page.nominal is None else page.nominal - planes
        )
    if page.scaling != (1, 0):
        values = plain.pixels.astype(np.result_type(plain.pixels, np.float32)) * page.scaling[0] + page.scaling[1]
        plain.pixels, plain.no_data = np.where(plain.pixels == page.no_data, np.nan, values), None
    return plain


def _at_full_range(page: Page) -> Page:
    """Ten bits in sixteen, say, would look black in a file that cannot say where white is."""
    if page.nominal is None or page.pixels.dtype.kind != "u":
        return page
    factor, dtype = np.iinfo(page.pixels.dtype).max / page.nominal, page.pixels.dtype
    return replace(page, pixels=(page.pixels * factor).round().astype(dtype), nominal=None)


def _check_holds(target: str, pages: list[Page]) -> None:
    known, page = FORMATS[target], pages[0]
    colours = page.pixels.shape[2] - page.alphas
    lacking = None
    if len(pages) > 1 and (
        "pages" not in known.keeps or (target == "FITS" and len({p.pixels.shape for p in pages}) > 1)
    ):
        lacking = f"{len(pages)} pages"
    elif known.types and page.pixels.dtype.name not in known.types:
        lacking = f"{page.pixels.dtype.name} values"
    elif known.channels and ((colours, page.alphas) not in known.channels or (colours == 4 and not page.is_cmyk)):
        lacking = f"{colours} colour and {page.alphas} alpha channels"
    if lacking:
        raise ValueError(f"{target} cannot hold its {lacking}; write a .tif file")


def _upright_exif(exif: bytes | None) -> bytes | None:
    tags = Image.Exif()
    tags.load(exif or b"")
    if tags.get(ORIENTATION_TAG, 1) == 1:
        return exif
    tags[ORIENTATION_TAG] = 1
    return tags.tobytes()


def convert_picture(picture: Picture, suffix: str) -> Picture:
    """The picture made ready for the format of `suffix`, or an error if that would lose pixels or their meaning."""
    target = SUFFIXES[suffix]
    wrapping = _WRAPPINGS.get(suffix, {})
    if target == picture.format:
        if target == "JPEG 2000" and not picture.layout.get("boxes"):
            return replace(picture, layout=wrapping)
        return replace(picture, layout=picture.layout | ({"zipped": False} if target == "FITS" else {}) | wrapping)
    if picture.layout.get("is_lab"):
        raise ValueError(f"{target} cannot hold its Lab colour; write a .tif file")
    pages = [plain_page(page) for page in picture.main_pages()]
    pages = (
        pages
        if target in _NUMERIC or (target == "TIFF" and picture.format == "PNM")
        else list(map(_at_full_range, pages))
    )
    _check_holds(target, pages)

    dropped = [field for field in _METADATA if getattr(picture, field) and field not in FORMATS[target].keeps]
    lost = picture.lost + picture.extras + [_METADATA[field] for field in dropped]
    lost += ["the marks of missing pixels"] * any(page.invalid is not None for page in pages)
    xmp = picture.xmp and _XMP_ORIENTATION.sub(rb"\g<1>1", picture.xmp)
    result = replace(picture, format=target, pages=pages, exif=_upright_exif(picture.exif), xmp=xmp)
    emptied: dict[str, Any] = dict.fromkeys(dropped)
    return replace(result, layout=dict(wrapping), extras=[], lost=lost, **emptied)

"""Turns a picture of integers into one of floats in the same units, with all that its format keeps."""

import re
from pathlib import Path

import numpy as np
from tifffile import PHOTOMETRIC

from .conversion import convert_picture, plain_page
from .picture import Page, Picture
from .registry import SUFFIXES, suffix_of

_FORMATS = ("TIFF", "FITS", "NPY")
_OME_TYPE = re.compile(rb'(<(?:\w+:)?Pixels\b[^>]*?\s(?:Pixel)?Type=")\w+')
_OME_BITS = re.compile(rb'\sSignificantBits="\d+"')


def holds_floats(path: Path) -> bool:
    return SUFFIXES.get(suffix_of(path)) in _FORMATS


def _widen(page: Page) -> None:
    if page.scaling != (1, 0):
        page.pixels, page.scaling, page.no_data = plain_page(page).pixels, (1, 0), None
    page.pixels = page.pixels.astype(np.result_type(page.pixels, np.float32), copy=False)


def _retag_tiff_page(page: Page) -> None:
    writer = page.layout["writer"]
    described = writer["description"] and _OME_BITS.sub(
        b"", _OME_TYPE.sub(rb"\1" + _ome_type(page), writer["description"])
    )
    grey = {"photometric": PHOTOMETRIC.MINISBLACK, "colormap": None} if writer["colormap"] is not None else {}
    writer |= {"bitspersample": None, "predictor": False, "description": described} | grey


def _ome_type(page: Page) -> bytes:
    return b"float" if page.pixels.dtype == np.float32 else b"double"


def convert_to_floats(picture: Picture, suffix: str) -> Picture:
    """As `convert_picture`, for a suffix that holds floats. Integers of over 16 bits get double precision."""
    if any(page.white_is_zero or page.is_cmyk for page in picture.pages) or picture.layout.get("is_lab"):
        raise ValueError("its values are not intensities, so they cannot be written as floats")
    is_kept = SUFFIXES[suffix] == picture.format
    pages = [page for page in picture.pages if page.role != "attachment" and page.pixels.dtype.kind != "f"]
    for page in pages:
        _widen(page)
        page.pixels = page.pixels if picture.spool is None else picture.spool.keep(page.pixels)
        if is_kept and picture.format == "TIFF":
            picture.lost += ["the colour table"] * (page.layout["writer"]["colormap"] is not None)
            _retag_tiff_page(page)
        elif page.no_data is not None:  # Only a TIFF can name such a value among floats.
            page.pixels[page.pixels == page.no_data], page.no_data = np.nan, None
    return convert_picture(picture, suffix)

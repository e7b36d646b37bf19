"""FITS, through astropy. The stored numbers are restored, so the header's scaling stays true."""

import gzip
import io
import math
import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..picture import Page, Picture, check_size, optional_library

# Extensions that describe the measurement, by their customary names. The first kind is not zero at bad pixels.
_FLAGS = re.compile(r"(MASK|DQ|BPM|FLAGS?|QUAL(ITY)?)\d*")
_OTHER_MAPS = re.compile(
    r"(ERR(OR)?|UNCERT|STD(DEV)?|SIGMA|RMS|I?VAR(IANCE|_\w+)?|WHT|WEIGHTS?|CON|CTX|STAT|PSF|AREA|SAMP|TIME|WCSDVARR|D2IMARR)\d*"
)


def _library() -> Any:
    return optional_library("astropy.io.fits", "astropy", "FITS")


def _pages(unit: Any) -> list[Page]:
    """One for each plane. FITS stores unsigned integers shifted, and they get their own type back."""
    values, header = unit.data, unit.header
    if header.get("BAYERPAT", "").strip() not in ("", "NONE") and values.ndim == 2:
        raise ValueError("it is a colour camera's raw mosaic (BAYERPAT); debayer it first")
    scaling, blank = (header.get("BSCALE", 1), header.get("BZERO", 0)), header.get("BLANK")
    shift = 2 ** (8 * values.itemsize - 1)
    values = values.astype(values.dtype.newbyteorder("="))
    if values.dtype.kind == "i" and scaling == (1, shift):
        values, scaling = (values ^ values.dtype.type(-shift)).view(f"u{values.itemsize}"), (1, 0)
        blank = None if blank is None else blank + shift
    no_data = None if blank is None or values.dtype.kind == "f" else values.dtype.type(blank)
    planes = values.reshape(-1, *values.shape[-2:], 1)
    return [
        Page(plane, no_data=no_data, invalid=None if no_data is None else plane == no_data, scaling=scaling)
        for plane in planes
    ]


def _leave_out_flagged(unit: Any, pages: list[Page], flags: list[Any]) -> None:
    for flagged in flags:
        if flagged.ver == unit.ver and flagged.shape in (unit.shape, unit.shape[-2:]):
            marks = np.broadcast_to(flagged.data != -flagged.header.get("BZERO", 0), unit.shape)
            for page, bad in zip(pages, marks.reshape(-1, *unit.shape[-2:], 1), strict=True):
                page.invalid = bad if page.invalid is None else page.invalid | bad


def read(path: Path, limit: int) -> Picture:
    with _library().open(path, memmap=False, do_not_scale_image_data=True, ignore_blank=True) as units:
        images = [unit for unit in units if unit.is_image and len(unit.shape) > 1 and 0 not in unit.shape]
        check_size(sum(math.prod(unit.shape) for unit in images), limit)
        try:
            [unit.data for unit in units]  # Read it all while the file is open.
        except (TypeError, ValueError) as error:
            raise ValueError("it is damaged or cut short") from error
    flags = [unit for unit in images if _FLAGS.fullmatch(unit.name)]
    main_pages = [unit for unit in images if unit not in flags and not _OTHER_MAPS.fullmatch(unit.name)]
    if not (main_pages := main_pages or images[:1]):
        raise ValueError("it holds no image of two or more dimensions")
    pages = [_pages(unit) for unit in main_pages]
    for unit, own in zip(main_pages, pages, strict=True):
        _leave_out_flagged(unit, own, [flagged for flagged in flags if flagged is not unit])
    with path.open("rb") as file:
        layout = {"units": units, "subjects": list(zip(main_pages, pages, strict=True)), "zipped": file.read(1) != b"S"}
    extras = ["the FITS header"] + ["the other FITS extensions"] * any(u.size and u not in main_pages for u in units)
    return Picture("FITS", [page for own in pages for page in own], layout=layout, extras=extras)


def _update_units(picture: Picture) -> Any:
    for unit, pages in picture.layout["subjects"]:
        values = np.stack([page.pixels for page in pages]).reshape(unit.shape)
        if values.dtype.kind != unit.data.dtype.kind:
            values = (values ^ values.dtype.type(2 ** (8 * values.itemsize - 1))).view(f"i{values.itemsize}")
        unit.data[...] = values
    for unit in picture.layout["units"]:
        if isinstance(unit, _library().CompImageHDU) and unit.data is not None and unit.data.dtype.kind == "f":
            # Compressing floats as usual would round them again.
            unit.compression_type, unit.quantize_level = "GZIP_2", 0.0
    return picture.layout["units"]


def write(file: BinaryIO, picture: Picture) -> None:
    if "units" in picture.layout:
        units = _update_units(picture)
    else:
        values = np.stack([np.moveaxis(page.pixels, 2, 0) for page in picture.pages])
        values = values.reshape([size for size in values.shape[:2] if size > 1] + list(values.shape[2:]))
        units = _library().HDUList([_library().PrimaryHDU(values)])
    # astropy writes to a file that can also be read only by appending to it, so it gets a buffer.
    has_sums = any("CHECKSUM" in unit.header or "DATASUM" in unit.header for unit in units)
    units.writeto(buffer := io.BytesIO(), output_verify="ignore", checksum=has_sums)
    file.write(gzip.compress(buffer.getbuffer()) if picture.layout.get("zipped") else buffer.getbuffer())

"""FITS, through astropy. The stored numbers are restored, so the header's scaling stays true."""

import gzip
import io
import math
import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..memory import check_memory
from ..picture import Page, Picture, UnreadableError, check_size, optional_library

# Extensions that describe the measurement, by their customary names. The first kind is not zero at bad pixels.
_FLAGS = re.compile(r"(MASK|DQ|BPM|FLAGS?|QUAL(ITY)?)\d*")
_OTHER_MAPS = re.compile(
    r"(ERR(OR)?|UNCERT|STD(DEV)?|SIGMA|RMS|I?VAR(IANCE|_\w+)?|WHT|WEIGHTS?|CON|CTX|STAT|PSF|AREA|SAMP|TIME|WCSDVARR|D2IMARR)\d*"
)
_BLOCK, _CARD, _MOST_HEADER_BLOCKS, _MOST_UNITS = 2880, 80, 3000, 10_000
_SIZE_CARD = re.compile(rb"(BITPIX|NAXIS\d*|[PG]COUNT|GROUPS) *= *(T|[-+]?\d+)")
_HISTORY = "Pixel values were changed by tntf-torch"


def _library() -> Any:
    return optional_library("astropy.io.fits", "astropy", "FITS")


def _pages(unit: Any) -> list[Page]:
    """One for each plane. FITS stores unsigned integers shifted, and they get their own type back."""
    values, header = unit.data, unit.header
    if header.get("BAYERPAT", "").strip() not in ("", "NONE") and values.ndim == 2:
        raise UnreadableError("it is a colour camera's raw mosaic (BAYERPAT); debayer it first")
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


def _read_sizes(file: io.BufferedIOBase, block: bytes) -> dict[bytes, int]:
    """The numbers of the header that begins with this block."""
    sizes: dict[bytes, int] = {}
    for _ in range(_MOST_HEADER_BLOCKS):
        for start in range(0, len(block), _CARD):
            if block[start : start + 8].rstrip(b" \0") == b"END":
                return sizes
            if card := _SIZE_CARD.match(block, start):
                sizes.setdefault(card[1], 1 if card[2] == b"T" else int(card[2]))
        block = file.read(_BLOCK)
    raise UnreadableError("it is damaged or cut short: a header has no end")


def _check_units(file: io.BufferedIOBase, limit: int) -> None:
    """Walks through the whole file. astropy would drop a damaged extension without an error, or never come back."""
    block, values = file.read(_BLOCK), 0
    if not block.startswith(b"SIMPLE"):
        raise UnreadableError("it is compressed by gzip, but is not FITS")
    for _ in range(_MOST_UNITS):
        sizes = _read_sizes(file, block)
        sides = [sizes[b"NAXIS%d" % axis] for axis in range(1 + (b"GROUPS" in sizes), sizes[b"NAXIS"] + 1)]
        if min(size for name, size in sizes.items() if name != b"BITPIX") < 0:
            raise UnreadableError("its FITS header is damaged")
        count = (math.prod(sides) + sizes.get(b"PCOUNT", 0)) * sizes.get(b"GCOUNT", 1) if sides else 0
        values += count // 8 if b"TABLE" in block[:_CARD] else count  # A table's values are bytes.
        check_size(values, limit)
        if length := count * abs(sizes[b"BITPIX"]) // 8:
            file.seek(length - 1, io.SEEK_CUR)
            if not file.read(1 + -length % _BLOCK):  # Some programs leave out the last padding.
                raise UnreadableError("it is cut short")
        block = file.read(_BLOCK)
        if not block.startswith(b"XTENSION"):
            # Reading on to the end also has gzip compare its checksum.
            rest = (block + file.read(_MOST_HEADER_BLOCKS * _BLOCK)).strip(b" \0\r\n")
            if rest and (len(rest) >= _CARD or b"XTENSION".startswith(rest)):
                raise UnreadableError("it is damaged or cut short after its last whole extension")
            return
    raise UnreadableError(f"it has more extensions than the limit, which is {_MOST_UNITS:,}")


def read(path: Path, limit: int) -> Picture:
    library = _library()
    with path.open("rb") as file:
        is_zipped = file.peek(1)[:1] != b"S"
        _check_units(gzip.GzipFile(fileobj=file) if is_zipped else file, limit)
    with library.open(path, memmap=False, do_not_scale_image_data=True, ignore_blank=True) as units:
        images = [unit for unit in units if unit.is_image and len(unit.shape) > 1 and 0 not in unit.shape]
        check_size(sum(math.prod(unit.shape) for unit in images), limit, sum(math.prod(u.shape[:-2]) for u in images))
        check_memory(*((math.prod(unit.shape), abs(unit.header["BITPIX"])) for unit in images))
        [unit.data for unit in units]  # Read it all while the file is open.
    flags = [unit for unit in images if _FLAGS.fullmatch(unit.name)]
    main_pages = [unit for unit in images if unit not in flags and not _OTHER_MAPS.fullmatch(unit.name)]
    if not (main_pages := main_pages or images[:1]):
        raise UnreadableError("it holds no image of two or more dimensions")
    pages = [_pages(unit) for unit in main_pages]
    for unit, own in zip(main_pages, pages, strict=True):
        _leave_out_flagged(unit, own, [flagged for flagged in flags if flagged is not unit])
    layout = {"units": units, "subjects": list(zip(main_pages, pages, strict=True)), "zipped": is_zipped}
    extras = ["the FITS header"] + ["the other FITS extensions"] * any(u.size and u not in main_pages for u in units)
    return Picture("FITS", [page for own in pages for page in own], layout=layout, extras=extras)


def _update_units(picture: Picture) -> Any:
    for unit, pages in picture.layout["subjects"]:
        values = np.stack([page.pixels for page in pages]).reshape(unit.shape)
        if values.dtype.kind == unit.data.dtype.kind:
            unit.data[...] = values
        elif values.dtype.kind == "f":
            for card in ("BSCALE", "BZERO", "BLANK"):
                unit.header.remove(card, ignore_missing=True)
            unit.data = values
        else:
            unit.data[...] = (values ^ values.dtype.type(2 ** (8 * values.itemsize - 1))).view(f"i{values.itemsize}")
        unit.header.add_history(_HISTORY)
    for unit in picture.layout["units"]:
        is_compressed = isinstance(unit, _library().CompImageHDU) and unit.data is not None
        if is_compressed and (unit.data.dtype.kind == "f" or unit.compression_type == "HCOMPRESS_1"):
            # Compressing these as usual would round them again.
            unit.compression_type, unit.quantize_level = "GZIP_2", 0.0
    return picture.layout["units"]


def write(file: BinaryIO, picture: Picture) -> None:
    if "units" in picture.layout:
        units = _update_units(picture)
    else:
        values = np.stack([np.moveaxis(page.pixels, 2, 0) for page in picture.pages])
        values = values.reshape([size for size in values.shape[:2] if size > 1] + list(values.shape[2:]))
        units = _library().HDUList([_library().PrimaryHDU(values)])
        units[0].header.add_history(_HISTORY)
    # astropy writes to a file that can also be read only by appending to it, so it gets a buffer.
    has_sums = any("CHECKSUM" in unit.header or "DATASUM" in unit.header for unit in units)
    units.writeto(buffer := io.BytesIO(), output_verify="ignore", checksum=has_sums)
    file.write(gzip.compress(buffer.getbuffer()) if picture.layout.get("zipped") else buffer.getbuffer())

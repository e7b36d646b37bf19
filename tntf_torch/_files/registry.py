"""Reading any picture file by its content, and writing it in the format that its new name asks for."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, NamedTuple

from .._atomic import atomic_write
from .formats import avif, common_formats, fits, heic, jpeg, jpeg2000, jpegxl, netpbm, npy, png
from .formats.tiff import reading as tiff_reading
from .formats.tiff import writing as tiff_writing
from .memory import TooLargeError
from .picture import Picture, UnreadableError
from .spool import Spool
from .unsupported import CAMERA_RAW, HEAD, unsupported_by_content, unsupported_by_name

_GREY, _COLOUR = ((1, 0), (1, 1)), ((3, 0), (3, 1))
_EIGHT, _SIXTEEN = ("bool", "uint8"), ("bool", "uint8", "uint16")
_MODERN = ("icc_profile", "exif", "xmp")


class Format(NamedTuple):
    suffixes: str
    start: bytes
    """A pattern for the first bytes of its files."""
    read: Callable[[Path, int], Picture]
    write: Callable[[BinaryIO, Picture], None]
    keeps: tuple[str, ...] = ()
    """The fields of `Picture` that it can take from another format, and "pages" if it can take several."""
    types: tuple[str, ...] | None = None
    channels: tuple[tuple[int, int], ...] | None = None
    """Its counts of colour and alpha channels. Here and in `types`, None is any."""


FORMATS = {
    "PNG": Format(".png .apng", rb"\x89PNG", png.read, png.write, (*_MODERN, "dpi"), _SIXTEEN, _GREY + _COLOUR),
    "JPEG": Format(
        ".jpg .jpeg .jpe .jfif",
        rb"\xff\xd8\xff",
        jpeg.read,
        jpeg.write,
        (*_MODERN, "dpi", "iptc"),
        _EIGHT,
        ((1, 0), (3, 0), (4, 0)),
    ),
    "TIFF": Format(
        ".tif .tiff .tf8 .btf .lsm .stk",
        rb"II[*+]\0|MM\0[*+]",
        tiff_reading.read,
        tiff_writing.write,
        (*_MODERN, "dpi", "iptc", "pages"),
    ),
    "BMP": Format(
        ".bmp", rb"BM", common_formats.read_bmp, common_formats.write_bmp, ("dpi",), _EIGHT, ((1, 0), *_COLOUR)
    ),
    "WEBP": Format(
        ".webp", rb"RIFF....WEBP", common_formats.read_webp, common_formats.write_webp, _MODERN, _EIGHT, _GREY + _COLOUR
    ),
    "GIF": Format(
        ".gif", rb"GIF8", common_formats.read_gif, common_formats.write_gif, (), ("uint8",), ((1, 0), (3, 0))
    ),
    "AVIF": Format(
        ".avif", rb"....ftyp(.{4}){0,8}avi[fs]", avif.read, avif.write, _MODERN, ("uint8",), _GREY + _COLOUR
    ),
    "HEIC": Format(
        ".heic .heif .hif", rb"....ftyp(he..|m[is]f1)", heic.read, heic.write, _MODERN, ("uint8",), ((1, 0), *_COLOUR)
    ),
    "JPEG XL": Format(
        ".jxl",
        rb"\xff\x0a|....JXL ",
        jpegxl.read,
        jpegxl.write,
        ("exif", "xmp"),
        ("uint8", "uint16", "float32"),
        _GREY + _COLOUR,
    ),
    "JPEG 2000": Format(
        ".jp2 .j2k .jpf .jpx",
        rb"\xff\x4f\xff\x51|....jP  ",
        jpeg2000.read,
        jpeg2000.write,
        ("icc_profile",),
        ("uint8", "uint16", "int16"),
        _GREY + _COLOUR,
    ),
    "PNM": Format(".pgm .ppm .pbm .pnm", rb"P[1-6][\s#]", netpbm.read, netpbm.write, (), _SIXTEEN, ((1, 0), (3, 0))),
    "FITS": Format(
        ".fits .fit .fts .fz .fits.gz",
        rb"SIMPLE  =|\x1f\x8b",
        fits.read,
        fits.write,
        ("pages",),
        ("uint8", "int16", "uint16", "int32", "uint32", "int64", "float32", "float64"),
        ((1, 0), (3, 0)),
    ),
    "NPY": Format(".npy", rb"\x93NUMPY", npy.read, npy.write),
}
SUFFIXES = {suffix: name for name, known in FORMATS.items() for suffix in known.suffixes.split()}


def suffix_of(path: Path) -> str:
    return ".fits.gz" if path.name.lower().endswith(".fits.gz") else path.suffix.lower()


def _read_or_spool(known: Format, path: Path, limit: int, spool: Spool | None) -> Picture:
    try:
        return known.read(path, limit)
    except TooLargeError:
        if spool is None or known is not FORMATS["TIFF"]:
            raise
    return tiff_reading.read(path, limit, spool)


def read_picture(path: Path, limit: int, spool: Spool | None = None) -> Picture:
    """A file with more than `limit` pixels, over all its pages, is refused from its header.

    So is one that does not fit in memory, unless it is a TIFF and there is a `spool`.
    """
    if path.exists() and not path.is_file():
        raise UnreadableError("it is not an ordinary file")
    with path.open("rb") as file:
        head = file.read(HEAD)
    if not head:
        raise UnreadableError("the file is empty")
    known = next((known for known in FORMATS.values() if re.match(known.start, head, re.DOTALL)), None)
    named = unsupported_by_name(path)
    # Most raw files, and some DICOM ones, begin as a TIFF does.
    if known is None or named is CAMERA_RAW or known is FORMATS["TIFF"]:
        if unsupported := unsupported_by_content(head) or named:
            raise UnreadableError(unsupported.refusal)
        if known is None:
            raise UnreadableError("it is not a PNG, JPEG, TIFF or other known picture, or its header is damaged")
    try:
        return _read_or_spool(known, path, limit, spool)
    except UnreadableError:
        raise
    except MemoryError as error:
        raise UnreadableError("it does not fit in this machine's memory, or its header is damaged") from error
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise UnreadableError(f"it is damaged or cut short ({str(error) or type(error).__name__:.100})") from error


def write_picture(path: Path, picture: Picture, source: Path | None = None) -> None:
    """It is no more open to others than its `source`."""
    with atomic_write(path, source) as file:
        FORMATS[picture.format].write(file, picture)

"""Which of a TIFF page's tags are written again, and how."""

import re
import struct
from typing import Any

import numpy as np
from tifffile import TIFF

from ...picture import Picture

COLOUR_TABLE, XMP, IPTC, NO_DATA = 320, 700, 33723, 42113
EXIF_DIRECTORY, GPS_DIRECTORY, INTEROPERABILITY_DIRECTORY = 34665, 34853, 40965
TEXT_TAGS = (270, 271, 272, 306, 315, 33432)
_GDAL_METADATA = 42112
_GEO_TAGS = (33550, 33922, 34264, 34735, _GDAL_METADATA, NO_DATA)
# These describe the old values, and viewers scale by them.
_STATISTICS = re.compile(rb'\s*<Item name="STATISTICS_[^>]*>[^<]*</Item>')
# tifffile writes these itself, or they describe the old encoding, or the least and greatest of the old values.
_REWRITTEN = {254, 255, 270, 282, 283, 296, 305, 34675, 280, 281, 340, 341, 288, 289, 292, 293, 347, 50674}
_REWRITTEN |= {*range(512, 522), *range(529, 533), *TIFF.TAG_FILTERED}
# These hold places in the old file: MetaMorph's, Olympus's, Zeiss's, Hamamatsu's, and cameras' notes.
_HOLD_OFFSETS = {*range(33628, 33632), 33471, 33560, 34361, 34412, 37500, *range(65420, 65460)}
_DIRECTORY_TYPES, _RATIONAL_TYPES = (13, 18), (5, 10)
# What other formats keep too, or have no need of.
_PORTABLE = {274, 297, XMP, IPTC, *TEXT_TAGS}


def as_stored(tag: Any) -> tuple[Any, ...]:
    """As tifffile takes it, from the tag's own bytes: its readers would parse and change some values."""
    numbers, letter = tuple(TIFF.DATA_FORMATS[tag.dtype])
    layout, file = f"{tag.parent.byteorder}{tag.count * int(numbers)}{letter}", tag.parent.filehandle
    file.seek(tag.valueoffset)
    stored = file.read(struct.calcsize(layout))
    if tag.code == _GDAL_METADATA:
        stored = _STATISTICS.sub(b"", stored)
        return tag.code, int(tag.dtype), len(stored), stored, True
    return (
        tag.code,
        int(tag.dtype),
        tag.count,
        struct.unpack(layout, stored) if tag.dtype in _RATIONAL_TYPES else stored,
        True,
    )


def _holds_offsets(tag: Any) -> bool:
    return tag.code not in _REWRITTEN and (tag.code in _HOLD_OFFSETS or tag.dtype in _DIRECTORY_TYPES)


def lasting_tags(stored: Any) -> list[tuple[Any, ...]]:
    return [as_stored(tag) for tag in stored.tags if tag.code not in _REWRITTEN and not _holds_offsets(tag)]


def is_geographic(stored: Any) -> bool:
    return any(code in stored.tags for code in _GEO_TAGS)


def no_data_value(stored: Any, dtype: np.dtype) -> np.generic | None:
    """GDAL's, if a pixel can have it. NaN needs no mark."""
    try:
        value = float(stored.tags.valueof(NO_DATA, "nan").replace(",", "."))
    except ValueError:
        return None
    if dtype.kind == "f":
        greatest = float(np.finfo(dtype).max)
        # The type's limit is often written with too few digits.
        value = np.copysign(greatest, value) if abs(abs(value) / greatest - 1) < 1e-5 else value
        return dtype.type(value) if abs(value) <= greatest else None
    fits = dtype.kind != "b" and value.is_integer() and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max
    return dtype.type(value) if fits else None


def describe_tags(stored: Any, picture: Picture) -> None:
    """Name what only a TIFF keeps, and what not even a TIFF does."""
    own = {tag.code for tag in stored.tags} - _REWRITTEN - _PORTABLE - _HOLD_OFFSETS
    picture.extras += ["the colour table"] * any(page.layout.get("has_table") for page in picture.pages)
    picture.extras += ["the GeoTIFF tags"] * is_geographic(stored)
    picture.extras += ["TIFF tags"] * bool(own - {COLOUR_TABLE, 34736, 34737, *_GEO_TAGS})
    picture.lost += [f"the tag {tag.name}" for tag in stored.tags if _holds_offsets(tag)]
    picture.lost += ["the second description"] * bool(stored.description1)

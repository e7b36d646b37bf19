"""TIFF, through tifffile: any sample type, any number of pages."""

import math
import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from PIL import Image, TiffImagePlugin
from tifffile import COMPRESSION, PHOTOMETRIC

from .picture import ORIENTATION_TAG, Page, Picture, check_size

_LOSSLESS = ("NONE", "LZW", "ADOBE_DEFLATE", "DEFLATE", "PACKBITS", "LZMA", "ZSTD")
# Names, make and model, page numbers, date, author, XMP, copyright, IPTC, GeoTIFF's grid and ImageJ's labels.
_LASTING_TAGS = (269, 271, 272, 274, 285, 297, 306, 315, 700, 33432, 33550, 33723, 33922, 34264, 34735, 34736, 34737)
_LASTING_TAGS += (50838, 50839)  # type: ignore[assignment]
_TEXT_TAGS = (270, 271, 272, 306, 315, 33432)
_EXIF_DIRECTORY, _GPS_DIRECTORY, _INTEROPERABILITY_DIRECTORY = 34665, 34853, 40965


def _page(stored: Any, values: np.ndarray) -> Page:
    pixels = np.moveaxis(values.reshape(stored.shaped), 0, -1).reshape(stored.imagelength, stored.imagewidth, -1)
    photometric, bits = stored.photometric, stored.bitspersample
    if photometric == PHOTOMETRIC.PALETTE:
        colours = np.moveaxis(stored.colormap[:, pixels[..., 0].astype(np.uint16)], 0, 2)
        colours = colours if bits > 8 else (colours >> 8 if stored.colormap.max() > 255 else colours).astype(np.uint8)
        pixels, photometric = np.concatenate([colours, pixels[..., 1:]], 2), PHOTOMETRIC.RGB
    elif photometric == PHOTOMETRIC.YCBCR and stored.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG):
        photometric = PHOTOMETRIC.RGB  # The codec has converted it.
    elif photometric not in (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.SEPARATED):
        raise ValueError(f"its colour model is {getattr(photometric, 'name', photometric)}; save it as grey or RGB")
    if pixels.dtype.kind not in "biuf":
        raise ValueError(f"it must hold real numbers; got {pixels.dtype}")
    packed = stored.photometric != PHOTOMETRIC.PALETTE and pixels.dtype.kind == "u" and bits != 8 * pixels.itemsize
    compression = stored.compression if COMPRESSION(stored.compression).name in _LOSSLESS else COMPRESSION.ADOBE_DEFLATE
    layout = {
        "photometric": photometric,
        "planarconfig": stored.planarconfig if pixels.shape[2] > 1 else None,
        "extrasamples": stored.extrasamples or None,
        "compression": None if packed else compression,
        "bitspersample": bits if packed else None,
        "description": stored.description.encode() or None,
        "software": stored.software.encode() or False,
        "subfiletype": stored.subfiletype,
        "iccprofile": stored.iccprofile,
        "extratags": [tag.astuple() for tag in stored.tags if tag.code in _LASTING_TAGS],
    }
    if "XResolution" in stored.tags and min(stored.resolution) > 0:
        layout |= {"resolution": stored.resolution, "resolutionunit": stored.resolutionunit}
    return Page(
        np.require(pixels, requirements="W"),
        alphas=len(stored.extrasamples) if any(stored.extrasamples) else 0,
        orientation=int(stored.tags.valueof(ORIENTATION_TAG, 1)),
        nominal=2.0**bits - 1 if packed else None,
        white_is_zero=photometric == PHOTOMETRIC.MINISWHITE,
        is_thumbnail=stored.is_reduced or stored.is_mask,
        layout=layout,
    )


def _exif(path: Path) -> bytes | None:
    with path.open("rb") as file:
        stored, kept = Image.Exif(), Image.Exif()
        stored.load_from_fp(file)
        kept.update({code: stored[code] for code in _TEXT_TAGS if code in stored})
        kept.update({code: stored.get_ifd(code) for code in (_EXIF_DIRECTORY, _GPS_DIRECTORY) if code in stored})
    kept.get(_EXIF_DIRECTORY, {}).pop(_INTEROPERABILITY_DIRECTORY, None)
    return kept.tobytes() if kept else None


def read(path: Path, limit: int) -> Picture:
    with tifffile.TiffFile(path) as file:
        stored: list[Any] = [page.aspage() for page in file.pages]
        if not stored:
            raise ValueError("it holds no page, or is cut short")
        file.filehandle.seek(file.pages.next_page_offset or 0)
        if any(file.filehandle.read(file.tiff.offsetsize)):
            raise ValueError(f"it is cut short after page {len(stored)}")
        if any(page.imagedepth > 1 for page in stored):
            raise ValueError("it is stored as a volume; save it with one page for each slice")
        # ImageJ may describe a whole stack in its first page alone.
        repeats = file.series[0].size // stored[0].size if len(stored) == 1 else 1
        sizes = (page.imagelength * page.imagewidth * math.ceil(page.samplesperpixel / 4) for page in stored)
        check_size(repeats * sum(sizes), limit)
        if repeats > 1:
            pages = [_page(stored[0], values) for values in file.series[0].asarray().reshape(repeats, -1)]
        else:
            pages = [_page(page, page.asarray()) for page in stored]
        first, layout = pages[0].layout, {"byteorder": file.byteorder, "bigtiff": file.is_bigtiff}
    per_inch = {2: 1, 3: 2.54}.get(first.get("resolutionunit", 1))
    dpi = (first["resolution"][0] * per_inch, first["resolution"][1] * per_inch) if per_inch else None
    return Picture("TIFF", pages, first["iccprofile"], dpi, None if layout["bigtiff"] else _exif(path), layout)


def _new_layout(page: Page, picture: Picture, exif: Image.Exif) -> dict[str, Any]:
    channels = page.pixels.shape[2]
    colours = 4 if page.is_cmyk else 3 if channels - page.alphas == 3 else 1
    return {
        "photometric": {1: "minisblack", 3: "rgb", 4: "separated"}[colours],
        "planarconfig": "contig" if channels > 1 else None,
        "extrasamples": ["unassalpha" if page.alphas else "unspecified"] * (channels - colours) or None,
        "compression": COMPRESSION.ADOBE_DEFLATE,
        "iccprofile": picture.icc_profile,
        "software": False,
        "extratags": [(code, "s", 0, str(exif[code]).encode(), True) for code in _TEXT_TAGS if code in exif],
    } | ({"resolution": tuple(map(float, picture.dpi)), "resolutionunit": "inch"} if picture.dpi else {})


def _append_directories(file: BinaryIO, directories: dict[int, dict[int, Any]]) -> None:
    """tifffile cannot write EXIF, so each directory goes at the end, and a stand-in tag is pointed at it."""
    file.seek(0)
    with tifffile.TiffFile(file) as written:
        order, entries = written.byteorder, {code: written.pages.first.tags[code - 1].offset for code in directories}
    for code, tags in directories.items():
        directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=b"II" if order == "<" else b"MM", group=code)
        directory.update({tag: value for tag, value in tags.items() if tag != _INTEROPERABILITY_DIRECTORY})
        file.write(bytes(file.seek(0, 2) % 2))
        offset = file.tell()
        file.write(directory.tobytes(offset))
        file.seek(entries[code])
        file.write(struct.pack(order + "HHII", code, 4, 1, offset))


def write(file: BinaryIO, picture: Picture) -> None:
    exif = Image.Exif()
    exif.load(picture.exif or b"")
    directories = {code: exif.get_ifd(code) for code in (_EXIF_DIRECTORY, _GPS_DIRECTORY) if exif.get_ifd(code)}
    # ImageJ expects the pages of a stack to follow each other with nothing between.
    is_stack = (picture.pages[0].layout.get("description") or b"").startswith(b"ImageJ=")
    with tifffile.TiffWriter(file, **picture.layout) as writer:
        for page in picture.pages:
            layout = dict(page.layout) if "photometric" in page.layout else _new_layout(page, picture, exif)
            if page is picture.pages[0]:
                layout["extratags"] = layout["extratags"] + [(code - 1, "I", 1, 0, True) for code in directories]
            pixels = np.moveaxis(page.pixels, 2, 0) if layout["planarconfig"] == 2 else page.pixels
            contiguous = is_stack and layout["compression"] == COMPRESSION.NONE
            writer.write(
                pixels if layout["planarconfig"] else pixels[..., 0], metadata=None, contiguous=contiguous, **layout
            )
    if directories:
        _append_directories(file, directories)

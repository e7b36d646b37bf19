"""Writes TIFF through tifffile."""

import struct
from typing import Any, BinaryIO

import numpy as np
import tifffile
from PIL import Image, TiffImagePlugin
from tifffile import COMPRESSION, PHOTOMETRIC

from ...picture import Page, Picture
from .overviews import rebuild_overviews
from .reading import shift_lab
from .tags import EXIF_DIRECTORY, GPS_DIRECTORY, INTEROPERABILITY_DIRECTORY, IPTC, TEXT_TAGS, XMP


def _new_layout(page: Page, picture: Picture, exif: Image.Exif) -> dict[str, Any]:
    channels = page.pixels.shape[2]
    colours = 4 if page.is_cmyk else 3 if channels - page.alphas == 3 else 1
    tags = [(code, "s", 0, str(exif[code]).encode(), True) for code in TEXT_TAGS if code in exif]
    tags += [
        (code, "B", len(value), value, True) for code, value in ((XMP, picture.xmp), (IPTC, picture.iptc)) if value
    ]
    return {
        "photometric": {1: "minisblack", 3: "rgb", 4: "separated"}[colours],
        "planarconfig": "contig" if channels > 1 else None,
        "extrasamples": ["unassalpha" if page.alphas else "unspecified"] * (channels - colours) or None,
        "compression": COMPRESSION.ADOBE_DEFLATE,
        "iccprofile": picture.icc_profile,
        "software": False,
        "extratags": tags,
    } | ({"resolution": tuple(map(float, picture.dpi)), "resolutionunit": "inch"} if picture.dpi else {})


def _append_directories(file: BinaryIO, directories: dict[int, dict[int, Any]]) -> None:
    """tifffile cannot write EXIF, so each directory goes at the end, and a stand-in tag is pointed at it."""
    file.seek(0)
    with tifffile.TiffFile(file) as written:
        order, entries = written.byteorder, {code: written.pages.first.tags[code - 1].offset for code in directories}
    for code, tags in directories.items():
        directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=b"II" if order == "<" else b"MM", group=code)
        directory.update({tag: value for tag, value in tags.items() if tag != INTEROPERABILITY_DIRECTORY})
        file.write(bytes(file.seek(0, 2) % 2))
        offset = file.tell()
        file.write(directory.tobytes(offset))
        file.seek(entries[code])
        file.write(struct.pack(order + "HHII", code, 4, 1, offset))


def _stored_pixels(page: Page, layout: dict[str, Any]) -> np.ndarray:
    pixels, order = page.pixels, page.layout.get("order", [])
    if layout["photometric"] == PHOTOMETRIC.CIELAB:
        shift_lab(pixels := pixels.copy())
    pixels = pixels if order == sorted(order) else pixels[..., np.argsort(order)]
    if not layout["planarconfig"]:
        return pixels[..., 0] != 0 if page.role == "attachment" else pixels[..., 0]
    return np.moveaxis(pixels, 2, 0) if layout["planarconfig"] == tifffile.PLANARCONFIG.SEPARATE else pixels


def write(file: BinaryIO, picture: Picture) -> None:
    rebuild_overviews(picture)
    exif = Image.Exif()
    exif.load(picture.exif or b"")
    directories = {code: exif.get_ifd(code) for code in (EXIF_DIRECTORY, GPS_DIRECTORY) if exif.get_ifd(code)}
    # Offsets in a plain TIFF reach 4 GiB.
    is_big = picture.layout.get("bigtiff") or sum(page.pixels.nbytes for page in picture.pages) > 2**32 - 2**25
    with tifffile.TiffWriter(file, bigtiff=is_big, byteorder=picture.layout.get("byteorder")) as writer:
        for page in picture.pages:
            layout = dict(page.layout.get("writer") or _new_layout(page, picture, exif))
            if page is picture.pages[0] and not is_big:
                layout["extratags"] = layout["extratags"] + [(code - 1, "I", 1, 0, True) for code in directories]
            if page.role == "attachment":
                layout["photometric"] = None
            contiguous = picture.layout.get("is_stack", False) and layout["compression"] == COMPRESSION.NONE
            writer.write(_stored_pixels(page, layout), metadata=None, contiguous=contiguous, **layout)
    if directories and not is_big:
        _append_directories(file, directories)

"""Reads TIFF through tifffile: any sample type, any number of pages, GeoTIFF and microscope stacks."""

import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from ...memory import check_memory
from ...picture import ORIENTATION_TAG, Page, Picture, UnreadableError, check_size, count_pixels, white_of
from ...spool import Spool
from ...unsupported import CAMERA_RAW
from . import tags

_LOSSLESS = ("NONE", "LZW", "ADOBE_DEFLATE", "DEFLATE", "PACKBITS", "LZMA", "ZSTD")
_LAB = (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB)
_PLAIN = (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.SEPARATED, PHOTOMETRIC.MASK)
# Each file of a set is read by itself, and not as the whole set that it describes.
_ALONE: dict[str, Any] = {"is_ome": False, "is_mmstack": False, "is_ndtiff": False}
# A display table runs smoothly for at least this many entries: its usual bend is at most this share of white.
_SHORTEST_TABLE, _SMOOTH_BEND = 32, 0.01
# A map's alpha band is nearly all clear or opaque. GDAL also marks a fourth band of measurements as alpha.
_MASK_LIKE = 0.9


def _is_display_table(stored: Any) -> bool:
    """Whether a palette only colours intensities, which are then what is restored."""
    table = stored.colormap / (65535 if stored.colormap.max() > 255 else 255)
    changes = np.flatnonzero(np.diff(table).any(0))
    if stored.bitspersample not in (8, 16) or stored.samplesperpixel > 1 or changes.max(initial=0) < _SHORTEST_TABLE:
        return False
    return bool(np.median(np.abs(np.diff(table[:, : changes[-1] + 1], 2)).max(0)) <= _SMOOTH_BEND)


def _through_palette(stored: Any, pixels: np.ndarray) -> np.ndarray:
    colours = np.moveaxis(stored.colormap[:, pixels[..., 0].astype(np.uint16)], 0, 2)
    if stored.bitspersample <= 8:
        colours = (colours >> 8 if stored.colormap.max() > 255 else colours).astype(np.uint8)
    return np.concatenate([colours, pixels[..., 1:]], 2)


def _alpha_channels(stored: Any, pixels: np.ndarray, is_map: bool) -> list[int]:
    first = pixels.shape[2] - len(stored.extrasamples)
    marked = [first + index for index, kind in enumerate(stored.extrasamples) if kind != EXTRASAMPLE.UNSPECIFIED]
    if not is_map:
        return marked
    return [n for n in marked if np.isin(pixels[..., n], (0, pixels[..., n].max())).mean() >= _MASK_LIKE]


def _layout(stored: Any, photometric: PHOTOMETRIC, channels: int, is_packed: bool) -> dict[str, Any]:
    """The arguments of `TiffWriter.write`."""
    compression = stored.compression if COMPRESSION(stored.compression).name in _LOSSLESS else COMPRESSION.ADOBE_DEFLATE
    is_recoloured, is_palette = photometric != stored.photometric, stored.photometric == PHOTOMETRIC.PALETTE
    stale = (tags.COLOUR_TABLE,) * is_palette + (tags.NO_DATA,) * (is_palette and is_recoloured)
    layout = {
        "photometric": photometric,
        "planarconfig": stored.planarconfig if channels > 1 else None,
        "extrasamples": stored.extrasamples or None,
        "compression": None if is_packed else compression,
        "predictor": stored.predictor > 1
        and compression not in (COMPRESSION.NONE, COMPRESSION.PACKBITS)
        and not is_packed,
        "tile": (stored.tilelength, stored.tilewidth) if stored.is_tiled and not is_packed else None,
        "bitspersample": stored.bitspersample if is_packed else None,
        "colormap": stored.colormap if photometric == PHOTOMETRIC.PALETTE else None,
        # Every page gets a directory of its own.
        "description": stored.description.replace(', "truncated": true', "").encode() or None,
        "software": stored.software.encode() or False,
        "subfiletype": stored.subfiletype,
        "iccprofile": stored.iccprofile,
        "extratags": [tag for tag in tags.lasting_tags(stored) if tag[0] not in stale],
    }
    if "XResolution" in stored.tags and min(stored.resolution) > 0:
        layout |= {"resolution": stored.resolution, "resolutionunit": stored.resolutionunit}
    return layout


def _page(stored: Any, values: np.ndarray, first: Any, spool: Spool | None) -> Page:
    """`first` is the file's first page, which has the geographic tags for all."""
    pixels = np.moveaxis(values.reshape(stored.shaped), 0, -1).reshape(stored.imagelength, stored.imagewidth, -1)
    if pixels.dtype.kind not in "biuf":
        raise UnreadableError(f"it must hold real numbers; got {pixels.dtype}")
    photometric, is_map = stored.photometric, tags.is_geographic(first) and not stored.is_mask
    no_data = tags.no_data_value(stored if tags.NO_DATA in stored.tags else first, pixels.dtype) if is_map else None
    invalid, nominal = None, white_of(stored.bitspersample, pixels.dtype) if pixels.dtype.kind == "u" else None
    if photometric == PHOTOMETRIC.PALETTE and not _is_display_table(stored):
        invalid, no_data, nominal = None if no_data is None else pixels[..., :1] == no_data, None, None
        pixels, photometric = _through_palette(stored, pixels), PHOTOMETRIC.RGB
    elif photometric == PHOTOMETRIC.YCBCR and stored.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG):
        photometric = PHOTOMETRIC.RGB  # The codec has converted it.
    elif photometric not in (*_PLAIN, *_LAB, PHOTOMETRIC.PALETTE):
        raise UnreadableError(
            f"its colour model is {getattr(photometric, 'name', photometric)}; save it as grey or RGB"
        )

    alphas = _alpha_channels(stored, pixels, is_map)
    order = [channel for channel in range(pixels.shape[2]) if channel not in alphas] + alphas
    pixels = np.require(pixels if order == sorted(order) else pixels[..., order], requirements="W")
    if photometric == PHOTOMETRIC.CIELAB:
        shift_lab(pixels)
    if no_data is not None:
        invalid = pixels[..., : len(order) - len(alphas)] == no_data
    if is_map and alphas:
        invalid = (pixels[..., -1:] == 0) | (False if invalid is None else invalid)
    layout = {"writer": _layout(stored, photometric, len(order), nominal is not None), "order": order}
    has_table = photometric != PHOTOMETRIC.RGB and tags.COLOUR_TABLE in stored.tags
    return Page(
        pixels if spool is None else spool.keep(pixels),
        alphas=len(alphas),
        orientation=int(stored.tags.valueof(ORIENTATION_TAG, 1)),
        nominal=nominal,
        white_is_zero=photometric == PHOTOMETRIC.MINISWHITE,
        role="attachment" if stored.is_mask else "overview" if stored.is_reduced else "picture",
        invalid=invalid,
        no_data=no_data,
        layout=layout | {"photometric": photometric, "has_table": has_table},
    )


def shift_lab(pixels: np.ndarray) -> None:
    """CIELAB's a and b are signed, in an unsigned type. This makes them rise evenly, and undoes itself."""
    if pixels.dtype.kind == "u":
        pixels[..., 1:3] ^= pixels.dtype.type(2 ** (8 * pixels.itemsize - 1))


def _apply_masks(pages: list[Page]) -> None:
    """A mask page is zero where the last picture before it, of its size, has no data."""
    for index, mask in enumerate(pages):
        alike = (
            [
                page
                for page in pages[:index]
                if page.role == "picture" and page.pixels.shape[:2] == mask.pixels.shape[:2]
            ]
            if mask.role == "attachment"
            else []
        )
        for page in alike[-1:]:
            missing = mask.pixels[..., :1] == 0
            page.invalid = missing if page.invalid is None else page.invalid | missing


def _exif(path: Path) -> bytes | None:
    directories = tags.EXIF_DIRECTORY, tags.GPS_DIRECTORY
    with path.open("rb") as file:
        stored, kept = Image.Exif(), Image.Exif()
        stored.load_from_fp(file)
        kept.update({code: stored[code] for code in tags.TEXT_TAGS if code in stored})
        kept.update({code: stored.get_ifd(code) for code in directories if code in stored})
    kept.get(tags.EXIF_DIRECTORY, {}).pop(tags.INTEROPERABILITY_DIRECTORY, None)
    return kept.tobytes() if kept else None


def _follow_chain(pages: Iterable[Any]) -> list[Any]:
    """Each directory points to the next, and tifffile would follow a circle of them for ever."""
    by_offset = {}
    for stored in pages:
        if stored.offset in by_offset:
            raise UnreadableError("it is damaged: its pages lead in a circle")
        by_offset[stored.offset] = stored.aspage()
    return list(by_offset.values())


def _directories(file: tifffile.TiffFile) -> list[list[Any]]:
    """Each page, followed by its sub-directories."""
    families = [[page, *_follow_chain(page.pages or ())] for page in _follow_chain(file.pages)]
    if not families:
        raise UnreadableError("it holds no page, or is cut short")
    file.filehandle.seek(file.pages.next_page_offset or 0)
    if any(file.filehandle.read(file.tiff.offsetsize)):
        raise UnreadableError(f"it is cut short after page {len(families)}")
    every = [page for family in families for page in family]
    if any(page.is_dng or page.photometric in (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW) for page in every):
        raise UnreadableError(CAMERA_RAW.refusal)
    for page in (page for page in every if not page.is_contiguous):
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        # tifffile would fill in the strips or tiles that are missing.
        if max(ends, default=0) > file.filehandle.size or len(page.dataoffsets) < math.prod(page.chunked):
            raise UnreadableError("it is cut short, or its header is damaged")
    if any(page.imagedepth > 1 for page in every):
        raise UnreadableError("it is stored as a volume; save it with one page for each slice")
    return families


def _pages(file: tifffile.TiffFile, limit: int, spool: Spool | None) -> list[Page]:
    families = _directories(file)
    first = families[0][0]
    # ImageJ and MetaMorph may describe a whole stack in its first page alone.
    repeats = file.series[0].size // first.size if len(families) == 1 else 1
    sizes = (
        count_pixels(page.imagelength, page.imagewidth, page.samplesperpixel) for each in families for page in each
    )
    check_size(repeats * sum(sizes), limit, repeats * len(families))
    if spool is None:
        check_memory(*((repeats * page.size, page.bitspersample) for family in families for page in family))
    if repeats > 1:
        stack = file.series[0].asarray(out=None if spool is None else "memmap")
        return [_page(first, values, first, spool) for values in stack.reshape(repeats, -1)]
    if len(families) == 1 and (file.imagej_metadata or {}).get("images", 1) > first.samplesperpixel:
        raise UnreadableError("it is cut short: its ImageJ stack has fewer planes than it says")
    pages = []
    for family in families:
        pages += [_page(stored, stored.asarray(), first, spool) for stored in family]
        pages[-len(family)].layout["writer"]["subifds"] = len(family) - 1 or None
    _apply_masks(pages)
    if not any(page.role == "picture" for page in pages):
        pages[0].role = "picture"
    return pages


def _number_channels(file: tifffile.TiffFile, pages: list[Page]) -> None:
    """If ImageJ's or OME's metadata describes just these pages."""
    described, stack = file.pages.first.description, file.imagej_metadata
    sizes = {axis: int(size) for axis, size in re.findall(r'\bSize([CZT])="(\d+)"', described)}
    order = re.search(r'DimensionOrder="XY([CZT]{3})"', described)
    if stack is not None:
        count, step = stack.get("channels", 1), 1
    elif order and math.prod(sizes.values()) == len(pages):
        count, step = sizes["C"], math.prod(sizes[axis] for axis in order[1].partition("C")[0])
    else:
        return
    for index, page in enumerate(pages):
        page.channel = index // step % count, count


def read(path: Path, limit: int, spool: Spool | None = None) -> Picture:
    with tifffile.TiffFile(path, **_ALONE) as file:
        pages, first = _pages(file, limit, spool), file.pages.first
        # Readers of such stacks expect the planes to follow each other with nothing between.
        is_stack = (file.is_imagej or file.is_shaped) and file.series[0].dataoffset is not None
        layout = {"byteorder": file.byteorder, "bigtiff": file.is_bigtiff, "is_stack": is_stack}
        picture = Picture(
            "TIFF", pages, first.iccprofile, layout=layout | {"is_lab": first.photometric in _LAB}, spool=spool
        )
        picture.xmp, picture.iptc = (
            tags.as_stored(first.tags[code])[3] if code in first.tags else None for code in (tags.XMP, tags.IPTC)
        )
        tags.describe_tags(first, picture)
        _number_channels(file, picture.main_pages())
        if not file.is_bigtiff:
            picture.exif = _exif(path)
        elif tags.EXIF_DIRECTORY in first.tags or tags.GPS_DIRECTORY in first.tags:
            picture.lost.append("EXIF")
    writer = pages[0].layout["writer"]
    if per_inch := {2: 1, 3: 2.54}.get(writer.get("resolutionunit", 1)):
        picture.dpi = writer["resolution"][0] * per_inch, writer["resolution"][1] * per_inch
    return picture

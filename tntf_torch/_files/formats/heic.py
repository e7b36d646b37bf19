"""HEIC, through pillow-heif."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..memory import check_memory
from ..picture import Page, Picture, bits_of, check_size, optional_library, white_of

# Above this, a file only grows.
_QUALITY = 85
_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}


def _library() -> Any:
    return optional_library("pillow_heif", "pillow-heif", "HEIC")


def _page(image: Any) -> Page:
    pixels, info = np.atleast_3d(np.array(image)), dict(image.info)
    # The decoder has turned the picture already.
    _library().set_orientation(info)
    return Page(pixels, int(image.has_alpha), nominal=white_of(info["bit_depth"], pixels.dtype), layout={"info": info})


def read(path: Path, limit: int) -> Picture:
    stored = _library().open_heif(path, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    check_size(sum(image.size[0] * image.size[1] for image in stored), limit)
    check_memory(*((3 * image.size[0] * image.size[1], image.info["bit_depth"]) for image in stored))
    pages = [_page(image) for image in stored]
    info = pages[stored.primary_index].layout["info"]
    picture = Picture("HEIC", pages, info.get("icc_profile"), exif=info.get("exif"), xmp=info.get("xmp"))
    picture.layout = {"primary_index": stored.primary_index}
    picture.lost = ["the depth map"] * bool(info["depth_images"]) + ["the gain map or mattes"] * bool(info.get("aux"))
    if "icc_profile" not in info and info.get("nclx_profile", {}).get("color_primaries", 1) > 2:
        picture.extras.append("the colour space")
    return picture


def write(file: BinaryIO, picture: Picture) -> None:
    stored = _library().HeifFile()
    for page in picture.pages:
        height, width, channels = page.pixels.shape
        mode = _MODES[channels] + (f";{bits_of(page)}" if page.pixels.itemsize > 1 else "")
        image = stored.add_frombytes(mode, (width, height), page.pixels.tobytes())
        metadata = {name: value for name in ("icc_profile", "exif", "xmp") if (value := getattr(picture, name))}
        image.info.update(page.layout.get("info", metadata))
    stored.save(file, quality=_QUALITY, chroma=stored[0].info.get("chroma") or 420, **picture.layout)

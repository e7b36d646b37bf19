"""NumPy's own files."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..._axes import guess_channel_axis
from ..memory import check_memory
from ..picture import Page, Picture, UnreadableError, check_size, count_pixels


def read(path: Path, limit: int) -> Picture:
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    if mapped.ndim not in (2, 3) or mapped.size == 0 or mapped.dtype.kind not in "biuf":
        raise UnreadableError(
            f"it must hold real numbers shaped (H, W) or (H, W, C); got {mapped.dtype} {mapped.shape}"
        )
    axis, is_sure = (2, True) if mapped.ndim == 2 else guess_channel_axis(mapped.shape, usual=2)
    pixels = np.moveaxis(np.atleast_3d(mapped), axis, 2)
    check_size(count_pixels(*pixels.shape), limit)
    check_memory((pixels.size, 8 * pixels.itemsize))
    return Picture("NPY", [Page(np.array(pixels))], layout={"axis": axis, "rank": mapped.ndim, "is_sure": is_sure})


def take_channels_from(picture: Picture, axis: int) -> None:
    """Overrule the guess at which axis of a three-dimensional array holds the channels."""
    if picture.layout["rank"] == 3:
        page = picture.pages[0]
        page.pixels = np.moveaxis(np.moveaxis(page.pixels, 2, picture.layout["axis"]), axis, 2)
        picture.layout |= {"axis": axis, "is_sure": True}


def split_into_planes(picture: Picture) -> Picture:
    """A page for each index of the array's first axis, as other formats hold a volume."""
    take_channels_from(picture, 0)
    return Picture("NPY", [Page(plane[..., None]) for plane in picture.pages[0].planes()])


def write(file: BinaryIO, picture: Picture) -> None:
    pixels = np.moveaxis(picture.pages[0].pixels, 2, picture.layout.get("axis", 2))
    is_flat = picture.layout.get("rank", 2 if pixels.shape[2] == 1 else 3) == 2
    np.save(file, np.ascontiguousarray(pixels[..., 0] if is_flat else pixels))

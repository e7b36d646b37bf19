"""Reads the pictures that every recipe learns from, and holds some out for validation."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from .._containers import as_tensor
from .._estimation.pixels.scale import nominal_range
from .._files import MOST_PIXELS
from .._files.batch.processing import describe_error
from .._files.batch.tasks import files_under, is_picture
from .._files.conversion import plain_page
from .._files.registry import read_picture

_HELD_OUT_EVERY = 20
_SMALLEST_SIDE = 16
# Shrinking hides the compression, which the network would otherwise learn to put back.
_JPEG_SHRINKAGE = 0.8
Item = TypeVar("Item")


class PicturePair(NamedTuple):
    """(C, H, W) each, in the same units."""

    path: Path
    clean: Tensor
    degraded: Tensor


def _read(path: Path) -> Tensor:
    stored = read_picture(path, MOST_PIXELS)
    page = stored.main_pages()[0]
    planes = plain_page(page).planes()
    if min(planes.shape[1:]) < _SMALLEST_SIDE:
        raise ValueError(f"its sides must be at least {_SMALLEST_SIDE} pixels")
    picture = torch.from_numpy((planes / (page.nominal or nominal_range(planes))).astype("float16"))
    if not picture.isfinite().all():
        raise ValueError("it has NaN or infinite values")
    if stored.format == "JPEG":
        shrunk = F.interpolate(picture[None].float(), scale_factor=_JPEG_SHRINKAGE, mode="bicubic", antialias=True)
        picture = shrunk[0].clamp(0, 1).half()
    return picture if len(picture) == 3 and (picture != picture[0]).any() else picture.mean(0, keepdim=True)


def list_pictures(given: Path) -> list[Path]:
    if not given.exists():
        raise ValueError(f"{given} does not exist")
    return list(filter(is_picture, files_under(given) if given.is_dir() else [given]))


def load_pictures(inputs: Sequence[Path], on_skip: Callable[[str], None] = lambda message: None) -> list[Tensor]:
    """(C, H, W) in half precision on [0, 1], from files and folders. `on_skip` hears of each that cannot be used."""
    pictures = []
    for path in (path for given in inputs for path in list_pictures(given)):
        try:
            pictures.append(_read(path))
        except Exception as error:  # Each library has its own errors for a damaged file.
            on_skip(f"left out {path}: {describe_error(error)}")
    return pictures


def _find_shift(clean: np.ndarray, degraded: np.ndarray) -> tuple[int, int]:
    """In whole pixels, from the peak of the correlation of their steps."""
    steps = [np.diff(np.diff(np.nan_to_num(x.mean(0, dtype=np.float32)), axis=0), axis=1) for x in (clean, degraded)]
    first, second = (np.fft.rfft2(ndimage.gaussian_filter(each, 1)) for each in steps)
    height, width = steps[0].shape
    row, column = np.unravel_index(np.fft.irfft2(second * first.conj(), (height, width)).argmax(), (height, width))
    return int((row + height // 2) % height - height // 2), int((column + width // 2) % width - width // 2)


def _read_pair(clean_path: Path, path: Path, must_align: bool) -> PicturePair:
    clean, degraded = (
        plain_page(read_picture(each, MOST_PIXELS).main_pages()[0]).planes() for each in (clean_path, path)
    )
    if clean.shape != degraded.shape:
        raise ValueError(f"its shape is {degraded.shape}, and that of {clean_path} is {clean.shape}")
    if not np.isfinite(clean).all():
        raise ValueError(f"{clean_path} has NaN or infinite values")
    if must_align and any(shift := _find_shift(clean, degraded)):
        raise ValueError(f"it lies {shift[0]} rows and {shift[1]} columns off {clean_path}, or shows another scene")
    # An average of frames is often stored in a wider type, on the frames' scale or on the whole of its own.
    factors = [1.0] if clean.dtype == degraded.dtype else [1.0, nominal_range(degraded) / nominal_range(clean)]
    factor = min(factors, key=lambda each: abs(each * clean.mean(dtype=float) - np.nanmean(degraded, dtype=float)))
    return PicturePair(path, torch.from_numpy((factor * clean).astype(np.float32)), as_tensor(degraded))


def load_pairs(
    inputs: Sequence[Path], degraded: Path, on_skip: Callable[[str], None], *, must_align: bool
) -> list[PicturePair]:
    """Each picture under `degraded`, with the clean one that has its place and its name, whatever the suffix."""

    def index_by_name(given: Path) -> list[tuple[Path, Path]]:
        folder = given if given.is_dir() else given.parent
        return [(path.relative_to(folder).with_suffix(""), path) for path in list_pictures(given)]

    originals, pairs = defaultdict(list), []
    for name, path in (entry for given in inputs for entry in index_by_name(given)):
        originals[name].append(path)
    for name, path in index_by_name(degraded):
        try:
            if len(originals[name]) != 1:
                raise ValueError(f"it needs one clean picture named {name}, and there are {len(originals[name])}")
            pairs.append(_read_pair(originals[name][0], path, must_align))
        except Exception as error:  # As above.
            on_skip(f"left out {path}: {describe_error(error)}")
    return pairs


def split_pictures(pictures: list[Item]) -> tuple[list[Item], list[Item]]:
    """Those to train on, and those to validate on."""
    if len(pictures) < 2:
        raise ValueError(f"training needs at least 2 pictures, since some are held out; got {len(pictures)}")
    return [picture for index, picture in enumerate(pictures) if index % _HELD_OUT_EVERY], pictures[::_HELD_OUT_EVERY]

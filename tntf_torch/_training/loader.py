"""Reads the sharp, clean pictures that every recipe learns from, and holds some out for validation."""

from collections.abc import Callable, Sequence
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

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


def load_pictures(inputs: Sequence[Path], on_skip: Callable[[str], None] = lambda message: None) -> list[Tensor]:
    """(C, H, W) in half precision on [0, 1], from files and folders. `on_skip` hears of each that cannot be used."""
    pictures = []
    for given in inputs:
        if not given.exists():
            raise ValueError(f"{given} does not exist")
        for path in filter(is_picture, files_under(given) if given.is_dir() else [given]):
            try:
                pictures.append(_read(path))
            except Exception as error:  # Each library has its own errors for a damaged file.
                on_skip(f"left out {path}: {describe_error(error)}")
    return pictures


def split_pictures(pictures: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """Those to train on, and those to validate on."""
    if len(pictures) < 2:
        raise ValueError(f"training needs at least 2 pictures, since some are held out; got {len(pictures)}")
    return [picture for index, picture in enumerate(pictures) if index % _HELD_OUT_EVERY], pictures[::_HELD_OUT_EVERY]

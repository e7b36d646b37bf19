"""The range of a picture's values, and the scale that the solver works on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._backends.shortcuts import try_shortcut
from ..._containers import as_tensor
from ..._tensors.dtypes import precise_dtype, to_computable_dtype, type_limits
from ..._tensors.host import to_per_picture_tensor
from .statistics import PixelStatistics, compute_statistics

CUSTOMARY_RANGES = (1.0, 255.0, 4095.0, 65535.0)
# Noise and highlights overshoot a float picture's range, so this many times too much still counts as within it.
_OVERSHOOTS = (8, 2, 2, 2)


def range_of_type(dtype: torch.dtype) -> float | None:
    """What σ is a fraction of, for the types that are too narrow to hold another range."""
    return float(type_limits(dtype)[1]) if dtype.itemsize == 1 else None


def range_of_values(dtype: torch.dtype, stats: PixelStatistics) -> float:
    """For wider types it is the customary range that the data fill."""
    if dtype.is_floating_point:
        peak = max(stats.brightest_hundredth, -stats.darkest_hundredth)
        return next((r for r, slack in zip(CUSTOMARY_RANGES, _OVERSHOOTS, strict=True) if peak <= slack * r), peak)
    ranges = CUSTOMARY_RANGES[1 if dtype.itemsize > 2 else 2 :]
    return float(min(next((r for r in ranges if stats.peak <= r), stats.peak), type_limits(dtype)[1]))


def nominal_range(planes: np.ndarray, mask: np.ndarray | None = None) -> float:
    """Either of the two, for one (C, H, W) picture from a file."""
    if own := range_of_type(as_tensor(planes[:1, :1, :1]).dtype):
        return own
    pixels = as_tensor(planes)[None]
    invalid = ~np.isfinite(planes) | (False if mask is None else mask)
    return range_of_values(pixels.dtype, compute_statistics(to_computable_dtype(pixels), as_tensor(invalid)[None])[0])


class Scale(NamedTuple):
    """working value = (value − offset) / unit"""

    offset: float
    unit: float

    @staticmethod
    def of(stats: PixelStatistics, nominal: float) -> "Scale":
        """From the data alone, so that the same scene gives the same picture on any scale."""
        return Scale(stats.low, stats.high - stats.low or stats.peak - stats.lowest or nominal)

    @property
    def zero(self) -> float:
        """The working value of a stored 0."""
        return -self.offset / self.unit


def to_working_scale(pixels: Tensor, scales: Sequence[Scale]) -> Tensor:
    """A new float32 tensor, for (B, C, H, W) pixels of any type."""
    like = pixels.new_empty(0, dtype=precise_dtype(pixels.dtype))
    offsets, units = (to_per_picture_tensor(parameters, like) for parameters in zip(*scales, strict=True))
    has_plain_rows = pixels.dtype == torch.uint8 and pixels.stride(3) == 1
    if has_plain_rows and (values := try_shortcut("scale_to_float", pixels, offsets, units.reciprocal())) is not None:
        return values
    return pixels.to(like.dtype, memory_format=torch.contiguous_format, copy=True).sub_(offsets).div_(units).float()


def output_limits(
    dtype: torch.dtype, stats: PixelStatistics, nominal: float, *, is_white: bool, clip: bool | None
) -> tuple[float, float]:
    """What the result is clipped to. Unless `clip` decides, that is 0..nominal only for input within it.

    `is_white` says whether anything shows that `nominal` is a bound, and not just a guess.
    """
    lowest, highest = type_limits(dtype)
    if clip or (clip is None and stats.lowest >= 0 and stats.peak <= nominal):
        return 0, min(nominal, highest) if clip or is_white else highest
    return lowest, highest

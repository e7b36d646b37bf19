"""Stripes: an offset of its own in every column or every row, as from a sensor's amplifiers or a scan."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._tensors.dtypes import precise_dtype
from ..._tensors.host import median_along

_SHORTEST = 48
# Stripes are looked for in this many rows and columns, and then measured in this many rows.
_SEARCHED_ROWS, _SEARCHED_COLUMNS, _MEASURED_ROWS = 64, 256, 512
# The median size of a normal variable, in deviations.
_MEDIAN_SIZE = 0.6745
# In deviations of the pixels' own noise: weaker stripes do no harm, and stronger ones are part of the scene.
_WEAKEST, _STRONGEST = 0.25, 15
# Below this frequency, in cycles a pixel, the scene has more power than the stripes have.
_LOWEST_FREQUENCY = 0.07
# A step below this share of the stripes' strength hardly counts, or the exact zeros of an integer picture would rule.
_UNSEEN_STEP = 0.3


def _measure_spread(x: Tensor) -> Tensor:
    """Over the last axis, robustly."""
    return median_along(x.abs(), -1)[..., None] / _MEDIAN_SIZE


def _sample_rows(values: Tensor, invalid: Tensor | None, count: int) -> Tensor:
    """At least `count` evenly spread rows, if there are as many, as floats with NaN where they are invalid."""
    stride = max(values.shape[2] // count, 1)
    rows = values[:, :, ::stride].to(precise_dtype(values.dtype))
    return rows if invalid is None else rows.masked_fill(invalid[:, :, ::stride], torch.nan)


def _median_down(x: Tensor) -> Tensor:
    """The mean of the middle half, which unlike the median is not rounded to the steps of an integer picture."""
    ordered = x.mT.sort().values
    ranks = (torch.arange(x.shape[-2], device=x.device) + 0.5) / ordered.isfinite().sum(-1, keepdim=True)
    return ordered.where((ranks - 0.5).abs() <= 0.25, torch.nan).nanmean(-1)


def measure_stripe_strength(values: Tensor, invalid: Tensor | None) -> Tensor:
    """(B, C): the deviation of the columns' offsets, or 0 unless most columns have one, all the way down."""
    if min(values.shape[2:]) < _SHORTEST:
        return values.new_zeros(values.shape[:2], dtype=torch.float32)
    first = max(values.shape[3] - _SEARCHED_COLUMNS, 0) // 2
    middle = (..., slice(first, first + _SEARCHED_COLUMNS))
    rows = _sample_rows(values[middle], None if invalid is None else invalid[middle], _SEARCHED_ROWS)
    # Second differences leave little of the scene, and 6 times the variance of the offsets or of the noise.
    bends = rows.diff(2)[:, :, : rows.shape[2] // 4 * 4] / 6**0.5
    profiles = _median_down(bends.unflatten(2, (4, -1)))
    one, other = profiles, profiles.roll(1, 2)
    together, apart = _measure_spread(one + other) / 2, _measure_spread(one - other) / 2
    strength = (together.square() - apart.square()).relu().sqrt().amin(2)
    # A scene's upright edges are wider than a pixel, so its bends alternate less than those of white offsets.
    alternation = _measure_spread(profiles.mean(2).diff()) / _measure_spread(profiles.mean(2)) / (10 / 3) ** 0.5
    noise = _measure_spread((bends[:, :, ::4] - bends[:, :, 1::4]).flatten(2)) / 2**0.5
    is_striped = (alternation > 0.85) & (strength > _WEAKEST * noise) & (strength < _STRONGEST * noise)
    return strength.where(is_striped, 0)[..., 0]


def _is_smoother(rows: Tensor, offsets: Tensor, strength: Tensor) -> Tensor:
    """(B, C, 1, 1): without the offsets. The logarithm lets the plain parts decide, and not the edges."""
    after, before = ((x.diff() / (_UNSEEN_STEP * strength[..., None])).square().log1p() for x in (rows - offsets, rows))
    # Pixels that are clipped at black have lost their offsets.
    is_black = rows == rows.nan_to_num(torch.inf).amin((2, 3), keepdim=True)
    changes = (after - before).masked_fill(is_black[..., 1:] & is_black[..., :-1], 0)
    return changes.nansum((2, 3), keepdim=True) < 0


def measure_offsets(values: Tensor, invalid: Tensor | None, strength: Tensor) -> Tensor:
    """(B, C, 1, W): a Wiener estimate, from the usual step between each two columns. Zero unless it smooths them."""
    rows, strength = _sample_rows(values, invalid, _MEASURED_ROWS), strength[..., None]
    differences = rows.diff()
    steps = _median_down(differences).nan_to_num()
    # A step that is too large for stripes is an edge of the scene.
    steps = steps.where(steps.abs() < 3.5 * 2**0.5 * strength, 0)
    scatter = _measure_spread((differences[:, :, ::8] - steps[:, :, None]).flatten(2)).nan_to_num()
    profile = F.pad(steps.cumsum(2), (1, 0))
    mirrored = torch.cat([profile, profile.flip(2)], 2)
    frequencies = torch.fft.rfftfreq(mirrored.shape[2], dtype=rows.dtype, device=rows.device)
    others = (
        scatter.square() / (2 * rows.shape[2]) + strength.square() * (_LOWEST_FREQUENCY / (frequencies + 1e-6)) ** 4
    )
    gains = strength.square() / (strength.square() + others).clamp_min(torch.finfo(rows.dtype).tiny)
    offsets = torch.fft.irfft(torch.fft.rfft(mirrored) * gains)[:, :, None, : profile.shape[2]]
    # Lines of text also have a usual step, but to subtract it would put stripes into the paper between the letters.
    return offsets.where(_is_smoother(rows, offsets, strength), 0)

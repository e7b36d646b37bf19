"""The statistics of a picture's values, by which its scale and its limits are chosen."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._tensors.constants import constant
from ..._tensors.dtypes import precise_dtype, type_limits
from ..._tensors.host import select_rows, sort_last_axis, to_host

_MOST_SAMPLES = 2**16
SHARES = (0.001, 0.01, 0.5, 0.9, 0.99, 0.999)
# The range of a picture reaches at most these many times as far from its median as a hundredth and a tenth of it do.
_PAST_HUNDREDTH, _PAST_TENTH = 4, 12
FAR = 8
"""A value this many ranges away has no say in any measurement."""


class PixelStatistics(NamedTuple):
    """Of the valid values. The first two are exact, and the rest are from an even sample."""

    lowest: float
    peak: float
    deviation: float
    """Of the values clamped to the robust range, which runs from `low` to `high`."""
    low: float
    high: float
    darkest_hundredth: float
    median: float
    brightest_tenth: float
    brightest_hundredth: float


def robust_range(*quantiles: Tensor) -> tuple[Tensor, Tensor]:
    """From the quantiles at `SHARES`: about the darkest and brightest thousandth, unless a few far values set those."""
    lowest, dark, median, tenth, bright, highest = quantiles

    # Either side's width counts, since a page has ink on one side alone.
    bound = _PAST_HUNDREDTH * (bright - dark)

    def limit(thousandth: Tensor, hundredth: Tensor) -> Tensor:
        """The further a thousandth lies beyond the bound, the less say it has."""
        is_far = (thousandth > bound) & (bound > 0)
        limited = (bound * (bound / thousandth.where(is_far, 1))).clamp(hundredth, thousandth)
        return limited.where(is_far, thousandth)

    rise = limit(highest - median, bright - median)
    rise = rise.where(tenth == dark, rise.minimum(_PAST_TENTH * (tenth - dark)))
    return median - limit(median - lowest, median - dark), median + rise


def valid_extreme(values: Tensor, invalid: Tensor | None, *, greatest: bool) -> Tensor:
    """(B,), for (B, C, H, W) values of a computable dtype."""
    reduce = torch.amax if greatest else torch.amin
    if invalid is not None:
        values = reduce(values, 1, keepdim=True) if invalid.shape[1] == 1 else values
        if values.dtype == torch.uint8:  # Arithmetic is several times quicker than a mask.
            marks = invalid.view(torch.uint8)
            values = values & (marks - 1) if greatest else values | (marks * 255)
        else:
            values = values.masked_fill(invalid, type_limits(values.dtype)[not greatest])
    return reduce(values, (1, 2, 3))


def _sample_statistics(values: Tensor, invalid: Tensor | None, stride: int) -> Tensor:
    """The fields of `PixelStatistics` from the deviation on, or NaN if the sample meets no valid value."""
    sample, precise = values[..., ::stride, ::stride], precise_dtype(values.dtype)
    if invalid is not None:
        sample = sample.to(precise).masked_fill(invalid[..., ::stride, ::stride], math.nan)
    ordered = sort_last_axis(sample.flatten(1)).to(precise)
    count = ordered.shape[1] - (ordered[:, :0] if invalid is None else ordered).isnan().sum(1)
    ranks = (count[:, None].double() - 1).relu() * constant(SHARES, count.double())
    below, above = (ordered.gather(1, rank.long()).double() for rank in (ranks.floor(), ranks.ceil()))
    quantiles = torch.lerp(below, above, ranks.frac())
    # Squares of bytes cannot overflow.
    centred = ordered.to(precise if values.dtype == torch.uint8 else torch.float64)
    low, high = robust_range(*quantiles.split(1, 1))
    centred = centred.clamp(low.to(centred), high.to(centred)) - quantiles[:, 2:3].to(centred)
    variance = (centred * centred).nansum(1) / count - (centred.nansum(1) / count) ** 2
    return torch.cat([variance.relu().sqrt()[:, None], low, high, quantiles[:, 1:-1]], 1)


def compute_statistics(values: Tensor, invalid: Tensor | None) -> list[PixelStatistics]:
    """For (B, C, H, W) values of a computable dtype, whose valid ones are finite. A picture with none gets zeros."""
    stride = math.ceil(math.sqrt(values[0].numel() / _MOST_SAMPLES))
    extremes = torch.stack([valid_extreme(values, invalid, greatest=each) for each in (False, True)], 1)
    extremes, parameters = to_host(extremes, _sample_statistics(values, invalid, stride))
    missed = parameters[:, 0].isnan().nonzero()[:, 0].tolist()
    if missed and invalid is not None and stride > 1:
        parameters[missed] = to_host(_sample_statistics(select_rows(values, missed), select_rows(invalid, missed), 1))[
            0
        ]
    rows = torch.cat([extremes, parameters], 1).where(~parameters[:, 1:2].isnan(), 0)
    return [PixelStatistics(*row) for row in rows.tolist()]

"""The few figures on a picture's values that its scale and its limits are chosen by."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors.constants import constant
from .._tensors.dtypes import precise_dtype, type_limits
from .._tensors.host import ascending, chosen, fetched

_MOST_SAMPLES = 2**16
_SHARES = (0.001, 0.01, 0.5, 0.9, 0.99, 0.999)


class Summary(NamedTuple):
    """Of the trusted values. The first two are exact, and the rest are from an even sample."""

    lowest: float
    peak: float
    deviation: float
    darkest_thousandth: float
    darkest_hundredth: float
    median: float
    brightest_tenth: float
    brightest_hundredth: float
    brightest_thousandth: float


def trusted_extreme(values: Tensor, untrusted: Tensor | None, *, greatest: bool) -> Tensor:
    """(B,), for `comparable` (B, C, H, W) values."""
    reduce = torch.amax if greatest else torch.amin
    if untrusted is not None:
        values = reduce(values, 1, keepdim=True) if untrusted.shape[1] == 1 else values
        if values.dtype == torch.uint8:  # Arithmetic is several times quicker than a mask.
            marks = untrusted.view(torch.uint8)
            values = values & (marks - 1) if greatest else values | (marks * 255)
        else:
            values = values.masked_fill(untrusted, type_limits(values.dtype)[not greatest])
    return reduce(values, (1, 2, 3))


def _sampled(values: Tensor, untrusted: Tensor | None, stride: int) -> Tensor:
    """(B, 1 + shares): the deviation and the quantiles, or NaN if the sample meets no trusted value."""
    sample, precise = values[..., ::stride, ::stride], precise_dtype(values.dtype)
    if untrusted is not None:
        sample = sample.to(precise).masked_fill(untrusted[..., ::stride, ::stride], math.nan)
    ordered = ascending(sample.flatten(1)).to(precise)
    count = ordered.shape[1] - (ordered[:, :0] if untrusted is None else ordered).isnan().sum(1)
    ranks = (count[:, None].double() - 1).relu() * constant(_SHARES, count.double())
    below, above = (ordered.gather(1, rank.long()).double() for rank in (ranks.floor(), ranks.ceil()))
    quantiles = torch.lerp(below, above, ranks.frac())
    # Squares of bytes cannot overflow.
    centred = ordered.to(precise if values.dtype == torch.uint8 else torch.float64)
    centred = centred - quantiles[:, 2:3].to(centred)
    variance = (centred * centred).nansum(1) / count - (centred.nansum(1) / count) ** 2
    return torch.cat([variance.relu().sqrt()[:, None], quantiles], 1)


def summarise(values: Tensor, untrusted: Tensor | None) -> list[Summary]:
    """For `comparable` (B, C, H, W) values, whose trusted ones are finite. A picture with none gets zeros."""
    stride = math.ceil(math.sqrt(values[0].numel() / _MOST_SAMPLES))
    extremes = torch.stack([trusted_extreme(values, untrusted, greatest=each) for each in (False, True)], 1)
    extremes, figures = fetched(extremes, _sampled(values, untrusted, stride))
    missed = figures[:, 0].isnan().nonzero()[:, 0].tolist()
    if missed and untrusted is not None and stride > 1:
        figures[missed] = fetched(_sampled(chosen(values, missed), chosen(untrusted, missed), 1))[0]
    rows = torch.cat([extremes, figures], 1).where(~figures[:, 1:2].isnan(), 0)
    return [Summary(*row) for row in rows.tolist()]

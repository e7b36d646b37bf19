"""Where the noise grows with the signal over a wide range, a square root or a logarithm makes it nearly even."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._tensors.constants import constant
from ..._tensors.host import to_host
from .blocks import BLOCK, sample_blocks

_CELL, _BLOCKS = 4, 144
# The origins that are tried lie these shares of the range below the darkest level.
_DEPTHS = tuple(10 ** (-step / 3) for step in range(18))
# A curve must take this much from the mean deviation of the log of the fine detail. From the validation pictures.
_LEAST_GAIN = 0.2
# A logarithm must beat a square root by this much, since it does more harm where it is wrong.
_LOGARITHM_HANDICAP = 0.2


class Stabiliser(NamedTuple):
    """For σ ∝ (value − origin) ** power, with a power of ½ or 1. It is a straight line below origin + knee."""

    power: float
    origin: float
    knee: float

    def light(self, values: Tensor) -> Tensor:
        """Named as in `ToneCurve`: to the values that are solved."""
        x = (values - self.origin) / self.knee
        curved = x.clamp_min(1).log() if self.power == 1 else 2 * (x.clamp_min(1).sqrt() - 1)
        return curved + (x - 1).clamp_max(0)

    def stored(self, values: Tensor) -> Tensor:
        curved = values.relu().exp() if self.power == 1 else (values.relu() / 2 + 1).square()
        return self.origin + self.knee * (curved + values.clamp_max(0))

    def measure_bias(self, values: Tensor, variance: Tensor) -> Tensor:
        """How far the mean of stabilised values with this variance lies below the stabilised mean."""
        bend = 1 if self.power == 1 else 1 / (values.relu() + 2)
        # Near the knee, only a part of the noise meets the curve.
        bias = bend * variance / 2 * torch.special.ndtr(values * (variance + 1e-20).rsqrt())
        return bias.log1p()  # That matches speckle down to a single look.


def choose_stabilisers(images: Tensor, invalid: Tensor | None) -> list[Stabiliser | None]:
    """For (B, C, H, W) pictures: the curve under which the finest detail is most even, if that gains enough."""
    if min(images.shape[2:]) < BLOCK:
        return [None] * len(images)
    sample = sample_blocks(images, invalid, together=True, most=_BLOCKS, without_far_values=False)
    blocks, gaps = sample.values.flatten(1, 2), sample.invalid.flatten(1, 2).float()
    means = F.avg_pool2d(blocks, _CELL)
    # Each cell takes its level from the one beside it, or a lone photon would raise level and detail together.
    levels = means.unflatten(3, (-1, 2)).flip(4).flatten(1)
    detail = F.avg_pool2d(blocks.diff(2, 2).diff(2, 3).square(), _CELL - 2, _CELL).flatten(1)
    valid = F.avg_pool2d(gaps, _CELL).flatten(1) == 0
    usable = valid & (detail > 0)  # Flat cells are clipped or empty.
    darkest, brightest = levels.where(valid, torch.nan).nanquantile(constant((0.01, 0.99), levels), 1)[..., None]
    depths = (brightest - darkest) * constant(_DEPTHS, levels)
    heights = ((levels - darkest).relu()[:, None] + depths[..., None]).log()
    predicted = torch.cat([torch.zeros_like(heights[:, :1]), heights / 2, heights], 1)
    misfits = (detail.log()[:, None] / 2 - predicted).where(usable[:, None], torch.nan)
    spreads = (misfits - misfits.nanmean(2, keepdim=True)).abs().nanmean(2)
    # Hardly any pixels may lie below the origin, where the curve does not hold.
    lowest = blocks[..., ::_CELL].flatten(1).quantile(0.01, 1, keepdim=True)
    spreads[:, 1:].masked_fill_((depths < darkest - lowest).repeat(1, 2), torch.nan)
    spreads[:, 1 + len(_DEPTHS) :] += _LOGARITHM_HANDICAP
    gains, best = (spreads[:, :1] - spreads[:, 1:]).nan_to_num().max(1, keepdim=True)
    depth, offset, unit = depths.gather(1, best % len(_DEPTHS)), sample.offset[:, 0], sample.unit[:, 0]
    rows = torch.cat(to_host(gains, best, offset + unit * (darkest - depth), unit * depth / 2), 1).tolist()
    return [
        Stabiliser(0.5 if index < len(_DEPTHS) else 1, origin, knee) if gain > _LEAST_GAIN else None
        for gain, index, origin, knee in rows
    ]

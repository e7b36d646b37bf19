"""Clipping cuts off one side of the noise, so the mean that a denoiser finds there is not the scene's value."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._physics.noise import interpolate
from ..._tensors.host import count_true, to_device

# The bias is measured at this many levels of each channel. They crowd towards both ends, where clipping happens.
_LEVELS = 9


class ClippingBias(NamedTuple):
    """(C, K) each, on the host: how far the mean of a channel's noisy values lies above the scene, at these levels."""

    levels: Tensor
    biases: Tensor

    def rescale(self, offset: float, unit: float) -> "ClippingBias":
        """That of (picture − offset) / unit."""
        return ClippingBias((self.levels - offset) / unit, self.biases / unit)

    def evaluate(self, picture: Tensor) -> Tensor:
        """At each value of a denoised (C, H, W) picture."""
        return interpolate(picture, *(to_device(table, picture.device, picture.dtype)[:, None, None] for table in self))


class ClippingEvidence(NamedTuple):
    """What a first solve removed at K levels of each channel. All but the features are (B, C, K)."""

    features: Tensor
    levels: Tensor
    deviations: Tensor
    shares: Tensor
    """Of the pixels."""


def weigh_by_level(smoothed: Tensor, invalid: Tensor) -> tuple[Tensor, Tensor]:
    """The (B, C, K) levels of a solved sample, and how far each pixel belongs to each, as (B, C, K, pixels)."""
    values, steps = smoothed.flatten(2), torch.linspace(0, torch.pi, _LEVELS, device=smoothed.device)
    darkest, brightest = values.aminmax(dim=2, keepdim=True)
    span = (brightest - darkest).clamp_min(1e-6)
    angles = (1 - 2 * (values - darkest) / span).clamp(-1, 1).acos()
    weights = (angles[:, :, None] - steps[:, None]).abs_().div_(-steps[1]).add_(1).relu_()
    return darkest + span * (1 - steps.cos()) / 2, weights.mul_(~invalid.flatten(2)[:, :, None])


def _find_extremes(values: Tensor) -> tuple[Tensor, Tensor]:
    """Those that equal their picture's least value, and those that equal its greatest."""
    return values == values.amin((1, 2, 3), keepdim=True), values == values.amax((1, 2, 3), keepdim=True)


def measure_clipped_share(values: Tensor) -> Tensor:
    """(B,): of the values at either extreme."""
    return count_true(torch.logical_or(*_find_extremes(values))) / values[0].numel()


def describe_clipping(values: Tensor, smoothed: Tensor, invalid: Tensor) -> ClippingEvidence:
    (levels, weights), removed = weigh_by_level(smoothed, invalid), values - smoothed
    moments = [removed, removed.square(), removed**3, removed.abs(), removed.sign(), *_find_extremes(values)]
    counts = weights.sum(3)
    means = weights @ torch.stack([each.flatten(2).to(weights) for each in moments], 3) / (counts[..., None] + 1e-3)
    mean, square, cube, size, sign, at_least, at_greatest = means.unbind(3)
    shares, deviations = counts / counts.sum(2, keepdim=True).clamp_min(1), square.sqrt() + 1e-6
    below, above = levels - values.amin((1, 2, 3))[:, None, None], values.amax((1, 2, 3))[:, None, None] - levels
    features = [
        3 * mean / deviations,
        (cube / deviations**3).asinh(),
        5 * size / deviations - 4,
        5 * sign,
        3 * at_least.sqrt(),
        3 * at_greatest.sqrt(),
        (deviations / (shares * deviations).sum(2, keepdim=True).clamp_min(1e-6)).log().clamp_min(-3),
        *((room.relu() / deviations).clamp_max(50).log1p() - 1 for room in (below, above)),
        counts.log1p() / 3 - 2,
        torch.full_like(counts, values.shape[1] == 3),
    ]
    return ClippingEvidence(torch.stack(features, 3), levels, deviations, shares)

"""Improves several kernels at once. Each sees the picture flipped another way, so each takes a path of its own."""

from typing import NamedTuple

import torch
from torch import Tensor

from .fitted import fitted_networks
from .turns import first_estimate, turned
from .views import Level, joined, view_of

_FLIPS = ((), (-2, -1), (-1,), (-2,))


class Candidate(NamedTuple):
    """A kernel, and what the critic's `Review` says of it."""

    kernel: Tensor
    harm: float
    misfit: float


def _flipped(level: Level, axes: tuple[int, ...]) -> Level:
    planes, trust, clipped = (x.flip(axes) for x in (level.planes, level.trust, level.clipped))
    return level._replace(planes=planes, trust=trust, clipped=clipped)


def improved(level: Level, kernels: Tensor, turns: int, first_flip: int = 0) -> list[Candidate]:
    """`kernels` is (B, n, n)."""
    network, critic = fitted_networks(kernels.device)
    flips = [_FLIPS[(first_flip + index) % len(_FLIPS)] for index in range(len(kernels))]

    def each_flipped(kernels: Tensor) -> list[Tensor]:
        return [kernel.flip(axes) for kernel, axes in zip(kernels, flips, strict=True)]

    view = joined([view_of(_flipped(level, axes), kernels.shape[1]) for axes in flips])
    estimate = first_estimate(view, torch.stack(each_flipped(kernels)))
    for left in reversed(range(turns)):
        estimate = turned(network, view, estimate, with_evidence=not left)
    reviews = torch.stack(critic(estimate.evidence), 1).tolist()
    return [Candidate(kernel, *review) for kernel, review in zip(each_flipped(estimate.kernel), reviews, strict=True)]

"""Improves several kernels at once. Each sees the picture flipped another way, so each takes a path of its own."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...._networks.shipped import load_kernel_networks
from ..pyramid import Level, concatenate_levels, pad_level
from .alternation import alternate_once, first_state

_FLIPS = ((), (-2, -1), (-1,), (-2,))
# For windows of up to this many of the picture's pixels, weights that were not also trained on wide blurs do better.
_NARROW = 64


class Candidate(NamedTuple):
    """A kernel and its `PredictedErrors`."""

    kernel: Tensor
    predicted_log_error: float
    misfit: float


def refine_candidates(level: Level, kernels: Tensor, alternations: int, first_flip: int = 0) -> list[Candidate]:
    """`kernels` is (B, n, n)."""
    network, error_predictor = load_kernel_networks(kernels.device, level.factor * kernels.shape[1] <= _NARROW)
    flips = [_FLIPS[(first_flip + index) % len(_FLIPS)] for index in range(len(kernels))]

    def each_flipped(kernels: Tensor) -> list[Tensor]:
        return [kernel.flip(axes) for kernel, axes in zip(kernels, flips, strict=True)]

    padded = concatenate_levels(
        [pad_level(level.map_planes(partial(torch.flip, dims=axes)), kernels.shape[1]) for axes in flips]
    )
    estimate = first_state(padded, torch.stack(each_flipped(kernels)))
    for left in reversed(range(alternations)):
        estimate = alternate_once(network, padded, estimate, with_summary=not left)
    predictions = torch.stack(error_predictor(estimate.summary), 1).tolist()
    return [
        Candidate(kernel, *prediction)
        for kernel, prediction in zip(each_flipped(estimate.kernel), predictions, strict=True)
    ]

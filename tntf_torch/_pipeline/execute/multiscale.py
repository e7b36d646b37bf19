"""Under a wide kernel the low frequencies are solved at half the resolution, and the rest if the kernel passes it."""

from collections.abc import Callable, Sequence

import torch.nn.functional as F
from torch import Tensor

from ..._estimation.noise.algebra import whiten_noise
from ..._physics.models.convolutional import ConvolutionModel
from ..._physics.smoothing import gaussian_smooth
from ..._physics.steps.first_guess import fill_gaps
from .pieces import PieceBatch

# Halving a picture halves its noise, but not the error of its kernel.
_NOISE_LEFT = 0.6
# What is finer than about this many pixels comes from the full resolution.
_CROSSOVER = 2.5


def _halve_batch(batch: PieceBatch) -> PieceBatch:
    assert isinstance(batch.model, ConvolutionModel)
    z = batch.z if batch.valid is None else fill_gaps(batch.z, batch.valid)
    z = F.pad(z, (0, z.shape[3] % 2, 0, z.shape[2] % 2), "replicate")
    z = F.interpolate(z, scale_factor=0.5, mode="bicubic", antialias=True)
    valid, by_place = (None if x is None else F.avg_pool2d(x, 2, ceil_mode=True) for x in (batch.valid, batch.by_place))
    valid = None if valid is None else (valid > 0.5).to(z)
    return PieceBatch(batch.jobs, batch.model.halve(), whiten_noise(batch.noise, _NOISE_LEFT), z, valid, by_place)


def solve_in_levels(solve: Callable[[PieceBatch], Tensor], batch: PieceBatch, levels: Sequence[bool]) -> Tensor:
    """`levels` are from `plan_levels`."""
    if not levels or min(batch.z.shape[2:]) < 2:
        return solve(batch)
    coarse = solve_in_levels(solve, _halve_batch(batch), levels[1:])
    coarse = F.interpolate(coarse, scale_factor=2, mode="bicubic")[..., : batch.z.shape[2], : batch.z.shape[3]]
    if not levels[0]:
        return coarse
    fine = solve(batch)
    return fine + gaussian_smooth(coarse - fine, _CROSSOVER)

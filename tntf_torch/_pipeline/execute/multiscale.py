"""Solves the low frequencies of a picture at a lower resolution, where the network sees further."""

from collections.abc import Callable, Sequence

import torch.nn.functional as F
from torch import Tensor

from ..._estimation.noise.algebra import amplify_noise, halve_noise
from ..._physics.models.convolutional import ConvolutionModel
from ..._physics.smoothing import gaussian_smooth
from .pieces import PieceBatch

# The reduced picture is solved as if its noise were this much stronger, since its model is not quite exact.
_CAUTION = 1.1
# What is finer than about this many reduced pixels comes from the full resolution.
_CROSSOVER = 1.0


def _halve(x: Tensor) -> Tensor:
    """A plain mean keeps white noise white. The network would take smoother noise for the scene."""
    return F.avg_pool2d(x, 2, ceil_mode=True)


def _enlarge(x: Tensor, like: Tensor) -> Tensor:
    return F.interpolate(x, scale_factor=2, mode="bicubic")[..., : like.shape[2], : like.shape[3]]


def _halve_batch(batch: PieceBatch) -> PieceBatch:
    assert isinstance(batch.model, ConvolutionModel)
    if batch.valid is None:
        z, valid = _halve(batch.z), None
    else:
        shares = _halve(batch.valid)
        z, valid = _halve(batch.z * batch.valid) / shares.clamp_min(0.25), (shares > 0).to(batch.z)
    by_place = None if batch.by_place is None else _halve(batch.by_place)
    noise = amplify_noise(halve_noise(batch.noise), _CAUTION)
    return PieceBatch(batch.jobs, batch.model.halve(), noise, z, valid, by_place)


def solve_coarse_to_fine(solve: Callable[[PieceBatch], Tensor], batch: PieceBatch, pyramid: Sequence[bool]) -> Tensor:
    """`pyramid` is from `plan_pyramid`."""
    if not pyramid or min(batch.z.shape[2:]) < 2:
        return solve(batch)
    coarse = solve_coarse_to_fine(solve, _halve_batch(batch), pyramid[1:])
    if not pyramid[0]:
        return _enlarge(coarse, batch.z)
    fine = solve(batch)
    return fine + _enlarge(gaussian_smooth(coarse - _halve(fine), _CROSSOVER), fine)

"""Checks each result against its input, and says how large its error is likely to be at each place."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._estimation.noise.model import NoiseModel
from ..._physics.smoothing import gaussian_smooth

_CELL = 4
# Noise explains up to this many times its variance in a cell. Correlated noise has few independent values there.
_MOST_REMOVED = 4
# The squared error is  variance × (base + share × activity / (activity + knee × variance)) + lost × activity,  where
# the activity is the result's local squared gradient. The rows are without and with a blur.
_ERROR_TERMS = ((0.008, 0.31, 0.16, 0.015), (0.002, 0.15, 0.094, 0.06))
# Undoing a blur raises the variance by this power of ‖k‖². All these are from the validation pictures.
_AMPLIFICATION, _ACTIVITY_WIDTH = -0.64, 1.0


def _to_cells(x: Tensor) -> Tensor:
    return F.avg_pool2d(x, (min(_CELL, x.shape[2]), min(_CELL, x.shape[3])), ceil_mode=True)


def _from_cells(x: Tensor, like: Tensor) -> Tensor:
    return x.repeat_interleave(_CELL, 2).repeat_interleave(_CELL, 3)[..., : like.shape[2], : like.shape[3]]


def measure_variance(u: Tensor, noise: NoiseModel, by_place: Tensor | None) -> Tensor:
    """That of the noise in each cell, as a mean over the channels."""
    variance = noise.variance(_to_cells(u).mean(1, keepdim=True)).mean(1, keepdim=True)
    return variance if by_place is None else variance * _to_cells(by_place)


def limit_removal(z: Tensor, u: Tensor, variance: Tensor, valid: Tensor | None) -> tuple[Tensor, Tensor]:
    """For denoising: where more was removed than the noise explains, the excess is put back.

    Also gives the (B,) number of pixels at which that was done, each counted by the share put back.
    """
    removed = z - u if valid is None else (z - u) * valid
    excess = _to_cells(removed.square()).mean(1, keepdim=True) / (_MOST_REMOVED * variance + 1e-20)
    returned = 1 - excess.clamp_min(1).rsqrt()
    return torch.addcmul(u, removed, _from_cells(returned, u)), _CELL**2 * returned.sum((1, 2, 3))


def estimate_removed_variance(z: Tensor, u: Tensor, variance: Tensor) -> Tensor:
    """The noise's variance, but less where less was removed, as from a bright star."""
    return (2 * gaussian_smooth((z - u).square(), _CELL / 2)).minimum(_from_cells(variance, u))


def _measure_activity(u: Tensor) -> Tensor:
    down, across = F.pad(u.diff(dim=2), (0, 0, 1, 1)).square(), F.pad(u.diff(dim=3), (1, 1)).square()
    squares = (down[:, :, 1:] + down[:, :, :-1] + across[..., 1:] + across[..., :-1]).mean(1, keepdim=True) / 2
    return gaussian_smooth(squares, _ACTIVITY_WIDTH)


def expect_error(u: Tensor, variance: Tensor, kernel: Tensor | None) -> Tensor:
    """(B, 1, H, W): the root-mean-square error. Noise stays, and detail is lost, where the result is busy."""
    (base, share, knee, lost), activity = _ERROR_TERMS[kernel is not None], _measure_activity(u)
    variance = _from_cells(variance, u)
    if kernel is not None:
        variance = variance * kernel.square().sum((2, 3), keepdim=True).mean(1, keepdim=True).to(u) ** _AMPLIFICATION
    return (variance * (base + share * activity / (activity + knee * variance + 1e-20)) + lost * activity).sqrt()

"""Where the solver starts if the data has gaps. Its adaptive weights would keep any holes."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from .blur import blur
from .data import Iterative
from .operators import image_mean

_FILL_REACH = 12
# Small, yet enough to join up the gaps within the steps that `smooth_solution` takes.
_SMOOTHING = 0.015


def fill_gaps(z: Tensor, trust: Tensor, *, exact: bool = True) -> Tensor:
    """Replace pixels of little trust by an inverse-distance mean of the others, or far from any by the mean.

    `exact` leaves the others just as they are, so that the result can stand in for the data.
    """
    offsets = torch.arange(-_FILL_REACH, _FILL_REACH + 1, dtype=z.dtype, device=z.device).square()
    kernel = (0.5 + offsets[:, None] + offsets).pow(-2)[None, None]
    trust = trust.expand(len(z), *trust.shape[1:])
    total, count = (blur(x, kernel, "reflect") + 1e-4 * x.mean((2, 3), keepdim=True) for x in (trust * z, trust))
    little = 0.01 * trust.mean((2, 3), keepdim=True)
    kept = (trust / (little + 1e-12)).clamp_max(1) if exact else trust / (trust + little + 1e-12)
    return torch.lerp(total / (count + 1e-12), z, kept)


def smooth_solution(normal: Callable[[Tensor], Tensor], target: Tensor) -> Tensor:
    """Least squares with a small penalty on the gradient, from KᵀK and Kᵀz, for ‖K‖ ≤ 1."""

    def penalised(u: Tensor) -> Tensor:
        bends = F.pad(u.diff(dim=-1), (1, 1)).diff(dim=-1) + F.pad(u.diff(dim=-2), (0, 0, 1, 1)).diff(dim=-2)
        return normal(u) - _SMOOTHING * bends

    one = target.new_ones(1, 1, 1, 1)
    # The best flat image is the place to start from. The Laplacian's norm is 8, and a long step nearly solves.
    u = image_mean(target) / image_mean(normal(torch.ones_like(target))).clamp_min(1e-4) + torch.zeros_like(target)
    for _ in range(2):
        u = Iterative(penalised, target, one + 8 * _SMOOTHING, degree=30).prox(u, 500 * one, None)[0]
    return u

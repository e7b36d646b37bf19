"""Where the solver starts if the data has gaps. Its adaptive weights would keep any holes."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._tensors.linear_maps import LinearMap, image_mean
from ..convolution import Convolution
from ..grid import Grid
from .chebyshev import solve_by_chebyshev

_FILL_REACH = 12
# Small, yet enough to join up the gaps within the steps that `solve_smoothly` takes.
_SMOOTHING = 0.015


def fill_gaps(z: Tensor, weights: Tensor, *, exact: bool = True) -> Tensor:
    """Replace pixels of little weight by an inverse-distance mean of the others, or far from any by the mean.

    `exact` leaves the others just as they are, so that the result can stand in for the data.
    """
    offsets = torch.arange(-_FILL_REACH, _FILL_REACH + 1, dtype=z.dtype, device=z.device).square()
    squares = z.new_full((1, 1), 0.5)
    for _ in z.shape[2:]:
        squares = squares[..., None] + offsets
    grid = Grid.around(z.shape[2:], squares, "reflect")
    convolution, weights = Convolution(squares.pow(-2), grid, reflect=True), weights.expand(len(z), *weights.shape[1:])
    total, count = (
        convolution.forward(grid.embed(x)) + 1e-4 * x.mean(grid.axes, keepdim=True) for x in (weights * z, weights)
    )
    little = 0.01 * weights.mean(grid.axes, keepdim=True)
    kept = (weights / (little + 1e-12)).clamp_max(1) if exact else weights / (weights + little + 1e-12)
    return torch.lerp(total / (count + 1e-12), z, kept)


def solve_smoothly(normal: LinearMap, target: Tensor, grid: Grid, grey: Tensor) -> Tensor:
    """Least squares with a small penalty on the gradient, from KᵀK and Kᵀz, for ‖K‖ ≤ 1. `grey` is a flat image."""

    def apply_penalised(u: Tensor) -> Tensor:
        bends = [F.pad(u.diff(dim=axis), (*(0, 0) * (-axis - 1), 1, 1)).diff(dim=axis) for axis in grid.axes]
        return normal(u) - _SMOOTHING * sum(bends[1:], bends[0])

    # The best grey is the place to start from, since colours that K cannot see will stay as they are.
    u = grey * (image_mean(grey * target) / image_mean(grey * normal(grey)).clamp_min(1e-4))
    # The Laplacian's norm is 4 for each axis, and a long proximal step nearly solves.
    step, bound = target.new_full((), 500), 1 + 4 * len(grid.axes) * _SMOOTHING
    for _ in range(2):
        u = u + solve_by_chebyshev(apply_penalised, step * (target - apply_penalised(u)), step, step * bound / 2, 30)
    return u

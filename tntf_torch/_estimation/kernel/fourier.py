"""Gradients and kernels on a periodic grid."""

import math

import torch
from torch import Tensor

from ..._physics.grid import Grid


def gradient(x: Tensor) -> Tensor:
    """(..., 2, H, W): the steps down and across."""
    return torch.stack([x.roll(-1, -2) - x, x.roll(-1, -1) - x], -3)


def gradient_adjoint(steps: Tensor) -> Tensor:
    down, across = steps.unbind(-3)
    return down.roll(1, -2) - down + across.roll(1, -1) - across


def angular_frequencies(grid: Grid, like: Tensor) -> list[Tensor]:
    """Down and across, in radians a pixel."""
    return [2 * math.pi * each.float() for each in grid.frequencies(like)]


def gradient_power(grid: Grid, like: Tensor) -> Tensor:
    """The power of `gradient` at each frequency."""
    down, across = angular_frequencies(grid, like)
    return 4 - 2 * down.cos()[:, None] - 2 * across.cos()


def central_taps(spectrum: Tensor, grid: Grid, side: int) -> Tensor:
    """The inverse of `Grid.transfer_function`, cut to a square."""
    offsets = torch.arange(side, device=spectrum.device) - side // 2
    return grid.ifft(spectrum).index_select(-2, offsets % grid.shape[0]).index_select(-1, offsets % grid.shape[1])

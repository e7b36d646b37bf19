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


def shift_transfers(shift: Tensor, side: int) -> Tensor:
    """The transfer functions of (B, 2) shifts, on a square grid."""
    down, across = angular_frequencies(Grid.periodic((side, side)), shift)
    return (-1j * (shift[:, 0, None, None] * down[:, None] + shift[:, 1, None, None] * across)).exp()


@torch.no_grad()
def find_peak_shifts(agreement: Tensor) -> Tensor:
    """(B, 2): the peak of a cross-correlation with this spectrum, since a kernel has no true centre."""
    side = agreement.shape[1]
    peak = Grid.periodic((side, side)).ifft(agreement).flatten(1).argmax(1)
    shift = ((torch.stack([peak // side, peak % side], 1) + side // 2) % side - side // 2).float()
    down, across = angular_frequencies(Grid.periodic((side, side)), shift)
    axes = torch.stack(torch.meshgrid(down, across, indexing="ij"), 2).flatten(0, 1)
    for _ in range(3):
        turned_back = (agreement * shift_transfers(-shift, side)).flatten(1)
        curvature = axes.T * turned_back.abs()[:, None] @ axes + 1e-9 * torch.eye(2, device=shift.device)
        shift -= torch.linalg.solve_ex(curvature, turned_back.imag @ axes).result.clamp(-0.5, 0.5)
    return shift

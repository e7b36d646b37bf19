"""The kernel that blurs given edges into the picture's, by least squares."""

import math

import torch
from torch import Tensor

from ..._physics.grid import Grid, fast_size
from .fourier import central_taps

_DESCENTS = 12


def non_negative_fit(kernel: Tensor, curvature: Tensor, slope: Tensor, grid: Grid) -> Tensor:
    """Accelerated projected descent from `kernel`, where the slope was taken. The sum is left free."""
    window = kernel.shape[-1]
    small = Grid.periodic([fast_size(2 * window)] * 2)
    normal = small.transfer_function(central_taps(curvature + 0j, grid, 2 * window - 1)).real
    greatest = normal.amax((-2, -1), keepdim=True)
    normal = normal / greatest

    def apply_normal(taps: Tensor) -> Tensor:
        return small.ifft(small.fft(taps) * normal)[..., :window, :window]

    target, ahead, pace = apply_normal(kernel) + central_taps(slope, grid, window) / greatest, kernel, 1.0
    for _ in range(_DESCENTS):
        following, next_pace = (ahead - apply_normal(ahead) + target).relu(), (1 + math.sqrt(1 + 4 * pace**2)) / 2
        ahead, kernel, pace = torch.lerp(kernel, following, 1 + (pace - 1) / next_pace), following, next_pace
    return kernel

"""The kernel that blurs given edges into the picture's, by least squares."""

import math

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from .._model.grid import fast_size
from .fourier import central_taps, transfer

_DESCENTS = 12


def non_negative_fit(kernel: Tensor, curvature: Tensor, slope: Tensor, grid: tuple[int, int]) -> Tensor:
    """Accelerated projected descent from `kernel`, where the slope was taken. The sum is left free."""
    window = kernel.shape[-1]
    small = fast_size(2 * window), fast_size(2 * window)
    normal = transfer(central_taps(curvature + 0j, grid, 2 * window - 1), small).real
    greatest = normal.amax((-2, -1), keepdim=True)
    normal = normal / greatest

    def pushed(taps: Tensor) -> Tensor:
        return irfft2(rfft2(taps, s=small) * normal, s=small)[..., :window, :window]

    target, ahead, pace = pushed(kernel) + central_taps(slope, grid, window) / greatest, kernel, 1.0
    for _ in range(_DESCENTS):
        following, next_pace = (ahead - pushed(ahead) + target).relu(), (1 + math.sqrt(1 + 4 * pace**2)) / 2
        ahead, kernel, pace = torch.lerp(kernel, following, 1 + (pace - 1) / next_pace), following, next_pace
    return kernel

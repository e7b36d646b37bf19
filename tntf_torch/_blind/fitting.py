"""The kernel that blurs given edges into the picture's, by least squares."""

import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.fft import irfft2, rfft2

from .._model.grid import fast_size
from .._model.smoothing import smoothed
from .fourier import central_taps, transfer

_DESCENTS = 16
# An island of taps is dropped if it has less than this share of the mass.
_SMALL_ISLAND = 0.04
_NEARBY, _SMOOTHING = 0.7, 0.4


def non_negative_fit(kernel: Tensor, curvature: Tensor, slope: Tensor, grid: tuple[int, int]) -> Tensor:
    """Accelerated projected descent from `kernel`, where the slope was taken. The sum is left free."""
    window = kernel.shape[-1]
    small = fast_size(2 * window), fast_size(2 * window)
    normal = transfer(central_taps(curvature + 0j, grid, 2 * window - 1), small).real
    greatest = normal.max()
    normal = normal / greatest

    def pushed(taps: Tensor) -> Tensor:
        return irfft2(rfft2(taps, s=small) * normal, s=small)[..., :window, :window]

    target, ahead, pace = pushed(kernel) + central_taps(slope, grid, window) / greatest, kernel, 1.0
    for _ in range(_DESCENTS):
        following, next_pace = (ahead - pushed(ahead) + target).relu(), (1 + math.sqrt(1 + 4 * pace**2)) / 2
        ahead, kernel, pace = torch.lerp(kernel, following, 1 + (pace - 1) / next_pace), following, next_pace
    return kernel


def _large_islands(taps: np.ndarray) -> np.ndarray:
    labels = ndimage.label(taps > 0, np.ones((3, 3)))[0]
    masses = np.bincount(labels.ravel(), taps.ravel())
    return (masses >= min(_SMALL_ISLAND * masses.sum(), masses.max()))[labels]


def pruned(fit: Tensor, faint: float) -> Tensor:
    """Of sum 1, a little smoother, and without what noise leaves: small islands, and taps below `faint` of the peak."""
    nearby = smoothed(fit, _NEARBY)
    nearby = nearby * (nearby > faint * nearby.max())
    islands = torch.from_numpy(_large_islands(nearby.cpu().numpy())).to(fit.device)
    kept = smoothed(fit * islands, _SMOOTHING) + 1e-12
    return kept / kept.sum()

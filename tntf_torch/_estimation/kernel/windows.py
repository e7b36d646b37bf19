"""Centring, resizing and trimming kernels. In the search, each lies in a square window with an odd side."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._physics.grid import Grid
from ..._physics.kernels.interpolation import cubic_weights
from ..._physics.smoothing import gaussian_smooth

_LEAST_WINDOW, _SOFTENING = 11, 0.7
# A kernel reaches as far as all but this share of its mass, and its window this much further.
_TAIL, _MARGIN = 0.01, 4


def _offsets(side: int, like: Tensor) -> Tensor:
    return torch.arange(side, device=like.device, dtype=like.dtype) - side // 2


def pad_to_square(kernel: Tensor) -> Tensor:
    """Any (h, w) kernel, in the smallest window about the same centre."""
    half = max(kernel.shape) // 2
    return F.pad(kernel, [pad for side in kernel.shape[::-1] for pad in (half - side // 2, half - (side - 1) // 2)])


def _profiles(kernel: Tensor) -> Tensor:
    return torch.stack([kernel.sum(1), kernel.sum(0)])


def centroid(kernel: Tensor) -> Tensor:
    """Down and across, from the window's centre."""
    return _profiles(kernel) @ _offsets(len(kernel), kernel)


def covariance(kernel: Tensor) -> Tensor:
    offsets = _offsets(len(kernel), kernel)
    places = torch.cartesian_prod(offsets, offsets).reshape(-1, 2) - centroid(kernel)
    return places.T @ (places * kernel.reshape(-1, 1))


def reach(kernel: Tensor) -> float:
    """How far it goes from its centroid."""
    distances, order = (_offsets(len(kernel), kernel) - centroid(kernel)[:, None]).abs().sort(descending=True)
    return float((distances * (_profiles(kernel).gather(1, order).cumsum(1) > _TAIL)).max())


def resample_kernel(kernel: Tensor, zoom: float, window: int, centre: Tensor) -> Tensor:
    """By cubic interpolation, about the place `centre`."""
    places = _offsets(window, kernel) / zoom + centre[:, None]
    gaps = (places[..., None] - _offsets(len(kernel), kernel)).abs() * min(zoom, 1)
    down, across = cubic_weights(gaps)
    taps = (down @ kernel @ across.T).clamp_min(1e-12)
    return taps / taps.sum()


def recentre_kernels(kernels: list[Tensor], zoom: float, largest: float) -> Tensor:
    """(B, n, n): each centred, with room to grow. At its own size a kernel moves by whole pixels, and stays sharp."""
    wanted = 2 * math.ceil(zoom * max(map(reach, kernels)) + _MARGIN) + 1
    window = (int(min(max(wanted, _LEAST_WINDOW), largest)) - 1) | 1
    centres = [centroid(kernel).round() if zoom == 1 else centroid(kernel) for kernel in kernels]
    return torch.stack([resample_kernel(k, zoom, window, centre) for k, centre in zip(kernels, centres, strict=True)])


def stack_kernels(kernels: list[Tensor]) -> Tensor:
    """(B, n, n), in the largest of their windows."""
    window = max(map(len, kernels))
    return torch.stack([F.pad(kernel, [(window - len(kernel)) // 2] * 4) for kernel in kernels])


def compare_kernels(kernels: list[Tensor]) -> Tensor:
    """(B, B): their correlations at the best shifts, up to 1. They are softened, since a shift may be half a pixel."""
    soft = gaussian_smooth(F.pad(stack_kernels(kernels), [_MARGIN] * 4), _SOFTENING)
    grid = Grid.periodic([2 * soft.shape[1]] * 2)
    spectra = grid.fft(soft / soft.norm(dim=(1, 2), keepdim=True))
    return torch.stack([grid.ifft(spectra * each.conj()).amax((1, 2)) for each in spectra])


def kernel_similarity(first: Tensor, second: Tensor) -> float:
    return float(compare_kernels([first, second])[0, 1])


def trim_kernels(kernels: Tensor) -> Tensor:
    """(..., n, n) kernels without the rows and columns that are empty in all, about the same centre."""
    used, middle = _profiles(kernels.flatten(0, -3).mean(0)) > 1e-6, kernels.shape[-1] // 2
    down, across = (int(each) for each in (used * _offsets(kernels.shape[-1], kernels).abs()).amax(1))
    kept = kernels[..., middle - down : middle + down + 1, middle - across : middle + across + 1]
    return kept / kept.sum((-2, -1), keepdim=True)


def first_guess(window: int, like: Tensor) -> Tensor:
    """A slight blur, which favours no direction."""
    bell = (-(_offsets(window, like) ** 2)).exp()
    return torch.outer(bell, bell) / bell.sum() ** 2

"""Gradients and kernels on a periodic grid."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor


def gradient(x: Tensor) -> Tensor:
    """(..., 2, H, W): the steps down and across."""
    return torch.stack([x.roll(-1, -2) - x, x.roll(-1, -1) - x], -3)


def gradient_adjoint(steps: Tensor) -> Tensor:
    down, across = steps.unbind(-3)
    return down.roll(1, -2) - down + across.roll(1, -1) - across


def frequencies(grid: tuple[int, int], like: Tensor) -> tuple[Tensor, Tensor]:
    """Down and across, in radians a pixel, as `rfft2` orders them."""
    down, across = torch.fft.fftfreq(grid[0], device=like.device), torch.fft.rfftfreq(grid[1], device=like.device)
    return 2 * math.pi * down.float(), 2 * math.pi * across.float()


def roughness(grid: tuple[int, int], like: Tensor) -> Tensor:
    """The power of `gradient` at each frequency."""
    down, across = frequencies(grid, like)
    return 4 - 2 * down.cos()[:, None] - 2 * across.cos()


def transfer(kernel: Tensor, grid: tuple[int, int]) -> Tensor:
    """Of (..., h, w) kernels that fit the grid."""
    height, width = kernel.shape[-2:]
    padded = F.pad(kernel, (0, grid[1] - width, 0, grid[0] - height))
    return torch.fft.rfft2(padded.roll((-(height // 2), -(width // 2)), (-2, -1)))


def central_taps(spectrum: Tensor, grid: tuple[int, int], side: int) -> Tensor:
    """The inverse of `transfer`, cut to a square."""
    whole = torch.fft.irfft2(spectrum, s=grid)
    offsets = torch.arange(side, device=whole.device) - side // 2
    return whole.index_select(-2, offsets % grid[0]).index_select(-1, offsets % grid[1])

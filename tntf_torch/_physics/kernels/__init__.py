"""Blur kernels of simple shapes: float64, centred, with sum 1."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

LARGEST_SIDE = 1025


def check_side(side: float) -> None:
    if side > LARGEST_SIDE:
        raise ValueError(f"it is {side:.0f} pixels across, and the limit is {LARGEST_SIDE}")


def box(width: int, height: int | None = None) -> Tensor:
    height = width if height is None else height
    return torch.full((height, width), 1 / (height * width), dtype=torch.float64)


def gaussian(deviation: float) -> Tensor:
    from kornia.filters import get_gaussian_kernel2d  # Slow to import.

    size = 2 * math.ceil(4 * deviation) + 1
    return get_gaussian_kernel2d((size, size), (deviation, deviation), dtype=torch.float64)[0]


def disk(radius: float) -> Tensor:
    """Each pixel holds the share of its area that the disk covers."""
    reach, samples = math.ceil(radius - 0.5), 64
    size = 2 * reach + 1
    across = (np.arange(size * samples) + 0.5) / samples - size / 2
    half_chord = np.sqrt(np.maximum(radius**2 - across**2, 1e-18))
    edges = np.arange(size + 1)[:, None] - size / 2
    # Column by column, to spare memory.
    area = np.stack(
        [np.diff(edges.clip(-chords, chords), axis=0).sum(1) for chords in half_chord.reshape(size, samples)]
    )
    return torch.from_numpy((area + area.T) / (2 * area.sum()))


def trace(path: np.ndarray) -> Tensor:
    """The kernel of a camera that spends equal time at each (row, column) offset of `path`."""
    reach = np.ceil(np.abs(path).max(0) - 1e-9).astype(int)
    down, across = (np.maximum(1 - np.abs(np.arange(-r, r + 1) - path[:, [axis]]), 0) for axis, r in enumerate(reach))
    kernel = np.einsum("ni,nj->ij", down, across)
    return torch.from_numpy(kernel / kernel.sum())


def motion(length: float, angle: float = 0.0) -> Tensor:
    """A straight streak `length` pixels long, at `angle` degrees anticlockwise from the horizontal."""
    along = np.linspace(-1, 1, math.ceil(length)) * max(length - 1, 0) / 2
    return trace(along[:, None] * [-math.sin(math.radians(angle)), math.cos(math.radians(angle))])


def stack_centred(kernels: list[Tensor]) -> Tensor:
    """As (B, 1, n, n), each about its own centre."""
    reach = max(max(kernel.shape) // 2 for kernel in kernels)
    margins = [[m for n in kernel.shape[::-1] for m in (reach - n // 2, reach - (n - 1) // 2)] for kernel in kernels]
    return torch.stack([F.pad(kernel, margin) for kernel, margin in zip(kernels, margins, strict=True)])[:, None]

"""Samples a volume, and finds the voxels that are no measurements: padding and hot pixels."""

import math
from collections.abc import Callable, Sequence
from itertools import product

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..._estimation.volumes.statistics import VolumeStatistics, measure_volume
from .tiles import Box

ReadBox = Callable[[Box], Tensor]
"""Gives (D, H, W) floats, with NaN at the voxels that the caller marks as invalid."""
_WHOLE_VOXELS, _BLOCK, _BLOCKS = 2**21, (8, 48, 48), (3, 6, 6)
# Padding lies this many deviations of the noise below the rest, and a hot pixel this many above what its kernel allows.
_PADDING_GAP, _HOT = 4, 6
# Padding takes at least this share of the voxels, in runs that are at least this long on average.
_LEAST_PADDING, _LEAST_RUN = 0.005, 5


def _sample_blocks(read: ReadBox, shape: Sequence[int]) -> Tensor:
    """(N, 1, D, H, W): the whole of a small volume."""
    if math.prod(shape) <= _WHOLE_VOXELS:
        return read(tuple(slice(0, size) for size in shape))[None, None]
    axes = [
        [
            slice(start, start + min(side, size))
            for start in np.unique(np.linspace(0, max(size - side, 0), count).astype(int)).tolist()
        ]
        for size, side, count in zip(shape, _BLOCK, _BLOCKS, strict=True)
    ]
    return torch.stack([read(box) for box in product(*axes)])[:, None]


def measure_sample(read: ReadBox, shape: Sequence[int]) -> tuple[VolumeStatistics | None, float | None]:
    """Also gives the value that it is padded with, as a deskewed or stitched volume may be."""
    blocks = _sample_blocks(read, shape)
    lowest = blocks.nan_to_num(math.inf, math.inf, math.inf).min()
    is_lowest, padding = blocks == lowest, None
    # With few photons the zeros are data, but they are scattered.
    if is_lowest.sum() > _LEAST_PADDING * blocks.numel() and _lie_together(is_lowest):
        rest = measure_volume(blocks.masked_fill(is_lowest, math.nan), without_far_values=True)
        if rest is not None and rest.dark - lowest > _PADDING_GAP * rest.dark_variance**0.5:
            blocks, padding = blocks.masked_fill(is_lowest, math.nan), float(lowest)
    return measure_volume(blocks, without_far_values=True, may_invert=True), padding


def _lie_together(marks: Tensor) -> bool:
    return bool(_LEAST_RUN * (marks[..., 1:] != marks[..., :-1]).sum() < min(marks.sum(), (~marks).sum()))


def find_hot_voxels(z: Tensor, kernel: Tensor, statistics: VolumeStatistics) -> Tensor:
    """Those that outshine their neighbours in the plane by more than even a point of light could."""

    def average_neighbours(x: Tensor) -> Tensor:
        padded = F.pad(x, (1, 1, 1, 1, 0, 0), "replicate")
        return (padded[..., :-2, 1:-1] + padded[..., 2:, 1:-1] + padded[..., 1:-1, :-2] + padded[..., 1:-1, 2:]) / 4

    peak = kernel.flatten().argmax()
    share = average_neighbours(F.pad(kernel, (1, 1, 1, 1)))[..., 1:-1, 1:-1].flatten()[peak] / kernel.max()
    return share / 2 * (z - _HOT * statistics.measure_variance(z).sqrt()) > average_neighbours(z).relu()

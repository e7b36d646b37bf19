"""The parts of a large picture that tell the most about its blur."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..pyramid import Level

_LEAST_SIDE, _WINDOWS_A_SIDE = 256, 5
_CELL = 32


def _edge_strength(level: Level) -> Tensor:
    """For each cell, the power of the valid steps down, and of those across."""
    plane, usable = (F.avg_pool2d(x, 2) for x in (level.planes, level.valid * (1 - level.clipped)))
    down, across = plane.diff(dim=1)[:, :, :-1], plane.diff(dim=2)[:, :-1]
    steps = torch.cat([down, across]) * usable[:, :-1, :-1] * usable[:, 1:, 1:]
    return F.avg_pool2d(F.pad(steps.square(), (0, 1, 0, 1)), _CELL // 2)


def _cut(level: Level, corners: list[tuple[int, int]], height: int, width: int) -> Level:
    """One picture, as its patches with these top left corners."""
    planes, valid, clipped = (
        torch.cat([x[..., top : top + height, left : left + width] for top, left in corners])
        for x in (level.planes, level.valid, level.clipped)
    )
    return level._replace(planes=planes, valid=valid, clipped=clipped)


def select_informative_patches(level: Level, window: int, pixels: int) -> Level:
    """About this many pixels of a picture, in patches with strong edges both ways, that suit a kernel's `window`."""
    side = max(_LEAST_SIDE, _WINDOWS_A_SIDE * window)
    if level.planes.numel() <= 1.25 * max(pixels, side**2) or min(level.planes.shape[1:]) < _CELL:
        return level
    rows, columns = (max(min(side, size) // _CELL, 1) for size in level.planes.shape[1:])
    # The root keeps one bright edge from outweighing a patch full of detail.
    scores = F.avg_pool2d(_edge_strength(level).sqrt(), (rows, columns), 1).prod(0)
    corners: list[tuple[int, int]] = []
    while len(corners) < max(pixels // (rows * columns * _CELL**2), 1) and scores.max() >= 0:
        row, column = divmod(int(scores.argmax()), scores.shape[1])
        corners.append((row * _CELL, column * _CELL))
        scores[
            max(row - rows + 2, 0) : row + max(rows - 1, 1), max(column - columns + 2, 0) : column + max(columns - 1, 1)
        ] = -1
    return _cut(level, corners, rows * _CELL, columns * _CELL)

"""The parts of a large picture that tell the most about its blur."""

from itertools import product
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..pyramid import Level

_LEAST_SIDE, _WINDOWS_A_SIDE = 256, 5
_CELL = 32


class Patches(NamedTuple):
    level: Level
    places: list[tuple[float, float]]
    """Their centres, from 0 to 1 down and across the picture."""


def _edge_strength(level: Level) -> Tensor:
    """For each cell, the power of the valid steps down, and of those across."""
    plane, usable = (F.avg_pool2d(x, 2) for x in (level.planes, level.valid * (1 - level.clipped)))
    down, across = plane.diff(dim=1)[:, :, :-1], plane.diff(dim=2)[:, :-1]
    steps = torch.cat([down, across]) * usable[:, :-1, :-1] * usable[:, 1:, 1:]
    return F.avg_pool2d(F.pad(steps.square(), (0, 1, 0, 1)), _CELL // 2)


def _score_patches(level: Level, side: int) -> tuple[Tensor, int, int]:
    """On the host, for each top left cell. Also gives a patch's rows and columns of cells."""
    rows, columns = (max(min(side, size) // _CELL, 1) for size in level.planes.shape[1:])
    # The root keeps one bright edge from outweighing a patch full of detail.
    return F.avg_pool2d(_edge_strength(level).sqrt(), (rows, columns), 1).prod(0).cpu(), rows, columns


def _cut(level: Level, corners: list[tuple[int, int]], rows: int, columns: int) -> Level:
    """One picture, as its patches with these top left corners. All is in cells."""
    boxes = [(slice(_CELL * y, _CELL * (y + rows)), slice(_CELL * x, _CELL * (x + columns))) for y, x in corners]
    return level.map_planes(lambda planes: torch.cat([planes[:, *box] for box in boxes]))


def select_informative_patches(level: Level, window: int, pixels: int) -> Level:
    """About this many pixels of a picture, in patches with strong edges both ways, that suit a kernel's `window`."""
    side = max(_LEAST_SIDE, _WINDOWS_A_SIDE * window)
    if level.planes.numel() <= 1.25 * max(pixels, side**2) or min(level.planes.shape[1:]) < _CELL:
        return level
    (scores, rows, columns), corners = _score_patches(level, side), list[tuple[int, int]]()
    while len(corners) < max(pixels // (rows * columns * _CELL**2), 1) and scores.max() >= 0:
        row, column = divmod(int(scores.argmax()), scores.shape[1])
        corners.append((row, column))
        scores[
            max(row - rows + 2, 0) : row + max(rows - 1, 1), max(column - columns + 2, 0) : column + max(columns - 1, 1)
        ] = -1
    return _cut(level, corners, rows, columns)


def select_spread_patches(level: Level, side: int, count: int) -> Patches:
    """The most informative in each of `count` × `count` parts of a picture. One that is small is its own patch."""
    shape = level.planes.shape[1:]
    if shape.numel() <= 2 * side**2 or min(shape) < _CELL:
        return Patches(level, [(0.5, 0.5)])
    scores, rows, columns = _score_patches(level, side)
    # The outer parts are narrow, so that the patches lie apart.
    shares = torch.linspace(0, 1, 2 * count).view(count, 2)
    spans = ({(round(a * (n - 1)), round(b * (n - 1)) + 1) for a, b in shares.tolist()} for n in scores.shape)
    corners = []
    for (top, bottom), (left, right) in product(*map(sorted, spans)):
        row, column = divmod(int(scores[top:bottom, left:right].argmax()), right - left)
        corners.append((top + row, left + column))
    places = [((y + rows / 2) * _CELL / shape[0], (x + columns / 2) * _CELL / shape[1]) for y, x in corners]
    return Patches(_cut(level, corners, rows, columns), places)

"""A kernel and a part of the plane, in the form that the filter of `blocks.py` takes."""

from itertools import product
from typing import NamedTuple

import numpy as np
from torch import Tensor

# A block and the taps' reach around it then stay in the first-level cache.
BLOCK = 64


class Rectangle(NamedTuple):
    top: int
    bottom: int
    left: int
    right: int

    @property
    def area(self) -> int:
        return (self.bottom - self.top) * (self.right - self.left)

    def shrink(self, down: int, across: int) -> "Rectangle":
        """By this much on each side, or to nothing."""
        inner = Rectangle(self.top + down, self.bottom - down, self.left + across, self.right - across)
        return inner if inner.top < inner.bottom and inner.left < inner.right else NOWHERE


NOWHERE = Rectangle(0, 0, 0, 0)


def blocks_around(hole: Rectangle, shape: tuple[int, ...]) -> np.ndarray:
    """(N, 4) rectangles of at most `BLOCK` a side, which cover the plane but for the hole."""
    height, width = shape
    sides = (
        (0, hole.top, 0, width),
        (hole.top, hole.bottom, 0, hole.left),
        (hole.top, hole.bottom, hole.right, width),
        (hole.bottom, height, 0, width),
    )
    return np.array(
        [
            (row, min(row + BLOCK, bottom), column, min(column + BLOCK, right))
            for top, bottom, left, right in sides
            for row, column in product(range(top, bottom, BLOCK), range(left, right, BLOCK))
        ]
    )


class BlockFilter(NamedTuple):
    """A periodic correlation on some blocks, which reads its source as zero within `hidden`."""

    taps: np.ndarray
    """(planes or 1, N): those that are not zero in every plane."""
    places: np.ndarray
    """(N, 2): their rows and columns in the kernel."""
    reach: tuple[int, int, int, int]
    """Of the kernel above, below, left and right of its pixel."""
    blocks: np.ndarray
    hidden: Rectangle

    @staticmethod
    def of(kernel: Tensor, blocks: np.ndarray, *, transposed: bool, hidden: Rectangle = NOWHERE) -> "BlockFilter":
        """The blur by a (planes or 1, h, w) kernel, or its adjoint."""
        taps, (height, width) = kernel.numpy(force=True), kernel.shape[1:]
        above, below, left, right = height // 2, (height - 1) // 2, width // 2, (width - 1) // 2
        taps = taps if transposed else taps[:, ::-1, ::-1]
        reach = (above, below, left, right) if transposed else (below, above, right, left)
        is_used = taps.any(0)
        return BlockFilter(np.ascontiguousarray(taps[:, is_used]), np.argwhere(is_used), reach, blocks, hidden)

"""Cuts a volume into tiles of equal size. Each is solved with some context, and gives its own voxels and no others."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

from ..._layers.unrolling.volume import make_volume_grid

Box = tuple[slice, ...]
# The voxels of the solver's grid for one tile. Each needs about 400 bytes.
TILE_VOXELS = 6_000_000
# Tiles start at multiples of this, so that the network's coarsest voxels fall alike in all.
_ALIGNMENT, _LEAST_SIDE = 4, 16


class Tile(NamedTuple):
    kept: Box
    context: Box

    @property
    def inner(self) -> Box:
        """Where the kept voxels lie in the context."""
        return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(self.kept, self.context, strict=True))


def _align(size: float) -> int:
    return math.ceil(size / _ALIGNMENT) * _ALIGNMENT


def _measure_margins(kernel: Sequence[int]) -> list[int]:
    return [_align(taps / 3 + 8) for taps in kernel]


def choose_tile_shape(shape: Sequence[int], kernel: Sequence[int], side: int | None) -> tuple[int, ...]:
    """`side` is the most that the user allows. Otherwise the longest side is cut until a tile fits."""
    if side is not None:
        return tuple(min(_align(size / math.ceil(size / side)), size) for size in shape)
    counts, margins = [1, 1, 1], _measure_margins(kernel)
    while True:
        sides = [min(_align(size / count), size) for size, count in zip(shape, counts, strict=True)]
        context = tuple(min(n + 2 * margin, size) for n, margin, size in zip(sides, margins, shape, strict=True))
        # Cutting a side that is no longer than its margins would gain little.
        lengths = [n / max(2 * margin, _LEAST_SIDE) for n, margin in zip(sides, margins, strict=True)]
        if math.prod(make_volume_grid(context, tuple(kernel)).shape) <= TILE_VOXELS or max(lengths) <= 1:
            return tuple(sides)
        counts[lengths.index(max(lengths))] += 1


def list_tiles(shape: Sequence[int], tile_shape: Sequence[int], kernel: Sequence[int]) -> Iterator[Tile]:
    axes = [
        [
            (slice(start, min(start + side, size)), slice(max(start - margin, 0), min(start + side + margin, size)))
            for start in range(0, size, side)
        ]
        for size, side, margin in zip(shape, tile_shape, _measure_margins(kernel), strict=True)
    ]
    return (Tile(*zip(*spans, strict=True)) for spans in product(*axes))

"""What the Triton kernels share. Layouts are as in `numba/layout.py`, and every offset has 64 bits.

A program owns one tile of one plane. Coordinates wrap round, so every load is in bounds and only
stores are masked. Each output is gathered by one program: there are no atomics.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from ..._filters.taps import MERGED, as_taps

TAPS = tl.constexpr(as_taps(MERGED.flatten()))
PAIRS, GROUPS, BANDS = tl.constexpr(2), tl.constexpr(10), tl.constexpr(12)
TINY = tl.constexpr(1e-24)

kernel = triton.jit(do_not_specialize=["height", "width"])


class Place(NamedTuple):
    """A tile's coordinates, wrapped into its plane. Each thread may own a strip of rows from there down."""

    plane: Any
    rows: Any
    columns: Any
    height: Any
    width: Any
    pitch: Any
    """From one subband or group to the next."""


@triton.jit
def tile(
    height: tl.tensor,
    width: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    HALO: tl.constexpr = 0,
    STRIP: tl.constexpr = 1,
) -> tl.tuple:
    """This program's place, and which pixels it may write."""
    across, down = tl.cdiv(width, COLUMNS - 2 * HALO), tl.cdiv(height, STRIP * (ROWS - 2 * HALO))
    program = tl.program_id(0)
    row, column = tl.arange(0, ROWS)[:, None], tl.arange(0, COLUMNS)[None, :]
    i = STRIP * (program // across % down * (ROWS - 2 * HALO) + row - HALO)
    j = program % across * (COLUMNS - 2 * HALO) + column - HALO
    owned = (
        (row >= HALO) & (row < ROWS - HALO) & (i < height) & (column >= HALO) & (column < COLUMNS - HALO) & (j < width)
    )
    plane = (program // across // down).to(tl.int64)
    return Place(plane, (i + height) % height, (j + width) % width, height, width, tl.cast(width, tl.int64)), owned


@triton.jit
def move(index: tl.tensor, size: tl.tensor, by: tl.constexpr) -> tl.tensor:
    """(index + by) mod size, a step at a time, since a GPU divides slowly."""
    for _ in tl.static_range(by):
        index = tl.where(index == size - 1, 0, index + 1)
    for _ in tl.static_range(-by):
        index = tl.where(index == 0, size, index) - 1
    return index


@triton.jit
def at(place: Place, planes: tl.constexpr, down: tl.constexpr = 0, across: tl.constexpr = 0) -> tl.tensor:
    """The offsets of the first of `planes` subbands, here or at a neighbour."""
    row = place.plane * place.height + move(place.rows, place.height, down)
    return row * planes * place.width + move(place.columns, place.width, across)


@triton.jit
def norm(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    return tl.sqrt(tl.maximum(a * a + b * b, TINY))

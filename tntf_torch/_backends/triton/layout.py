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
    """A tile's coordinates, and its offsets in an image, in the first subband and in the first group of weights."""

    plane: Any
    rows: Any
    columns: Any
    height: Any
    width: Any
    pixel: Any
    bands: Any
    groups: Any
    pitch: Any
    """From one subband or group to the next."""


@triton.jit
def tile(
    height: tl.tensor, width: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr, HALO: tl.constexpr
) -> tl.tuple:
    """This program's place, and which pixels it may write."""
    across, down = tl.cdiv(width, COLUMNS - 2 * HALO), tl.cdiv(height, ROWS - 2 * HALO)
    program = tl.program_id(0)
    row, column = tl.arange(0, ROWS)[:, None], tl.arange(0, COLUMNS)[None, :]
    i = program // across % down * (ROWS - 2 * HALO) + row - HALO
    j = program % across * (COLUMNS - 2 * HALO) + column - HALO
    owned = (
        (row >= HALO) & (row < ROWS - HALO) & (i < height) & (column >= HALO) & (column < COLUMNS - HALO) & (j < width)
    )
    plane = (program // across // down).to(tl.int64)
    start, offset = (plane * height + (i + height) % height) * width, (j + width) % width
    pixel, bands, groups = start + offset, start * BANDS + offset, start * GROUPS + offset
    return Place(plane, i, j, height, width, pixel, bands, groups, tl.cast(width, tl.int64)), owned


@triton.jit
def at(place: Place, planes: tl.constexpr, down: tl.constexpr, across: tl.constexpr) -> tl.tensor:
    """The offsets of the first of `planes` subbands at a neighbour."""
    row = place.plane * place.height + (place.rows + down + 2 * place.height) % place.height
    return row * planes * place.width + (place.columns + across + 2 * place.width) % place.width


@triton.jit
def norm(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    return tl.sqrt(tl.maximum(a * a + b * b, TINY))

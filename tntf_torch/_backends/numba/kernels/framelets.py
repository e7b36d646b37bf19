"""A and Aᵀ for one image row, on vectors. Both read each subband once.

Analysis filters four rows of the image down the columns, and then across. Synthesis spreads one row
of subbands over the four image rows that it touches, whose running sums wait in `sums`.
"""

from typing import Any

from ...._filters.taps import DHF, SMOOTHED_DCT_ROWS, as_taps
from .layout import BANDS, FILTERED, Array, around, dot, four_along, inlined, wrap_ends
from .vectors import LANES, load, peek, poke, prefetch, shift_lanes, store

HAAR = as_taps(DHF[1:5].reshape(4, 4))
HAAR_BY_PIXEL = as_taps(DHF[1:5].reshape(4, 4).T)
DCT = as_taps(SMOOTHED_DCT_ROWS)
DCT_BY_PIXEL = as_taps(SMOOTHED_DCT_ROWS.T)


@inlined
def filter_down(rows: Array, near: Any, width: int) -> None:
    """The second level's filters down the columns of `near`: rows i − 1 to i + 2 of x, with wrapped margins."""
    for j in range(0, width + 3, LANES):
        column = peek(near[0], j), peek(near[1], j), peek(near[2], j), peek(near[3], j)
        poke(rows[FILTERED], j, dot(DCT[0], column))
        poke(rows[FILTERED + 1], j, dot(DCT[1], column))
        poke(rows[FILTERED + 2], j, dot(DCT[2], column))


@inlined
def advance(rows: Array, u: Array, w: Array, previous: Array, step: Any, i: int, restart: bool) -> Any:
    """Bring x = step · (u + w − previous) to row i, filter it down the columns, and return its four rows.

    Unless `restart`, row i − 1 came just before.
    """
    height, width = u.shape
    for r in range(i - 1 if restart else i + 2, i + 3):
        x, source = rows[r & 3], around(r, height)
        a, b, c = u[source], w[source], previous[source]
        for j in range(0, width, LANES):
            poke(x, j + 1, step * (load(a, j, width) + load(b, j, width) - load(c, j, width)))
        wrap_ends(x, 1, width, 2)
    near = rows[(i - 1) & 3], rows[i & 3], rows[(i + 1) & 3], rows[(i + 2) & 3]
    filter_down(rows, near, width)
    return near


@inlined
def analyse_lanes(rows: Array, near: Any, j: int) -> Any:
    """The twelve subbands of A x, after `filter_down`."""
    square = peek(near[1], j + 1), peek(near[1], j + 2), peek(near[2], j + 1), peek(near[2], j + 2)
    low, middle, high = (
        four_along(rows[FILTERED], j),
        four_along(rows[FILTERED + 1], j),
        four_along(rows[FILTERED + 2], j),
    )
    return (
        dot(HAAR[0], square),
        dot(HAAR[1], square),
        dot(HAAR[2], square),
        dot(HAAR[3], square),
        dot(DCT[1], low),
        dot(DCT[2], low),
        dot(DCT[0], middle),
        dot(DCT[1], middle),
        dot(DCT[2], middle),
        dot(DCT[0], high),
        dot(DCT[1], high),
        dot(DCT[2], high),
    )


@inlined
def fetch(bands: Array, band: int, j: int, width: int) -> Any:
    """Load from one subband or weight, and start fetching as much of the next image row, in its order in memory."""
    prefetch(bands[0], len(bands) * (width + j) + band * LANES)
    return load(bands[band], j, width)


@inlined
def ascend_row(t: Array, s: Array, rows: Array, near: Any, width: int) -> None:
    for j in range(0, width, LANES):
        change = analyse_lanes(rows, near, j)
        for band in range(BANDS):
            store(t[band], j, width, fetch(s, band, j, width) + change[band])


@inlined
def nothing_carried(row: Array) -> Any:
    zero = load(row, 0, 0)
    return (zero, zero, zero), (zero, zero, zero), (zero, zero, zero), (zero, zero), (zero, zero)


@inlined
def _mix(taps: Any, a: Any, b: Any, c: Any) -> Any:
    return taps[0] * a + taps[1] * b + taps[2] * c


@inlined
def _dct_across(a: Any, b: Any, c: Any, carried: Any) -> Any:
    """Three subbands convolved along the row and summed, by Horner's rule in the delay."""
    third = _mix(DCT_BY_PIXEL[3], a, b, c)
    second = _mix(DCT_BY_PIXEL[2], a, b, c) + shift_lanes(carried[2], third)
    first = _mix(DCT_BY_PIXEL[1], a, b, c) + shift_lanes(carried[1], second)
    return _mix(DCT_BY_PIXEL[0], a, b, c) + shift_lanes(carried[0], first), (first, second, third)


@inlined
def _haar_across(left: Any, right: Any, carried: Any) -> Any:
    both = left + shift_lanes(carried[1], right)
    return shift_lanes(carried[0], both), (both, right)


@inlined
def spread(sums: Array, s: Any, carried: Any, j: int) -> Any:
    """Add Aᵀ of twelve vectors from row i, and return what the next call along the row needs as `carried`.

    j must run to width + 3, with zeros past the width. `sums[0]` then holds row i − 1 of Aᵀ s, if rows
    i − 3 to i − 1 came just before.
    """
    low, from_low = _dct_across(0.0, s[4], s[5], carried[0])
    middle, from_middle = _dct_across(s[6], s[7], s[8], carried[1])
    high, from_high = _dct_across(s[9], s[10], s[11], carried[2])
    upper, from_upper = _haar_across(dot(HAAR_BY_PIXEL[0], s), dot(HAAR_BY_PIXEL[1], s), carried[3])
    lower, from_lower = _haar_across(dot(HAAR_BY_PIXEL[2], s), dot(HAAR_BY_PIXEL[3], s), carried[4])
    poke(sums[0], j, peek(sums[1], j) + _mix(DCT_BY_PIXEL[0], low, middle, high))
    poke(sums[1], j, peek(sums[2], j) + _mix(DCT_BY_PIXEL[1], low, middle, high) + upper)
    poke(sums[2], j, peek(sums[3], j) + _mix(DCT_BY_PIXEL[2], low, middle, high) + lower)
    poke(sums[3], j, _mix(DCT_BY_PIXEL[3], low, middle, high))
    return from_low, from_middle, from_high, from_upper, from_lower


@inlined
def spread_row(sums: Array, s: Array, width: int) -> None:
    carried = nothing_carried(sums[0])
    for j in range(0, width + 3, LANES):
        bands = (
            fetch(s, 0, j, width),
            fetch(s, 1, j, width),
            fetch(s, 2, j, width),
            fetch(s, 3, j, width),
            fetch(s, 4, j, width),
            fetch(s, 5, j, width),
            fetch(s, 6, j, width),
            fetch(s, 7, j, width),
            fetch(s, 8, j, width),
            fetch(s, 9, j, width),
            fetch(s, 10, j, width),
            fetch(s, 11, j, width),
        )
        carried = spread(sums, bands, carried, j)


@inlined
def spread_around(sums: Array, s: Array, i: int, restart: bool) -> None:
    """Bring `sums` to row i of Aᵀ s for one plane. Unless `restart`, it was at row i − 1."""
    height, _, width = s.shape
    for r in range(i - 2 if restart else i + 1, i + 2):
        spread_row(sums, s[around(r, height)], width)


@inlined
def wrap_spread(sums: Array, width: int) -> None:
    """Wrap round what was spread past the ends of the complete row, whose pixel j is at `sums[0, j + 1]`."""
    row = sums[0]
    row[width] += row[0]
    row[1] += row[width + 1]
    row[1 + around(1, width)] += row[width + 2]


@inlined
def descend_row(v: Array, w: Array, step: Any, sums: Array) -> None:
    width = len(v)
    wrap_spread(sums, width)
    for j in range(0, width, LANES):
        store(v, j, width, load(w, j, width) - step * peek(sums[0], j + 1))

"""The fused CPU kernels of the regulariser step. `numba_rows.py` describes their layout."""

from typing import Any

from .._framelets import DHF, SMOOTHED_DCT_ROWS, as_taps
from .numba_rows import (
    BANDS,
    FILTERED,
    GROUPS,
    MAGNITUDES,
    PAIRS,
    SUBBANDS,
    SUMS,
    Array,
    around,
    clip,
    dot,
    four_along,
    four_down,
    inlined,
    magnitude_row,
    magnitude_sums,
    serial,
    share,
    shrinkage,
    window_mean,
    wrap_ends,
)
from .numba_vectors import LANES, load, maximum, peek, poke, prefetch, sqrt, store

HAAR = as_taps(DHF[1:5].reshape(4, 4))
HAAR_BY_PIXEL = as_taps(DHF[1:5].reshape(4, 4).T)
DCT = as_taps(SMOOTHED_DCT_ROWS)


@inlined
def _advance(rows: Array, u: Array, w: Array, previous: Array, step: Any, i: int, restart: bool) -> None:
    """Bring x = step · (u + w − previous) to row i, and filter it down the columns.

    Unless `restart`, row i − 1 came just before.
    """
    height, width = u.shape
    for r in range(i - 1 if restart else i + 2, i + 3):
        x, source = rows[r & 3], around(r, height)
        a, b, c = u[source], w[source], previous[source]
        for j in range(0, width, LANES):
            poke(x, j + 1, step * (load(a, j, width) + load(b, j, width) - load(c, j, width)))
        wrap_ends(x, 1, width, 2)
    top, upper, lower, bottom = rows[(i - 1) & 3], rows[i & 3], rows[(i + 1) & 3], rows[(i + 2) & 3]
    for j in range(0, width + 3, LANES):
        column = peek(top, j), peek(upper, j), peek(lower, j), peek(bottom, j)
        poke(rows[FILTERED], j, dot(DCT[0], column))
        poke(rows[FILTERED + 1], j, dot(DCT[1], column))
        poke(rows[FILTERED + 2], j, dot(DCT[2], column))


@inlined
def _square(rows: Array, i: int, j: int) -> Any:
    upper, lower = rows[i & 3], rows[(i + 1) & 3]
    return peek(upper, j + 1), peek(upper, j + 2), peek(lower, j + 1), peek(lower, j + 2)


@inlined
def _ascend_row(t: Array, s: Array, rows: Array, i: int, width: int) -> None:
    for band in range(2 * PAIRS):
        out, old, taps = t[band], s[band], HAAR[band]
        for j in range(0, width, LANES):
            prefetch(old, j + BANDS * width)
            store(out, j, width, load(old, j, width) + dot(taps, _square(rows, i, j)))
    for index in range(1, 9):
        out, old, x, taps = t[3 + index], s[3 + index], rows[FILTERED + index // 3], DCT[index % 3]
        for j in range(0, width, LANES):
            prefetch(old, j + BANDS * width)
            store(out, j, width, load(old, j, width) + dot(taps, four_along(x, j)))


@inlined
def _project_row(out: Array, t: Array, weights: Array, width: int) -> None:
    for pair in range(PAIRS):
        for j in range(0, width, LANES):
            a, b = load(t[2 * pair], j, width), load(t[2 * pair + 1], j, width)
            shrink = shrinkage(a, b, load(weights[pair], j, width))
            store(out[2 * pair], j, width, a * shrink)
            store(out[2 * pair + 1], j, width, b * shrink)
    for group in range(PAIRS, GROUPS):
        band, bound, clipped = t[group + PAIRS], weights[group], out[group + PAIRS]
        for j in range(0, width, LANES):
            store(clipped, j, width, clip(load(band, j, width), load(bound, j, width)))


@serial
def ascend(part: int, parts: int, rows: Array, t: Array, x: Array, s: Array, step: Array) -> None:
    planes, height, width = x.shape
    start, stop = share(part, parts, planes * height)
    for row in range(start, stop):
        n, i = divmod(row, height)
        _advance(rows, x[n], x[n], x[n], step[n], i, row == start or i == 0)
        _ascend_row(t[n, i], s[n, i], rows, i, width)


@serial
def project(part: int, parts: int, rows: Array, out: Array, t: Array, weights: Array) -> None:
    planes, height, _, width = t.shape
    for row in range(*share(part, parts, planes * height)):
        n, i = divmod(row, height)
        _project_row(out[n, i], t[n, i], weights[n, i], width)


@inlined
def _dual_row(new: Array, old: Array, radii: Array, rows: Array, i: int, width: int) -> None:
    """`_ascend_row` and `_project_row` in one pass. Here and below, prefetches aim at the next image row."""
    for pair in range(PAIRS):
        first, second = HAAR[2 * pair], HAAR[2 * pair + 1]
        for j in range(0, width, LANES):
            prefetch(radii[pair], j + GROUPS * width)
            square = _square(rows, i, j)
            a = load(old[2 * pair], j, width) + dot(first, square)
            b = load(old[2 * pair + 1], j, width) + dot(second, square)
            shrink = shrinkage(a, b, load(radii[pair], j, width))
            store(new[2 * pair], j, width, a * shrink)
            store(new[2 * pair + 1], j, width, b * shrink)
    for index in range(1, 9):
        x, taps = rows[FILTERED + index // 3], DCT[index % 3]
        for j in range(0, width, LANES):
            prefetch(radii[1 + index], j + GROUPS * width)
            t = load(old[3 + index], j, width) + dot(taps, four_along(x, j))
            store(new[3 + index], j, width, clip(t, load(radii[1 + index], j, width)))


@serial
def adaptive_step(
    part: int, parts: int, rows: Array, out: Array, weights: Array, u: Array, w: Array, previous: Array, s: Array,
    rule: Array, step: Array,
) -> None:  # fmt: skip
    planes, height, width = u.shape
    start, stop = share(part, parts, planes * height)
    for row in range(start, stop):
        n, i = divmod(row, height)
        for r in range(i - 1 if row == start or i == 0 else i + 1, i + 2):
            t = rows[SUBBANDS + r % 3 * BANDS :]
            _advance(rows, u[n], w[n], previous[n], step[n], r, r < i)
            _ascend_row(t, s[n, around(r, height)], rows, r, width)
            magnitude_row(rows[MAGNITUDES + r % 3 * GROUPS :], t, width)
        for group in range(GROUPS):
            magnitude_sums(rows, group, width)
            gain, offset, floor = rule[n, group, 0], rule[n, group, 1], rule[n, group, 2]
            estimated = weights[n, i, group]
            for j in range(0, width, LANES):
                mean = window_mean(rows[SUMS], j)
                store(estimated, j, width, gain / sqrt(maximum(mean * mean + offset, floor)))
        _project_row(out[n, i], rows[SUBBANDS + i % 3 * BANDS :], weights[n, i], width)


@inlined
def _band_down(near: Any, band: int, j: int, width: int) -> Any:
    return four_down((near[0][band], near[1][band], near[2][band], near[3][band]), j, width)


@inlined
def _backwards(row: Array, j: int) -> Any:
    return peek(row, j + 3), peek(row, j + 2), peek(row, j + 1), peek(row, j)


@inlined
def _descend_row(out: Array, w: Array, s: Array, step: Any, rows: Array, i: int) -> None:
    """Row i of w − step · Aᵀ s for one plane, from rows i − 2 to i + 1. It leaves the ring of image rows alone."""
    height, _, width = s.shape
    near = s[around(i + 1, height)], s[i], s[around(i - 1, height)], s[around(i - 2, height)]
    lines, left, right = rows[SUBBANDS:], rows[SUBBANDS + 3], rows[SUBBANDS + 4]
    # Down the columns first, into one row for each filter that then runs across.
    for across in range(3):
        for j in range(0, width, LANES):
            for band in range(3 * across, 3 * across + 3):
                prefetch(near[0][band], j + BANDS * width)
            total = dot(DCT[1], _band_down(near, 6 + across, j, width))
            total = total + dot(DCT[2], _band_down(near, 9 + across, j, width))
            if across:
                total = total + dot(DCT[0], _band_down(near, 3 + across, j, width))
            poke(lines[across], j + 2, total)
    for j in range(0, width, LANES):
        prefetch(near[0][9], j + BANDS * width)
        level, above = four_down(near[1], j, width), four_down(near[2], j, width)
        poke(left, j + 2, dot(HAAR_BY_PIXEL[0], level) + dot(HAAR_BY_PIXEL[2], above))
        poke(right, j + 2, dot(HAAR_BY_PIXEL[1], level) + dot(HAAR_BY_PIXEL[3], above))
    for index in range(5):
        wrap_ends(lines[index], 2, width, 1)
    for j in range(0, width, LANES):
        prefetch(near[0][10], j + BANDS * width)
        prefetch(near[0][11], j + BANDS * width)
        total = peek(left, j + 2) + peek(right, j + 1) + dot(DCT[0], _backwards(lines[0], j))
        total = total + dot(DCT[1], _backwards(lines[1], j)) + dot(DCT[2], _backwards(lines[2], j))
        store(out, j, width, load(w, j, width) - step * total)


@serial
def descend(part: int, parts: int, rows: Array, v: Array, w: Array, s: Array, step: Array) -> None:
    planes, height, _ = w.shape
    for row in range(*share(part, parts, planes * height)):
        n, i = divmod(row, height)
        _descend_row(v[n, i], w[n, i], s[n], step[n], rows, i)


@serial
def dual_step(
    part: int, parts: int, rows: Array, out: Array, v: Array, u: Array, w: Array, previous: Array, s: Array,
    weights: Array, delta: Array, gamma: Array,
) -> None:  # fmt: skip
    """`out` may be `s`. Unless `v` is empty, it also descends while `out` is in the cache, but for the seams."""
    planes, height, width = u.shape
    start, stop = share(part, parts, planes * height)
    for row in range(start, stop):
        n, i = divmod(row, height)
        _advance(rows, u[n], w[n], previous[n], delta[n], i, row == start or i == 0)
        _dual_row(out[n, i], s[n, i], weights[n, i], rows, i, width)
        if len(v) and min(i, row - start) >= 3:
            _descend_row(v[n, i - 1], w[n, i - 1], out[n], gamma[n], rows, i - 1)


@serial
def descend_seams(parts: int, rows: Array, v: Array, w: Array, s: Array, step: Array) -> None:
    """The rows that `dual_step` left: those whose neighbours wrap round, or belong to another thread."""
    planes, height, _ = v.shape
    for part in range(parts):
        start, stop = share(part, parts, planes * height)
        for row in range(start, stop):
            n, i = divmod(row, height)
            if min(i, row - start) < 2 or i == height - 1 or row == stop - 1:
                _descend_row(v[n, i], w[n, i], s[n], step[n], rows, i)

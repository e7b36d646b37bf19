"""The fused CPU kernels of the regulariser step. `layout.py` describes their layout."""

from typing import Any

from .framelets import advance, analyse_lanes, ascend_row, descend_row, fetch, nothing_carried, spread, spread_around
from .layout import (
    BANDS,
    GROUPS,
    MAGNITUDES,
    PAIRS,
    SECOND_IMAGE,
    SPREAD,
    SUBBANDS,
    SUMS,
    Array,
    clip,
    double_row,
    inlined,
    magnitude_sums,
    norm,
    serial,
    share,
    shrinkage,
    window_mean,
)
from .vectors import LANES, absolute, maximum, only_first, poke, sqrt, store

_NO_CHANGE = (0.0,) * BANDS


@serial
def ascend(part: int, parts: int, rows: Array, t: Array, x: Array, s: Array, step: Array) -> None:
    planes, height, width = x.shape
    start, stop = share(part, parts, planes * height)
    for row in range(start, stop):
        n, i = divmod(row, height)
        near = advance(rows, x[n], x[n], x[n], step[n], i, row == start or i == 0)
        ascend_row(t[n, i], s[n, i], rows, near, width)


@inlined
def _dual_pair(place: Any, change: Any, pair: int) -> Any:
    new, old, radii, j, width = place
    a = fetch(old, 2 * pair, j, width) + change[2 * pair]
    b = fetch(old, 2 * pair + 1, j, width) + change[2 * pair + 1]
    shrink = shrinkage(a, b, fetch(radii, pair, j, width))
    store(new[2 * pair], j, width, a * shrink)
    store(new[2 * pair + 1], j, width, b * shrink)
    return only_first(width - j, a * shrink), only_first(width - j, b * shrink)


@inlined
def _dual_single(place: Any, change: Any, band: int) -> Any:
    new, old, radii, j, width = place
    value = clip(fetch(old, band, j, width) + change[band], fetch(radii, band - PAIRS, j, width))
    store(new[band], j, width, value)
    return only_first(width - j, value)


@inlined
def _dual_bands(place: Any, change: Any) -> Any:
    """Twelve vectors of old + change, projected within their radii. They are also stored."""
    first, second = _dual_pair(place, change, 0), _dual_pair(place, change, 1)
    return (
        first[0],
        first[1],
        second[0],
        second[1],
        _dual_single(place, change, 4),
        _dual_single(place, change, 5),
        _dual_single(place, change, 6),
        _dual_single(place, change, 7),
        _dual_single(place, change, 8),
        _dual_single(place, change, 9),
        _dual_single(place, change, 10),
        _dual_single(place, change, 11),
    )


@inlined
def dual_row(new: Array, old: Array, radii: Array, rows: Array, near: Any, sums: Array, width: int) -> None:
    """`ascend_row`, the projection and `spread_row` in one pass."""
    carried = nothing_carried(sums[0])
    for j in range(0, width + 3, LANES):
        carried = spread(sums, _dual_bands((new, old, radii, j, width), analyse_lanes(rows, near, j)), carried, j)


@inlined
def _project_and_spread_row(t: Array, radii: Array, sums: Array, width: int) -> None:
    carried = nothing_carried(sums[0])
    for j in range(0, width + 3, LANES):
        carried = spread(sums, _dual_bands((t, t, radii, j, width), _NO_CHANGE), carried, j)


@inlined
def _ascend_and_measure_row(t: Array, magnitudes: Array, s: Array, rows: Array, near: Any, width: int) -> None:
    """`ascend_row` and `magnitude_row` in one pass."""
    for j in range(0, width, LANES):
        change = analyse_lanes(rows, near, j)
        for pair in range(PAIRS):
            a = fetch(s, 2 * pair, j, width) + change[2 * pair]
            b = fetch(s, 2 * pair + 1, j, width) + change[2 * pair + 1]
            store(t[2 * pair], j, width, a)
            store(t[2 * pair + 1], j, width, b)
            poke(magnitudes[pair], j, norm(a, b))
        for band in range(2 * PAIRS, BANDS):
            value = fetch(s, band, j, width) + change[band]
            store(t[band], j, width, value)
            poke(magnitudes[band - PAIRS], j, absolute(value))


@serial
def adaptive_step(
    part: int,
    parts: int,
    rows: Array,
    out: Array,
    v: Array,
    weights: Array,
    u: Array,
    w: Array,
    previous: Array,
    s: Array,
    beyond_planes: Array,
    beyond_parts: Array,
    step: Array,
    rule: Array,
    gamma: Array,
) -> None:
    """As for `dual_step`, `out` may be `s`, and it also descends into `v`, but for the seams.

    A row's window reads the old s of its neighbours. So the rows before and after each plane and each part, which may
    have been overwritten by then, come as copies.
    """
    planes, height, width = u.shape
    start, stop = share(part, parts, planes * height)
    for row in range(start, stop):
        n, i = divmod(row, height)
        for r in range(i - 1 if row == start or i == 0 else i + 1, i + 2):
            if not 0 <= r < height:
                old, t = beyond_planes[n, int(r > i)], rows[SUBBANDS:]
            elif not start <= row + r - i < stop:
                old, t = beyond_parts[part, int(r > i)], rows[SUBBANDS:]
            else:
                old, t = s[n, r], out[n, r]
            near = advance(rows, u[n], w[n], previous[n], step[n], r, r < i)
            _ascend_and_measure_row(t, rows[MAGNITUDES + r % 3 * GROUPS :], old, rows, near, width)
        for group in range(GROUPS):
            magnitude_sums(rows, group, width)
            gain, offset, floor = rule[n, group, 0], rule[n, group, 1], rule[n, group, 2]
            estimated = weights[n, i, group]
            for j in range(0, width, LANES):
                mean = window_mean(rows[SUMS], j)
                store(estimated, j, width, gain / sqrt(maximum(mean * mean + offset, floor)))
        _project_and_spread_row(out[n, i], weights[n, i], rows[SPREAD:], width)
        if min(i, row - start) >= 3:
            descend_row(v[n, i - 1], w[n, i - 1], gamma[n], rows[SPREAD:])


@serial
def descend(part: int, parts: int, rows: Array, v: Array, w: Array, s: Array, step: Array) -> None:
    planes, height, _ = w.shape
    start, stop = share(part, parts, planes * height)
    for row in range(start, stop):
        n, i = divmod(row, height)
        spread_around(rows[SPREAD:], s[n], i, row == start or i == 0)
        descend_row(v[n, i], w[n, i], step[n], rows[SPREAD:])


@serial
def dual_step(
    part: int,
    parts: int,
    rows: Array,
    out: Array,
    v: Array,
    u: Array,
    w: Array,
    previous: Array,
    s: Array,
    delta: Array,
    weights: Array,
    gamma: Array,
) -> None:
    """`out` may be `s`. It also descends into `v`, but for the seams."""
    planes, height, width = u.shape
    is_halved, doubled = weights.shape[1] != height or weights.shape[3] != width, rows[MAGNITUDES:SECOND_IMAGE]
    start, stop = share(part, parts, planes * height)
    for row in range(start, stop):
        n, i = divmod(row, height)
        restart = row == start or i == 0
        near = advance(rows, u[n], w[n], previous[n], delta[n], i, restart)
        if is_halved and (restart or i % 2 == 0):
            double_row(doubled, weights[n, i // 2])
        dual_row(out[n, i], s[n, i], doubled if is_halved else weights[n, i], rows, near, rows[SPREAD:], width)
        if min(i, row - start) >= 3:
            descend_row(v[n, i - 1], w[n, i - 1], gamma[n], rows[SPREAD:])


@serial
def descend_seams(part: int, parts: int, rows: Array, v: Array, w: Array, s: Array, step: Array) -> None:
    """The rows that a step left: those whose neighbours wrap round, or belong to another thread."""
    planes, height, _ = v.shape
    start, stop = share(part, parts, planes * height)
    for row in range(start, stop):
        n, i = divmod(row, height)
        depth = min(i, row - start)
        if depth < 2 or i == height - 1 or row == stop - 1:
            spread_around(rows[SPREAD:], s[n], i, depth != 1)
            descend_row(v[n, i], w[n, i], step[n], rows[SPREAD:])

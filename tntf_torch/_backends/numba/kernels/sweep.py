"""Several steps of the paper's split in one sweep down the rows, so that the subbands stay in the cache.

A step is three stages: the data gradient, the dual step and the descent. Each stage trails the one
before by as many rows as it reads ahead, and so also loses that many at both ends of its strip. A
second sweep fills in the wedges that this leaves between the strips.
"""

from typing import Any

from numba.extending import register_jitable

from .data_step import filter_row
from .forward import dual_row
from .framelets import filter_down, spread_around, wrap_spread
from .layout import SPREAD, Array, around, inlined, serial, share, wrap_ends
from .vectors import LANES, load, maximum, minimum, peek, poke, store


@register_jitable
def rows_per_step(up: int) -> int:
    """How far a step trails the one before. The descent must not overwrite rows that the filter has yet to read."""
    return up + max(up, 4)


@inlined
def _gradient_row(x: Array, w: Array, u: Array, filtered: Array, target: Array, gamma: Any, delta: Any) -> None:
    """Replace w by w' = u − γ (filtered − target), and leave δ (u + w' − w) in x with its wrapped margins."""
    width = len(u)
    for j in range(0, width, LANES):
        here = load(u, j, width)
        moved = here - gamma * (peek(filtered, j) - load(target, j, width))
        poke(x, j + 1, delta * (here + moved - load(w, j, width)))
        store(w, j, width, moved)
    wrap_ends(x, 1, width, 2)


@inlined
def _clamped_descent(u: Array, w: Array, gamma: Any, sums: Array) -> None:
    width = len(u)
    wrap_spread(sums, width)
    for j in range(0, width, LANES):
        store(u, j, width, minimum(maximum(load(w, j, width) - gamma * peek(sums[0], j + 1), 0.0), 1.0))


@inlined
def _is_due(progress: int, lag: int, wedges: bool) -> bool:
    """A stage that trails by `lag` covers rows first + lag to last − lag of a strip, and first ± lag of a wedge."""
    return (progress < 2 * lag) == wedges


@serial
def sweep(
    part: int,
    parts: int,
    rows: Array,
    u: Array,
    w: Array,
    s: Array,
    weights: Array,
    target: Array,
    columns: Array,
    across: Array,
    x: Array,
    gamma: Array,
    delta: Array,
    up: int,
    left: int,
    steps: int,
    strips: int,
    wedges: bool,
) -> None:
    """Updates u, w and s in place. The filter reaches `up` rows both ways; x is space for padded images."""
    planes, height, width = u.shape
    period = rows_per_step(up)
    for task in range(*share(part, parts, planes * strips)):
        n, strip = divmod(task, strips)
        first, last = share(strip, strips, height)
        for front in range(first, first + 2 * steps * period if wedges else last):
            for step in range(steps):
                sums, lag = rows[SPREAD + 4 * step :], (step + 1) * period
                if _is_due(front - first, lag - period + up, wedges):
                    i = around(front - (lag - period + up), height)
                    filter_row(rows, u[n], columns[n % len(columns)], across[n % len(across)], i - up, left)
                    _gradient_row(x[n, i], w[n, i], u[n, i], rows[1], target[n, i], gamma[n], delta[n])
                if _is_due(front - first, lag, wedges):
                    i = around(front - lag, height)
                    # At its ends a wedge needs subbands that the strips have already finished.
                    if wedges and not 0 < front - first <= 2 * (lag - 2):
                        spread_around(sums, s[n], i, front == first)
                    _clamped_descent(u[n, i], w[n, i], gamma[n], sums)
                if _is_due(front - first, lag - 2, wedges):
                    i = around(front - (lag - 2), height)
                    near = (
                        x[n, around(i - 1, height)],
                        x[n, i],
                        x[n, around(i + 1, height)],
                        x[n, around(i + 2, height)],
                    )
                    filter_down(rows, near, width)
                    dual_row(s[n, i], s[n, i], weights[n, i], rows, near, sums, width)

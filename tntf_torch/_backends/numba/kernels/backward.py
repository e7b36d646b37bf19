"""The fused CPU kernels of the backward pass.

A step's gradient passes back through the descent, the projection and, where the step estimated its
weights, that estimate. The projection's argument t is computed again, which costs less than storing it.
"""

from typing import Any

from .framelets import advance, ascend_row
from .layout import (
    BANDS,
    GRAD_MEANS,
    GRAD_SUBBANDS,
    GROUPS,
    MAGNITUDES,
    PAIRS,
    SECOND_IMAGE,
    SUBBANDS,
    SUMS,
    TINY,
    Array,
    around,
    column_sums,
    double_row,
    inlined,
    magnitude_row,
    magnitude_sums,
    norm,
    serial,
    share,
    window_mean,
)
from .vectors import (
    LANES,
    absolute,
    if_at_least,
    lane_sum,
    load,
    maximum,
    only_first,
    pair_sums,
    peek,
    poke,
    sqrt,
    store,
)


@inlined
def _times_sign(value: Any, of: Any) -> Any:
    return if_at_least(of, 0.0, value, 0.0) - if_at_least(0.0, of, value, 0.0)


@inlined
def _projection_row(to_bands: Array, to_radii: Array, bands: Array, radii: Array, incoming: Array, width: int) -> None:
    """`to_bands` may be `incoming`."""
    for pair in range(PAIRS):
        first, second = 2 * pair, 2 * pair + 1
        for j in range(0, width, LANES):
            a, b, radius = load(bands[first], j, width), load(bands[second], j, width), load(radii[pair], j, width)
            grad_a, grad_b = load(incoming[first], j, width), load(incoming[second], j, width)
            squared, limit, inverse = a * a + b * b, radius * radius, 1.0 / norm(a, b)
            radial = if_at_least(squared, limit, (grad_a * a + grad_b * b) * inverse, 0.0)
            shrink = if_at_least(squared, limit, radius * inverse, 1.0)
            store(to_bands[first], j, width, shrink * (grad_a - radial * (a * inverse)))
            store(to_bands[second], j, width, shrink * (grad_b - radial * (b * inverse)))
            store(to_radii[pair], j, width, radial)
    for group in range(PAIRS, GROUPS):
        band = group + PAIRS
        for j in range(0, width, LANES):
            value, bound, g = load(bands[band], j, width), load(radii[group], j, width), load(incoming[band], j, width)
            store(to_bands[band], j, width, if_at_least(absolute(value), bound, 0.0, g))
            store(to_radii[group], j, width, if_at_least(absolute(value), bound, _times_sign(g, value), 0.0))


@inlined
def _fold_row(halved: Array, full: Array, adds: bool, width: int) -> None:
    """The sums of pairs of columns, in place of what `halved` holds or added to it."""
    count = halved.shape[1]
    for group in range(GROUPS):
        for j in range(0, count, LANES):
            first, second = peek(full[group], 2 * j), peek(full[group], 2 * j + LANES)
            sums = pair_sums(only_first(width - 2 * j, first), only_first(width - 2 * j - LANES, second))
            store(halved[group], j, count, sums + load(halved[group], j, count) if adds else sums)


@inlined
def _descent_row(out: Array, rows: Array, grad_s: Array, grad_v: Array, gamma: Any, i: int, restart: bool) -> None:
    """Row i of grad_s − γ A grad_v: all that comes back to the new subbands."""
    height, width = grad_v.shape
    near = advance(rows[SECOND_IMAGE:], grad_v, grad_v, grad_v, -gamma, i, restart)
    ascend_row(out, grad_s[around(i, height)], rows[SECOND_IMAGE:], near, width)


@inlined
def _rule_row(grads: Array, to_rule: Array, rows: Array, later: Array, rule: Array, width: int) -> None:
    """With `later` added, turn the weights' gradients in `grads` into those of the mean magnitudes."""
    for group in range(GROUPS):
        magnitude_sums(rows, group, width)
        gain, offset, floor = rule[group, 0], rule[group, 1], rule[group, 2]
        to_gain = to_offset = to_floor = load(later[group], 0, 0)
        for j in range(0, width, LANES):
            mean = only_first(width - j, window_mean(rows[SUMS], j))
            spread = mean * mean + offset
            inverse = 1.0 / sqrt(maximum(spread, floor))
            scaled = (load(grads[group], j, width) + load(later[group], j, width)) * inverse
            slope = -0.5 * (gain * inverse) * scaled * inverse
            free = if_at_least(floor, spread, 0.0, slope)
            to_gain, to_offset, to_floor = to_gain + scaled, to_offset + free, to_floor + (slope - free)
            poke(grads[group], j, 2.0 * mean * free)
        to_rule[group, 0], to_rule[group, 1] = lane_sum(to_gain), lane_sum(to_offset)
        to_rule[group, 2] = lane_sum(to_floor)


@inlined
def _mean_row(out: Array, direct: Array, rows: Array, bands: Array, factor: Any, width: int) -> None:
    """`direct`, plus `factor` times what the three rows of mean magnitudes in the ring send back to `bands`."""
    for group in range(GROUPS):
        ring = GRAD_MEANS + group
        column_sums(rows[SUMS], rows[ring], rows[ring + GROUPS], rows[ring + 2 * GROUPS], width)
        first, second, single = 2 * group, 2 * group + 1, group + PAIRS
        for j in range(0, width, LANES):
            g = factor * window_mean(rows[SUMS], j)
            if group < PAIRS:
                a, b = load(bands[first], j, width), load(bands[second], j, width)
                scale = if_at_least(a * a + b * b, TINY, g / norm(a, b), 0.0)
                store(out[first], j, width, peek(direct[first], j) + scale * a)
                store(out[second], j, width, peek(direct[second], j) + scale * b)
            else:
                store(out[single], j, width, peek(direct[single], j) + _times_sign(g, load(bands[single], j, width)))


@serial
def dual_backward(
    part: int,
    parts: int,
    rows: Array,
    grad_t: Array,
    grad_weights: Array,
    x: Array,
    s: Array,
    grad_s: Array,
    grad_v: Array,
    delta: Array,
    gamma: Array,
    weights: Array,
) -> None:
    planes, height, width = x.shape
    is_halved = weights.shape[1] != height or weights.shape[3] != width
    span = 2 if is_halved else 1
    # The threads share out the rows of the weights, so that no two add to the same gradient.
    start, stop = share(part, parts, planes * weights.shape[1])
    t, grad = rows[SUBBANDS:], rows[GRAD_SUBBANDS:]
    for row in range(start, stop):
        n, k = divmod(row, weights.shape[1])
        radii, to_radii = weights[n, k], grad_weights[n, k]
        if is_halved:
            radii, to_radii = rows[MAGNITUDES:], rows[GRAD_MEANS:]
            double_row(radii, weights[n, k])
        for i in range(span * k, min(span * (k + 1), height)):
            restart = i == span * k and (row == start or k == 0)
            ascend_row(t, s[n, i], rows, advance(rows, x[n], x[n], x[n], delta[n], i, restart), width)
            _descent_row(grad, rows, grad_s[n], grad_v[n], gamma[n], i, restart)
            _projection_row(grad_t[n, i], to_radii, t, radii, grad, width)
            if is_halved:
                _fold_row(grad_weights[n, k], to_radii, i % 2 == 1, width)


@serial
def adaptive_backward(
    part: int,
    parts: int,
    rows: Array,
    grad_t: Array,
    grad_rule: Array,
    x: Array,
    s: Array,
    grad_s: Array,
    grad_v: Array,
    delta: Array,
    gamma: Array,
    weights: Array,
    rule: Array,
    later: Array,
    hold: bool,
) -> None:
    """`grad_rule` is (N, H, 10, 3): a sum for each row, so that the total does not depend on the threads.

    Row i needs the mean's gradient on row i + 1, and that needs t on row i + 2.
    """
    planes, height, width = x.shape
    start, stop = share(part, parts, planes * height)
    for row in range(start, stop):
        n, i = divmod(row, height)
        for r in range(i - 2 if row == start or i == 0 else i + 2, i + 3):
            t = rows[SUBBANDS + r % 3 * BANDS :]
            near = advance(rows, x[n], x[n], x[n], delta[n], r, r == i - 2)
            ascend_row(t, s[n, around(r, height)], rows, near, width)
            magnitude_row(rows[MAGNITUDES + r % 3 * GROUPS :], t, width)
            if r >= i:
                t, here = rows[SUBBANDS + (r - 1) % 3 * BANDS :], around(r - 1, height)
                grad, means = rows[GRAD_SUBBANDS + (r - 1) % 2 * BANDS :], rows[GRAD_MEANS + r % 3 * GROUPS :]
                _descent_row(grad, rows, grad_s[n], grad_v[n], gamma[n], r - 1, r == i)
                _projection_row(grad, means, t, weights[n, here], grad, width)
                _rule_row(means, grad_rule[n, here], rows, later[n, here], rule[n], width)
        direct, t = rows[GRAD_SUBBANDS + i % 2 * BANDS :], rows[SUBBANDS + i % 3 * BANDS :]
        _mean_row(grad_t[n, i], direct, rows, t, 0.0 if hold else 1.0, width)

"""The fused CPU kernels of the backward pass."""

from typing import Any

from .numba_rows import (
    GROUPS,
    MAGNITUDES,
    PAIRS,
    SUMS,
    TINY,
    Array,
    around,
    column_sums,
    inlined,
    magnitude_row,
    magnitude_sums,
    norm,
    serial,
    share,
    window_mean,
)
from .numba_vectors import LANES, absolute, if_at_least, load, maximum, poke, sqrt, store


@inlined
def _times_sign(value: Any, of: Any) -> Any:
    return if_at_least(of, 0.0, value, 0.0) - if_at_least(0.0, of, value, 0.0)


@serial
def project_backward(
    part: int, parts: int, rows: Array, grad_t: Array, grad_weights: Array, t: Array, weights: Array, grad: Array
) -> None:
    planes, height, _, width = t.shape
    for row in range(*share(part, parts, planes * height)):
        n, i = divmod(row, height)
        bands, radii, incoming, to_bands, to_radii = (
            t[n, i],
            weights[n, i],
            grad[n, i],
            grad_t[n, i],
            grad_weights[n, i],
        )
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
                value, bound, g = (
                    load(bands[band], j, width),
                    load(radii[group], j, width),
                    load(incoming[band], j, width),
                )
                store(to_bands[band], j, width, if_at_least(absolute(value), bound, 0.0, g))
                store(to_radii[group], j, width, if_at_least(absolute(value), bound, _times_sign(g, value), 0.0))


@inlined
def _lane_sum(rows: Array, value: Any) -> Any:
    poke(rows[0], 0, value)
    total = rows[0, 0]
    for lane in range(1, LANES):
        total += rows[0, lane]
    return total


@serial
def weights_backward(
    part: int, parts: int, rows: Array, grad_mean: Array, t: Array, rule: Array, grad: Array, grad_rule: Array
) -> None:
    """`grad_rule` is (N, H, 10, 3): a sum for each row, so that the total does not depend on the threads."""
    planes, height, _, width = t.shape
    start, stop = share(part, parts, planes * height)
    for row in range(start, stop):
        n, i = divmod(row, height)
        for r in range(i - 1 if row == start or i == 0 else i + 1, i + 2):
            magnitude_row(rows[MAGNITUDES + r % 3 * GROUPS :], t[n, around(r, height)], width)
        for group in range(GROUPS):
            magnitude_sums(rows, group, width)
            gain, offset, floor = rule[n, group, 0], rule[n, group, 1], rule[n, group, 2]
            incoming, to_mean, to_rule = grad[n, i, group], grad_mean[n, i, group], grad_rule[n, i, group]
            to_gain = to_offset = to_floor = load(incoming, 0, 0)
            for j in range(0, width, LANES):
                poke(rows[1], j, window_mean(rows[SUMS], j))
                mean = load(rows[1], j, width)  # Spare lanes must not reach the sums.
                spread = mean * mean + offset
                inverse = 1.0 / sqrt(maximum(spread, floor))
                scaled = load(incoming, j, width) * inverse
                slope = -0.5 * (gain * inverse) * scaled * inverse
                free = if_at_least(floor, spread, 0.0, slope)
                to_gain, to_offset, to_floor = to_gain + scaled, to_offset + free, to_floor + (slope - free)
                store(to_mean, j, width, 2.0 * mean * free)
            to_rule[0], to_rule[1] = _lane_sum(rows, to_gain), _lane_sum(rows, to_offset)
            to_rule[2] = _lane_sum(rows, to_floor)


@serial
def mean_backward(part: int, parts: int, rows: Array, grad_t: Array, t: Array, grad_mean: Array) -> None:
    """Adds to `grad_t`."""
    planes, height, _, width = t.shape
    for row in range(*share(part, parts, planes * height)):
        n, i = divmod(row, height)
        above, below = grad_mean[n, around(i - 1, height)], grad_mean[n, around(i + 1, height)]
        bands, out = t[n, i], grad_t[n, i]
        for group in range(GROUPS):
            column_sums(rows[SUMS], above[group], grad_mean[n, i, group], below[group], width)
            first, second, single = 2 * group, 2 * group + 1, group + PAIRS
            for j in range(0, width, LANES):
                g = window_mean(rows[SUMS], j)
                if group < PAIRS:
                    a, b = load(bands[first], j, width), load(bands[second], j, width)
                    scale = if_at_least(a * a + b * b, TINY, g / norm(a, b), 0.0)
                    store(out[first], j, width, load(out[first], j, width) + scale * a)
                    store(out[second], j, width, load(out[second], j, width) + scale * b)
                else:
                    signed = _times_sign(g, load(bands[single], j, width))
                    store(out[single], j, width, load(out[single], j, width) + signed)

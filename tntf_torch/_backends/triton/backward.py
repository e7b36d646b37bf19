"""The fused GPU kernels of the backward pass."""

import triton
import triton.language as tl

from .framelets import ascend_patch, load_patch, load_weights, store_bands
from .layout import BANDS, GROUPS, PAIRS, TINY, at, kernel, norm, tile


@triton.jit
def _times_sign(value: tl.tensor, of: tl.tensor) -> tl.tensor:
    return tl.where(of > 0, value, tl.where(of < 0, -value, 0.0))


@kernel
def dual_backward(
    grad_t: tl.tensor,
    grad_weights: tl.tensor,
    kept_t: tl.tensor,
    x: tl.tensor,
    s: tl.tensor,
    delta: tl.tensor,
    grad_v: tl.tensor,
    grad_s: tl.tensor,
    minus_gamma: tl.tensor,
    weights: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    HALVED: tl.constexpr,
    KEEPS_T: tl.constexpr,
) -> None:
    """Through the projection of t = s + δ A x. `grad_weights` has the full resolution, even if they are `HALVED`."""
    place, owned = tile(height, width, ROWS, COLUMNS)
    t = ascend_patch(s, load_patch(x, x, x, delta, place, True), place)
    grad = ascend_patch(grad_s, load_patch(grad_v, grad_v, grad_v, minus_gamma, place, True), place)
    radii, of_t, of_weights = load_weights(weights, place, HALVED), (), ()
    for group in tl.static_range(GROUPS):
        if group < PAIRS:
            a, b, grad_a, grad_b = t[2 * group], t[2 * group + 1], grad[2 * group], grad[2 * group + 1]
            outside, inverse = a * a + b * b >= radii[group] * radii[group], 1 / norm(a, b)
            radial = tl.where(outside, (grad_a * a + grad_b * b) * inverse, 0.0)
            shrink = tl.where(outside, radii[group] * inverse, 1.0)
            of_t += (shrink * (grad_a - radial * (a * inverse)), shrink * (grad_b - radial * (b * inverse)))
        else:
            outside = tl.abs(t[group + PAIRS]) >= radii[group]
            radial = tl.where(outside, _times_sign(grad[group + PAIRS], t[group + PAIRS]), 0.0)
            of_t += (tl.where(outside, 0.0, grad[group + PAIRS]),)
        of_weights += (radial,)
    store_bands(grad_t, of_t, place, owned)
    store_bands(grad_weights, of_weights, place, owned)
    if KEEPS_T:
        store_bands(kept_t, t, place, owned)


@kernel
def weights_backward(
    grad_mean: tl.tensor,
    grad_rule: tl.tensor,
    t: tl.tensor,
    rule: tl.tensor,
    grad: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """`grad_rule` is (programs, 10, 3): each program writes its own sums."""
    place, owned = tile(height, width, ROWS, COLUMNS)
    for group in tl.static_range(GROUPS):
        total = tl.zeros((ROWS, COLUMNS), t.dtype.element_ty)
        for k in tl.static_range(9):
            bands = t + at(place, BANDS, k // 3 - 1, k % 3 - 1)
            if group < PAIRS:
                total += norm(tl.load(bands + 2 * group * place.pitch), tl.load(bands + (2 * group + 1) * place.pitch))
            else:
                total += tl.abs(tl.load(bands + (group + PAIRS) * place.pitch))
        row, own = rule + (place.plane * GROUPS + group) * 3, at(place, GROUPS) + group * place.pitch
        mean, floor = total / 9, tl.load(row + 2)
        spread = mean * mean + tl.load(row + 1)
        inverse = 1 / tl.sqrt(tl.maximum(spread, floor))
        scaled = tl.where(owned, tl.load(grad + own), 0.0) * inverse
        slope = -0.5 * (tl.load(row) * inverse) * scaled * inverse
        free = tl.where(spread > floor, slope, 0.0)
        tl.store(grad_mean + own, 2 * mean * free, owned)
        sums = grad_rule + (tl.program_id(0).to(tl.int64) * GROUPS + group) * 3
        tl.store(sums, tl.sum(scaled))
        tl.store(sums + 1, tl.sum(free))
        tl.store(sums + 2, tl.sum(slope - free))


@kernel
def mean_backward(
    grad_t: tl.tensor,
    t: tl.tensor,
    grad_mean: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Adds to `grad_t`."""
    place, owned = tile(height, width, ROWS, COLUMNS)
    sums = ()
    for group in tl.static_range(GROUPS):
        total = tl.zeros((ROWS, COLUMNS), t.dtype.element_ty)
        for k in tl.static_range(9):
            total += tl.load(grad_mean + at(place, GROUPS, k // 3 - 1, k % 3 - 1) + group * place.pitch)
        if group < PAIRS:
            first = at(place, BANDS) + 2 * group * place.pitch
            a, b = tl.load(t + first), tl.load(t + first + width)
            scale = tl.where(a * a + b * b >= TINY, total / 9 / norm(a, b), 0.0)
            sums += (tl.load(grad_t + first) + scale * a, tl.load(grad_t + first + width) + scale * b)
        else:
            single = at(place, BANDS) + (group + PAIRS) * place.pitch
            sums += (tl.load(grad_t + single) + _times_sign(total / 9, tl.load(t + single)),)
    store_bands(grad_t, sums, place, owned)

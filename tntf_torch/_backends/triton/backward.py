"""The fused GPU kernels of the backward pass."""

import triton
import triton.language as tl

from .layout import BANDS, GROUPS, PAIRS, TINY, at, kernel, norm, tile


@triton.jit
def _times_sign(value: tl.tensor, of: tl.tensor) -> tl.tensor:
    return tl.where(of > 0, value, tl.where(of < 0, -value, 0.0))


@kernel
def project_backward(
    grad_t: tl.tensor,
    grad_weights: tl.tensor,
    t: tl.tensor,
    weights: tl.tensor,
    grad: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    place, owned = tile(height, width, ROWS, COLUMNS, 0)
    for group in tl.static_range(GROUPS):
        own = place.groups + group * place.pitch
        radius = tl.load(weights + own)
        if group < PAIRS:
            first = place.bands + 2 * group * place.pitch
            a, b = tl.load(t + first), tl.load(t + first + width)
            grad_a, grad_b = tl.load(grad + first), tl.load(grad + first + width)
            outside, inverse = a * a + b * b >= radius * radius, 1 / norm(a, b)
            radial = tl.where(outside, (grad_a * a + grad_b * b) * inverse, 0.0)
            shrink = tl.where(outside, radius * inverse, 1.0)
            tl.store(grad_t + first, shrink * (grad_a - radial * (a * inverse)), owned)
            tl.store(grad_t + first + width, shrink * (grad_b - radial * (b * inverse)), owned)
            tl.store(grad_weights + own, radial, owned)
        else:
            single = place.bands + (group + PAIRS) * place.pitch
            value, incoming = tl.load(t + single), tl.load(grad + single)
            outside = tl.abs(value) >= radius
            tl.store(grad_t + single, tl.where(outside, 0.0, incoming), owned)
            tl.store(grad_weights + own, tl.where(outside, _times_sign(incoming, value), 0.0), owned)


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
    place, owned = tile(height, width, ROWS, COLUMNS, 0)
    for group in tl.static_range(GROUPS):
        total = tl.zeros((ROWS, COLUMNS), t.dtype.element_ty)
        for k in tl.static_range(9):
            bands = t + at(place, BANDS, k // 3 - 1, k % 3 - 1)
            if group < PAIRS:
                total += norm(tl.load(bands + 2 * group * place.pitch), tl.load(bands + (2 * group + 1) * place.pitch))
            else:
                total += tl.abs(tl.load(bands + (group + PAIRS) * place.pitch))
        row, own = rule + (place.plane * GROUPS + group) * 3, place.groups + group * place.pitch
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
    place, owned = tile(height, width, ROWS, COLUMNS, 0)
    for group in tl.static_range(GROUPS):
        total = tl.zeros((ROWS, COLUMNS), t.dtype.element_ty)
        for k in tl.static_range(9):
            total += tl.load(grad_mean + at(place, GROUPS, k // 3 - 1, k % 3 - 1) + group * place.pitch)
        if group < PAIRS:
            first = place.bands + 2 * group * place.pitch
            a, b = tl.load(t + first), tl.load(t + first + width)
            scale = tl.where(a * a + b * b >= TINY, total / 9 / norm(a, b), 0.0)
            tl.store(grad_t + first, tl.load(grad_t + first) + scale * a, owned)
            tl.store(grad_t + first + width, tl.load(grad_t + first + width) + scale * b, owned)
        else:
            single = place.bands + (group + PAIRS) * place.pitch
            tl.store(grad_t + single, tl.load(grad_t + single) + _times_sign(total / 9, tl.load(t + single)), owned)

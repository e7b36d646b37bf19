"""The fused GPU kernels of the regulariser step."""

import triton
import triton.language as tl

from .framelets import ascend_patch, load_patch
from .layout import BANDS, GROUPS, PAIRS, TAPS, Place, at, kernel, norm, tile


@triton.jit
def _store_pair(
    out: tl.tensor, place: Place, owned: tl.tensor, pair: tl.constexpr, a: tl.tensor, b: tl.tensor, radius: tl.tensor
) -> None:
    shrink = tl.minimum(radius / norm(a, b), 1.0)
    tl.store(out + place.bands + 2 * pair * place.pitch, a * shrink, owned)
    tl.store(out + place.bands + (2 * pair + 1) * place.pitch, b * shrink, owned)


@triton.jit
def _store_single(
    out: tl.tensor, place: Place, owned: tl.tensor, group: tl.constexpr, t: tl.tensor, bound: tl.tensor
) -> None:
    tl.store(out + place.bands + (group + PAIRS) * place.pitch, tl.minimum(tl.maximum(t, -bound), bound), owned)


@kernel
def ascend(
    t: tl.tensor,
    x: tl.tensor,
    s: tl.tensor,
    step: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    place, owned = tile(height, width, ROWS, COLUMNS, 0)
    patch = load_patch(x, x, x, step, place, True)
    for band in tl.static_range(BANDS):
        tl.store(t + place.bands + band * place.pitch, ascend_patch(s, patch, place, band), owned)


@kernel
def dual_step(
    out: tl.tensor,
    u: tl.tensor,
    w: tl.tensor,
    previous: tl.tensor,
    s: tl.tensor,
    step: tl.tensor,
    weights: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    HALVED: tl.constexpr,
) -> None:
    """`out` may be `s`. `HALVED` weights each serve 2×2 pixels."""
    place, owned = tile(height, width, ROWS, COLUMNS, 0)
    patch = load_patch(u, w, previous, step, place, False)
    first, pitch = place.groups, place.pitch
    if HALVED:
        pitch = (pitch + 1) // 2
        row = place.plane * ((height + 1) // 2) + place.rows % height // 2
        first = row * GROUPS * pitch + place.columns % width // 2
    for group in tl.static_range(GROUPS):
        radius = tl.load(weights + first + group * pitch)
        if group < PAIRS:
            a, b = ascend_patch(s, patch, place, 2 * group), ascend_patch(s, patch, place, 2 * group + 1)
            _store_pair(out, place, owned, group, a, b, radius)
        else:
            _store_single(out, place, owned, group, ascend_patch(s, patch, place, group + PAIRS), radius)


@triton.jit
def _three_along(x: tl.tensor, index: tl.tensor, axis: tl.constexpr) -> tl.tensor:
    index = tl.broadcast_to(index, x.shape)
    before, after = tl.maximum(index - 1, 0), tl.minimum(index + 1, x.shape[axis] - 1)
    return tl.gather(x, before, axis) + x + tl.gather(x, after, axis)


@triton.jit
def _estimate(
    weights: tl.tensor, rule: tl.tensor, place: Place, owned: tl.tensor, group: tl.constexpr, magnitude: tl.tensor
) -> tl.tensor:
    """Store and return one group's weights, which are right everywhere but on the tile's rim."""
    sums = _three_along(magnitude, tl.arange(0, magnitude.shape[0])[:, None], 0)
    mean = _three_along(sums, tl.arange(0, magnitude.shape[1])[None, :], 1) / 9
    row = rule + (place.plane * GROUPS + group) * 3
    radius = tl.load(row) / tl.sqrt(tl.maximum(mean * mean + tl.load(row + 1), tl.load(row + 2)))
    tl.store(weights + place.groups + group * place.pitch, radius, owned)
    return radius


@kernel
def adaptive_step(
    out: tl.tensor,
    weights: tl.tensor,
    u: tl.tensor,
    w: tl.tensor,
    previous: tl.tensor,
    s: tl.tensor,
    step: tl.tensor,
    rule: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Tiles overlap by a rim of one pixel, so that the 3×3 windows never leave the chip."""
    place, owned = tile(height, width, ROWS, COLUMNS, 1)
    patch = load_patch(u, w, previous, step, place, False)
    for group in tl.static_range(GROUPS):
        if group < PAIRS:
            a, b = ascend_patch(s, patch, place, 2 * group), ascend_patch(s, patch, place, 2 * group + 1)
            _store_pair(out, place, owned, group, a, b, _estimate(weights, rule, place, owned, group, norm(a, b)))
        else:
            t = ascend_patch(s, patch, place, group + PAIRS)
            _store_single(out, place, owned, group, t, _estimate(weights, rule, place, owned, group, tl.abs(t)))


@kernel
def descend(
    v: tl.tensor,
    w: tl.tensor,
    s: tl.tensor,
    step: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    place, owned = tile(height, width, ROWS, COLUMNS, 0)
    total = tl.zeros((ROWS, COLUMNS), v.dtype.element_ty)
    for k in tl.static_range(16):
        bands = s + at(place, BANDS, 1 - k // 4, 1 - k % 4)
        for band in tl.static_range(BANDS):
            if TAPS[16 * band + k] != 0:
                total += tl.load(bands + band * place.pitch) * TAPS[16 * band + k]
    tl.store(v + place.pixel, tl.load(w + place.pixel) - tl.load(step + place.plane) * total, owned)

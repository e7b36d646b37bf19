"""The fused GPU kernels of the regulariser step."""

import triton
import triton.language as tl

from .framelets import ascend_patch, load_patch, load_weights, store_bands
from .layout import BANDS, GROUPS, PAIRS, TAPS, Place, at, kernel, norm, tile


@triton.jit
def _project(t: tl.tuple, radii: tl.tuple) -> tl.tuple:
    bands = ()
    for group in tl.static_range(GROUPS):
        if group < PAIRS:
            shrink = tl.minimum(radii[group] / norm(t[2 * group], t[2 * group + 1]), 1.0)
            bands += (t[2 * group] * shrink, t[2 * group + 1] * shrink)
        else:
            bands += (tl.minimum(tl.maximum(t[group + PAIRS], -radii[group]), radii[group]),)
    return bands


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
    place, owned = tile(height, width, ROWS, COLUMNS)
    store_bands(t, ascend_patch(s, load_patch(x, x, x, step, place, True), place), place, owned)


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
    """`out` may be `s`."""
    place, owned = tile(height, width, ROWS, COLUMNS)
    t = ascend_patch(s, load_patch(u, w, previous, step, place, False), place)
    store_bands(out, _project(t, load_weights(weights, place, HALVED)), place, owned)


@triton.jit
def _three_along(x: tl.tensor, index: tl.tensor, axis: tl.constexpr) -> tl.tensor:
    index = tl.broadcast_to(index, x.shape)
    before, after = tl.maximum(index - 1, 0), tl.minimum(index + 1, x.shape[axis] - 1)
    return tl.gather(x, before, axis) + x + tl.gather(x, after, axis)


@triton.jit
def _estimate_weights(t: tl.tuple, rule: tl.tensor, place: Place) -> tl.tuple:
    """They are right everywhere but on the tile's rim."""
    radii = ()
    for group in tl.static_range(GROUPS):
        magnitude = norm(t[2 * group], t[2 * group + 1]) if group < PAIRS else tl.abs(t[group + PAIRS])
        sums = _three_along(magnitude, tl.arange(0, magnitude.shape[0])[:, None], 0)
        mean = _three_along(sums, tl.arange(0, magnitude.shape[1])[None, :], 1) / 9
        row = rule + (place.plane * GROUPS + group) * 3
        radii += (tl.load(row) / tl.sqrt(tl.maximum(mean * mean + tl.load(row + 1), tl.load(row + 2))),)
    return radii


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
    t = ascend_patch(s, load_patch(u, w, previous, step, place, False), place)
    radii = _estimate_weights(t, rule, place)
    store_bands(weights, radii, place, owned)
    store_bands(out, _project(t, radii), place, owned)


@triton.jit
def _spread_row(sums: tl.tuple, s: tl.tensor, place: Place, source: tl.constexpr) -> tl.tuple:
    """Adds what one row of subbands gives to each row of the strip. Triton drops the loads that no tap uses."""
    values, new = (), ()
    for k in tl.static_range(4 * BANDS):
        values += (tl.load(s + at(place, BANDS, source, 1 - k % 4) + k // 4 * place.pitch),)
    for row in tl.static_range(len(sums)):
        total = sums[row]
        if row - source >= -1 and row - source <= 2:
            for k in tl.static_range(4 * BANDS):
                if TAPS[16 * (k // 4) + 4 * (row - source + 1) + k % 4] != 0:
                    total += values[k] * TAPS[16 * (k // 4) + 4 * (row - source + 1) + k % 4]
        new += (total,)
    return new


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
    STRIP: tl.constexpr,
) -> None:
    """The rows of a strip share their loads."""
    place, owned = tile(height, width, ROWS, COLUMNS, 0, STRIP)
    size, sums, results = tl.load(step + place.plane), (), ()
    for _ in tl.static_range(STRIP):
        sums += (tl.zeros((ROWS, COLUMNS), v.dtype.element_ty),)
    for source in tl.static_range(-2, STRIP + 1):
        sums = _spread_row(sums, s, place, source)
    for row in tl.static_range(STRIP):
        results += (tl.load(w + at(place, 1, row)) - size * sums[row],)
    for row in tl.static_range(STRIP):
        tl.store(v + at(place, 1, row), results[row], owned & (place.rows + row < height))

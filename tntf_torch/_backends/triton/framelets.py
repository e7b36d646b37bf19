"""A for one tile, from pixels held in registers."""

import triton
import triton.language as tl

from .layout import TAPS, Place, at


@triton.jit
def load_patch(
    u: tl.tensor, w: tl.tensor, previous: tl.tensor, step: tl.tensor, place: Place, ALONE: tl.constexpr
) -> tl.tuple:
    """step · (u + w − previous), or step · u `ALONE`, on the 4×4 pixels that the filters reach."""
    size = tl.load(step + place.plane)
    values = ()
    for k in tl.static_range(16):
        offsets = at(place, 1, k // 4 - 1, k % 4 - 1)
        value = tl.load(u + offsets)
        if not ALONE:
            value += tl.load(w + offsets) - tl.load(previous + offsets)
        values += (size * value,)  # type: ignore[assignment]  # Triton would evaluate an annotation.
    return values


@triton.jit
def ascend_patch(s: tl.tensor, patch: tl.tuple, place: Place, band: tl.constexpr) -> tl.tensor:
    total = tl.load(s + place.bands + band * place.pitch)
    for k in tl.static_range(16):
        if TAPS[16 * band + k] != 0:
            total += patch[k] * TAPS[16 * band + k]
    return total

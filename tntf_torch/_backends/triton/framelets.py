"""The subbands of one tile and their weights, read into registers.

A kernel reads all that it needs before it writes anything. The compiler cannot move a load past a store, so each
would otherwise wait for memory in turn, which takes twice as long.
"""

import triton
import triton.language as tl

from .layout import BANDS, GROUPS, TAPS, Place, at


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
        values += (size * value,)
    return values


@triton.jit
def ascend_patch(s: tl.tensor, patch: tl.tuple, place: Place) -> tl.tuple:
    """s plus the patch's subbands."""
    bands, first = (), s + at(place, BANDS)
    for band in tl.static_range(BANDS):
        total = tl.load(first + band * place.pitch)
        for k in tl.static_range(16):
            if TAPS[16 * band + k] != 0:
                total += patch[k] * TAPS[16 * band + k]
        bands += (total,)
    return bands


@triton.jit
def load_weights(weights: tl.tensor, place: Place, HALVED: tl.constexpr) -> tl.tuple:
    """`HALVED` weights each serve 2×2 pixels."""
    first, pitch, radii = at(place, GROUPS), place.pitch, ()
    if HALVED:
        pitch = (pitch + 1) // 2
        row = place.plane * ((place.height + 1) // 2) + place.rows // 2
        first = row * GROUPS * pitch + place.columns // 2
    for group in tl.static_range(GROUPS):
        radii += (tl.load(weights + first + group * pitch),)
    return radii


@triton.jit
def store_bands(out: tl.tensor, bands: tl.tuple, place: Place, owned: tl.tensor) -> None:
    """Subbands or weights."""
    first = out + at(place, len(bands))
    for band in tl.static_range(len(bands)):
        tl.store(first + band * place.pitch, bands[band], owned)

"""What the Numba kernels share: compile options, the scratch space, and arithmetic on vectors and rows.

Each kernel streams over its share of all the rows of all the planes. Images are (N, H, W), subbands
(N, H, 12, W) and weights (N, H, 10, W): what belongs to one row lies together. `rows` is a thread's
own scratch space, whose rows have two vectors to spare.
"""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from ..internals import WITHOUT_REFERENCE_COUNTS
from .vectors import LANES, absolute, interleave, load, maximum, minimum, peek, poke, sqrt

Array = NDArray[np.floating]

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True} | WITHOUT_REFERENCE_COUNTS
_INLINE: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True}
inlined = njit(**_INLINE, **_OPTIONS)


# Numba's cache watches only a kernel's own file, but its helpers and the taps are compiled in too.
_SOURCES = [*sorted(Path(__file__).parents[1].rglob("*.py")), *Path(__file__).parents[3].glob("_filters/taps.py")]
_FINGERPRINT = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:12]


def serial(function: Any) -> Any:
    """Compile on first use, and keep the result on disk if anywhere can be written to."""
    function.__qualname__ += f"_{_FINGERPRINT}"
    try:
        return njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return njit(**_OPTIONS)(function)


PAIRS, GROUPS, BANDS = 2, 10, 12
TINY = 1e-24

# Scratch rows: a ring of 4 image rows, 3 filtered rows, 1 for window sums, 4 for the running sums of
# a synthesis, then rings of 3 for the subbands and their magnitudes. The backward pass adds the first
# 7 again for a second image, and rings of 2 and 3 for the gradients of the subbands and their means.
FILTERED, SUMS, SPREAD, SUBBANDS = 4, 7, 8, 12
MAGNITUDES = SUBBANDS + 3 * BANDS
SECOND_IMAGE = MAGNITUDES + 3 * GROUPS
GRAD_SUBBANDS = SECOND_IMAGE + SUMS
GRAD_MEANS = GRAD_SUBBANDS + 2 * BANDS
SCRATCH_ROWS = GRAD_MEANS + 3 * GROUPS


@inlined
def share(part: int, parts: int, total: int) -> tuple[int, int]:
    return total * part // parts, total * (part + 1) // parts


@inlined
def around(index: int, size: int) -> int:
    """index % size, without the division that the common case does not need."""
    return index if 0 <= index < size else index % size


@inlined
def wrap_ends(row: Array, before: int, width: int, after: int) -> None:
    """Fill the margins around row[before : before + width] periodically."""
    for j in range(before - 1, -1, -1):
        row[j] = row[j + width]
    for j in range(before + width, before + width + after):
        row[j] = row[j - width]


@inlined
def dot(taps: Any, x: Any) -> Any:
    return taps[0] * x[0] + taps[1] * x[1] + taps[2] * x[2] + taps[3] * x[3]


@inlined
def four_along(row: Array, j: int) -> Any:
    return peek(row, j), peek(row, j + 1), peek(row, j + 2), peek(row, j + 3)


@inlined
def four_down(rows: Any, j: int, width: int) -> Any:
    return load(rows[0], j, width), load(rows[1], j, width), load(rows[2], j, width), load(rows[3], j, width)


@inlined
def norm(a: Any, b: Any) -> Any:
    return sqrt(maximum(a * a + b * b, TINY))


@inlined
def shrinkage(a: Any, b: Any, radius: Any) -> Any:
    return minimum(radius / norm(a, b), 1.0)


@inlined
def clip(value: Any, bound: Any) -> Any:
    return minimum(maximum(value, 0.0 - bound), bound)


@inlined
def double_row(out: Array, halved: Array) -> None:
    """One row of weights of half the size, at full width."""
    count = halved.shape[1]
    for group in range(GROUPS):
        for j in range(0, count, LANES):
            weights = load(halved[group], j, count)
            first, second = interleave(weights, weights)
            poke(out[group], 2 * j, first)
            poke(out[group], 2 * j + LANES, second)


@inlined
def magnitude_row(out: Array, t: Array, width: int) -> None:
    for pair in range(PAIRS):
        for j in range(0, width, LANES):
            poke(out[pair], j, norm(load(t[2 * pair], j, width), load(t[2 * pair + 1], j, width)))
    for group in range(PAIRS, GROUPS):
        for j in range(0, width, LANES):
            poke(out[group], j, absolute(load(t[group + PAIRS], j, width)))


@inlined
def column_sums(out: Array, above: Array, level: Array, below: Array, width: int) -> None:
    """Sum three rows into a row with one wrapped pixel at each end: half of a 3×3 window."""
    for j in range(0, width, LANES):
        poke(out, j + 1, load(above, j, width) + load(level, j, width) + load(below, j, width))
    wrap_ends(out, 1, width, 1)


@inlined
def magnitude_sums(rows: Array, group: int, width: int) -> None:
    ring = MAGNITUDES + group
    column_sums(rows[SUMS], rows[ring], rows[ring + GROUPS], rows[ring + 2 * GROUPS], width)


@inlined
def window_mean(sums: Array, j: int) -> Any:
    return (peek(sums, j) + peek(sums, j + 1) + peek(sums, j + 2)) * (1 / 9)

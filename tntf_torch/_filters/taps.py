"""The filter banks: the only place that defines the taps."""

from typing import Any

import numpy as np


def _separable_bank(rows: np.ndarray) -> np.ndarray:
    return np.array([np.outer(down, across) for down in rows for across in rows])


DHF = 0.25 * (
    np.array(
        [
            [[1, 1], [1, 1]],
            [[1, 0], [0, -1]],
            [[0, -1], [1, 0]],
            [[1, -1], [0, 0]],
            [[1, 0], [-1, 0]],
            [[0, 0], [1, -1]],
            [[0, 1], [0, -1]],
        ]
    )
)
_DCT_ROWS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]]) / np.sqrt(3)
DCT = _separable_bank(_DCT_ROWS)
HAAR = _separable_bank(np.array([[1, 1], [1, -1]]) / 2)
# The piecewise linear B-spline framelet of Ron and Shen (1997).
BSPLINE = _separable_bank(np.array([[1, 2, 1], [2**0.5, 0, -(2**0.5)], [-1, 2, -1]]) / 4)
NAMED_BANKS = {"dhf": DHF, "dct": DCT, "haar": HAAR, "bspline": BSPLINE}

# Both levels as one bank on the pixels (i-1..i+2, j-1..j+2). The DHF low-pass is separable, so each
# second-level filter is an outer product of two of these rows.
SMOOTHED_DCT_ROWS = np.array([np.convolve(row, DHF[0].sum(0)) for row in _DCT_ROWS])
PENALISED_DHF = np.pad(DHF[1:5], ((0, 0), (1, 1), (1, 1)))
DIRECT_DCT = np.pad(DCT[1:], ((0, 0), (0, 1), (0, 1)))
SMOOTHED_DCT = _separable_bank(SMOOTHED_DCT_ROWS)[1:]
MERGED = np.concatenate([PENALISED_DHF, SMOOTHED_DCT])
DIFFERENCES = np.array([[[-1.0, 1], [0, 0]], [[-1, 0], [1, 0]]])

Taps = tuple[Any, ...]


def as_taps(filters: np.ndarray) -> Taps:
    """Nested tuples: hashable, and out of reach of a module's `.half()` or `.float()`."""
    return tuple(as_taps(part) if part.ndim else float(part) for part in filters)

"""The filter banks: the only place that defines the taps."""

from functools import reduce
from itertools import combinations, product
from typing import Any

import numpy as np


def _separable_bank(rows: np.ndarray, dims: int = 2) -> np.ndarray:
    return np.array([reduce(np.multiply.outer, factors) for factors in product(rows, repeat=dims)])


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
_HAAR_ROWS = np.array([[1, 1], [1, -1]]) / 2
# The piecewise linear B-spline framelet of Ron and Shen (1997).
_BSPLINE_ROWS = np.array([[1, 2, 1], [2**0.5, 0, -(2**0.5)], [-1, 2, -1]]) / 4
# In a cube the DHF has the mean of the eight corners, and the difference of each two.
_CORNERS = np.eye(8).reshape(8, 2, 2, 2)
_DHF_OF_CUBES = np.array([_CORNERS.sum(0), *(a - b for a, b in combinations(_CORNERS, 2))]) / 8
NAMED_BANKS = {
    dims: {"dhf": dhf}
    | {
        name: _separable_bank(rows, dims)
        for name, rows in (("dct", _DCT_ROWS), ("haar", _HAAR_ROWS), ("bspline", _BSPLINE_ROWS))
    }
    for dims, dhf in ((2, DHF), (3, _DHF_OF_CUBES))
}

# Both levels as one bank on the pixels (i-1..i+2, j-1..j+2). The DHF low-pass is separable, so each
# second-level filter is an outer product of two of these rows.
SMOOTHED_DCT_ROWS = np.array([np.convolve(row, DHF[0].sum(0)) for row in _DCT_ROWS])
PENALISED_DHF = np.pad(DHF[1:5], ((0, 0), (1, 1), (1, 1)))
DIRECT_DCT = np.pad(DCT[1:], ((0, 0), (0, 1), (0, 1)))
SMOOTHED_DCT = _separable_bank(SMOOTHED_DCT_ROWS)[1:]
MERGED = np.concatenate([PENALISED_DHF, SMOOTHED_DCT])
DIFFERENCES = np.array([[[-1.0, 1], [0, 0]], [[-1, 0], [1, 0]]])

# For volumes, on 3×3×3 voxels: the DHF's differences along the three axes, and the six DCT filters of second order.
VOLUME_DIFFERENCES = np.pad(_CORNERS[[4, 2, 1]] - _CORNERS[0], ((0, 0), (1, 0), (1, 0), (1, 0)))
_SECOND_ORDER = [sum(orders) == 2 for orders in product(range(3), repeat=3)]
# Scaled so that the bank's norm is just below 1.
VOLUME = np.concatenate([0.285 * VOLUME_DIFFERENCES, 0.79 * NAMED_BANKS[3]["dct"][_SECOND_ORDER]])
# Each is the outer product of a 3×3 filter between the rows and three taps along them, which here have a norm of 1.
_STRONGEST_ROWS = np.array([max(taps.reshape(9, 3), key=np.linalg.norm) for taps in VOLUME])
VOLUME_ALONG_ROWS = _STRONGEST_ROWS / np.linalg.norm(_STRONGEST_ROWS, axis=1, keepdims=True)
VOLUME_BETWEEN_ROWS = np.einsum("bzyx,bx->bzy", VOLUME, VOLUME_ALONG_ROWS)

Taps = tuple[Any, ...]


def as_taps(filters: np.ndarray) -> Taps:
    """Nested tuples: hashable, and out of reach of a module's `.half()` or `.float()`."""
    return tuple(as_taps(part) if part.ndim else float(part) for part in filters)

"""Hands volumes to the kernels of `kernels/volumes.py`. Outputs come first, and the caller allocates them."""

from functools import cache
from typing import Any

import numpy as np
from torch import Tensor

from ..._filters.taps import Taps
from . import threads
from .kernels import volumes
from .kernels.vectors import LANES

# A voxel's filters reach this many rows of its volume.
_NEAR_ROWS = 9


@cache
def _list_rows(taps: Taps, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    filters = np.array(taps, dtype)
    return np.ascontiguousarray(np.argwhere(filters.any(3))), filters[filters.any(3)].ravel()


@cache
def _flatten_taps(taps: Taps, dtype: np.dtype) -> np.ndarray:
    """With the bands last."""
    return np.moveaxis(np.array(taps, dtype), 0, 3).ravel()


def _array(x: Tensor) -> np.ndarray:
    return x.detach().contiguous().flatten(0, 1).numpy()


def _scratch(x: Tensor) -> Any:
    return threads.scratch((threads.thread_count(x.numel()), _NEAR_ROWS, x.shape[-1] + 2 * LANES), x.dtype)


def ascend(t: Tensor, x: Tensor, s: Tensor, step: Tensor, bounds: Tensor | None, taps: Taps) -> None:
    arrays = [*map(_array, (t, x, s)), _array(step).ravel(), _array(s[:0] if bounds is None else bounds)]
    threads.run(volumes.ascend, _scratch(x), *arrays, _flatten_taps(taps, arrays[0].dtype))


def descend(v: Tensor, w: Tensor, s: Tensor, step: Tensor, taps: Taps) -> None:
    scratch, arrays = _scratch(w), [*map(_array, (v, w, s)), _array(step).ravel()]
    bank = _list_rows(taps, arrays[0].dtype)
    threads.run(volumes.descend, scratch, *arrays, bank, np.empty((len(scratch), len(bank[0])), np.intp))

"""Hands volumes to the kernels of `kernels/volumes.py`. Outputs come first, and the caller allocates them."""

from typing import Any

import numpy as np
from torch import Tensor

from . import threads
from .kernels import volumes
from .kernels.vectors import LANES


def _array(x: Tensor) -> np.ndarray:
    return x.detach().contiguous().flatten(0, 1).numpy()


def _scratch(x: Tensor) -> Any:
    return threads.scratch((threads.thread_count(x.numel()), volumes.BANDS, x.shape[-1] + 2 * LANES), x.dtype)


def ascend(t: Tensor, x: Tensor, s: Tensor, step: Tensor, bounds: Tensor | None) -> None:
    arrays = [*map(_array, (t, x, s)), _array(step).ravel(), _array(s[:0] if bounds is None else bounds)]
    threads.run(volumes.ascend, _scratch(x), *arrays)


def descend(v: Tensor, w: Tensor, s: Tensor, step: Tensor) -> None:
    threads.run(volumes.descend, _scratch(w), *map(_array, (v, w, s)), _array(step).ravel())

"""Hands CPU tensors to the Numba kernels. Outputs come first, and the caller allocates them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import numba_backward, numba_blur, numba_kernels, numba_sweep, numba_threads
from .numba_rows import SCRATCH_ROWS

# More than this, and the rows that a sweep has in hand outgrow the second-level cache.
_STEPS_PER_SWEEP = 4


def _array(tensor: Tensor) -> np.ndarray:
    """A view with the batch and channel axes merged, and the subbands of a row together."""
    array = tensor.numpy(force=True)
    if array.ndim == 5:
        array = array.swapaxes(2, 3)
    shape = array.shape
    return np.ascontiguousarray(array.reshape((shape[0] * shape[1], *shape[2:])))


def _steps(step: Tensor) -> np.ndarray:
    return _array(step).ravel()


def _row_length(width: int, margin: int) -> int:
    # An odd number of cache lines per row keeps the rows out of each other's cache sets.
    return (width + margin + 63) // 32 * 32 + 16


def _scratch(like: Tensor, margin: int) -> Any:
    pixels = math.prod(like.shape[:2]) * math.prod(like.shape[-2:])
    shape = (numba_threads.thread_count(pixels), SCRATCH_ROWS, _row_length(like.shape[-1], margin))
    return numba_threads.scratch(shape, like.dtype)


def _run(kernel: Callable[..., None], tensors: tuple[Tensor, ...], *rest: Any, margin: int = 4) -> Any:
    """Launch, and return the scratch space and the arrays."""
    scratch, arrays = _scratch(tensors[0], margin), [_array(tensor) for tensor in tensors]
    numba_threads.run(kernel, scratch, *arrays, *rest)
    return scratch, arrays


def ascend(t: Tensor, x: Tensor, s: Tensor, step: Tensor) -> None:
    _run(numba_kernels.ascend, (t, x, s), _steps(step))


def descend(v: Tensor, w: Tensor, s: Tensor, step: Tensor) -> None:
    _run(numba_kernels.descend, (v, w, s), _steps(step))


def dual_step(out: Tensor, u: Tensor, w: Tensor, previous: Tensor, s: Tensor, step: Tensor, weights: Tensor) -> None:
    _run(numba_kernels.dual_step, (out, u[:0], u, w, previous, s, weights), _steps(step), _steps(step))


def dual_descent(
    out: Tensor, v: Tensor, u: Tensor, w: Tensor, previous: Tensor, s: Tensor, delta: Tensor, weights: Tensor,
    gamma: Tensor,
) -> None:  # fmt: skip
    steps = _steps(delta), _steps(gamma)
    scratch, (bands, image, _, start, *_) = _run(numba_kernels.dual_step, (out, v, u, w, previous, s, weights), *steps)
    numba_threads.run(numba_kernels.descend_seams, scratch, image, start, bands, steps[1])


def adaptive_step(
    out: Tensor, weights: Tensor, u: Tensor, w: Tensor, previous: Tensor, s: Tensor, step: Tensor, rule: Tensor
) -> None:
    _run(numba_kernels.adaptive_step, (out, weights, u, w, previous, s, rule), _steps(step))


def project(out: Tensor, t: Tensor, weights: Tensor) -> None:
    _run(numba_kernels.project, (out, t, weights))


def project_backward(grad_t: Tensor, grad_weights: Tensor, t: Tensor, weights: Tensor, grad: Tensor) -> None:
    _run(numba_backward.project_backward, (grad_t, grad_weights, t, weights, grad))


def dual_backward(
    grad_t: Tensor, grad_weights: Tensor, x: Tensor, s: Tensor, delta: Tensor, weights: Tensor, gamma: Tensor,
    grad_s: Tensor, grad_v: Tensor,
) -> None:  # fmt: skip
    tensors = grad_t, grad_weights, x, s, weights, grad_s, grad_v
    _run(numba_backward.dual_backward, tensors, _steps(delta), _steps(gamma))


def adaptive_backward(
    grad_t: Tensor, x: Tensor, s: Tensor, delta: Tensor, rule: Tensor, gamma: Tensor, weights: Tensor, grad_s: Tensor,
    grad_v: Tensor, later: Tensor, hold: bool,
) -> Tensor:  # fmt: skip
    """Fill `grad_t` and return the gradient of the rule."""
    by_row = x.new_empty(*x.shape[:3], *rule.shape[2:])
    tensors = grad_t, x, s, weights, rule, grad_s, grad_v, later
    _run(numba_backward.adaptive_backward, tensors, _steps(delta), _steps(gamma), by_row.flatten(0, 1).numpy(), hold)
    return by_row.sum(2)


def fourier_step(u: Tensor, blurred: Tensor | None, v: Tensor, z: Tensor, kernel: Tensor, step: Tensor) -> None:
    spectra = (u, u[:0] if blurred is None else blurred, v, z, kernel)
    parts = tuple(torch.view_as_real(each.resolve_conj()).flatten(-2) for each in spectra)
    _run(numba_blur.fourier_step, parts, _steps(step))


def convolve(out: Tensor, x: Tensor, columns: Tensor, across: Tensor, up: int, left: int) -> None:
    gradient_step(out, x, x[:0], x[:0], columns, across, up, left)


def gradient_step(
    out: Tensor, u: Tensor, target: Tensor, step: Tensor, columns: Tensor, across: Tensor, up: int, left: int
) -> None:
    _run(numba_blur.filter_step, (out, u, target, columns, across), _steps(step), up, left, margin=across.shape[-1])


def can_sweep(u: Tensor, up: int) -> bool:
    """Whether the planes are tall enough for `boxed_steps`."""
    return u.shape[-2] >= 2 * numba_sweep.rows_per_step(up)


def boxed_steps(
    u: Tensor, w: Tensor, s: Tensor, weights: Tensor, target: Tensor, gamma: Tensor, delta: Tensor, count: int,
    columns: Tensor, across: Tensor, up: int, left: int,
) -> None:  # fmt: skip
    """`count` steps of `gradient_step`, `dual_step`, `descend` and clamping to [0, 1], in place in u, w and s."""
    scratch, (height, width) = _scratch(u, across.shape[-1]), u.shape[-2:]
    x = u.new_zeros(*u.shape[:3], _row_length(width, 0))
    arrays = [_array(tensor) for tensor in (u, w, s, weights, target, columns, across, x)]
    # Enough strips for the threads to share evenly, as long as each has room for its two wedges.
    room = height // (2 * numba_sweep.rows_per_step(up))
    strips = min(len(scratch) // math.gcd(len(scratch), len(arrays[0])), room)
    depth, sizes = min(_STEPS_PER_SWEEP, room // strips), (_steps(gamma), _steps(delta))
    for done in range(0, count, depth):
        for wedges in (False, True):
            plan = min(depth, count - done), strips, wedges
            numba_threads.run(numba_sweep.sweep, scratch, *arrays, *sizes, up, left, *plan)

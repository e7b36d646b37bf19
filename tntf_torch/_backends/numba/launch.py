"""Hands CPU tensors to the Numba kernels. Outputs come first, and the caller allocates them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..conv import Ascent
from ..operators import Pullback
from . import threads
from .block_filter import BLOCK, BlockFilter
from .kernels import backward, blocks, data_step, forward, sweep
from .kernels.layout import SCRATCH_ROWS
from .separable import Separable

# More than this, and the rows that a sweep has in hand outgrow the second-level cache.
_STEPS_PER_SWEEP = 4
# The framelets reach less than this beyond a row.
_MARGIN = 4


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


def _scratch(like: Tensor, margin: int = _MARGIN) -> Any:
    pixels = math.prod(like.shape[:2]) * math.prod(like.shape[-2:])
    shape = (threads.thread_count(pixels), SCRATCH_ROWS, _row_length(like.shape[-1], margin))
    return threads.scratch(shape, like.dtype)


def _run(kernel: Callable[..., None], *arguments: Any, margin: int = _MARGIN) -> None:
    """The first argument sets the size of the scratch space."""
    arrays = [_array(each) if isinstance(each, Tensor) else each for each in arguments]
    threads.run(kernel, _scratch(arguments[0], margin), *arrays)


def ascend(t: Tensor, x: Tensor, s: Tensor, step: Tensor) -> None:
    _run(forward.ascend, t, x, s, _steps(step))


def descend(v: Tensor, w: Tensor, s: Tensor, step: Tensor) -> None:
    _run(forward.descend, v, w, s, _steps(step))


def dual_descent(out: Tensor, v: Tensor, ascent: Ascent, weights: Tensor, gamma: Tensor) -> None:
    *planes, delta = ascent
    _run(forward.dual_step, out, v, *planes, _steps(delta), weights, _steps(gamma))
    _run(forward.descend_seams, v, ascent.w, out, _steps(gamma))


def adaptive_descent(out: Tensor, v: Tensor, weights: Tensor, ascent: Ascent, rule: Tensor, gamma: Tensor) -> None:
    *planes, s, delta = ascent
    old, parts = _array(s), len(_scratch(out))
    rows = old.reshape(-1, *old.shape[2:])
    cuts = len(rows) * np.arange(parts + 1) // parts
    beyond = old.take([-1, 0], 1), rows[np.stack([cuts[:-1] - 1, cuts[1:]], 1) % len(rows)]
    _run(forward.adaptive_step, out, v, weights, *planes, old, *beyond, _steps(delta), rule, _steps(gamma))
    _run(forward.descend_seams, v, ascent.w, out, _steps(gamma))


def dual_backward(grad_t: Tensor, grad_weights: Tensor, pullback: Pullback, weights: Tensor) -> None:
    *planes, delta, gamma = pullback
    _run(backward.dual_backward, grad_t, grad_weights, *planes, _steps(delta), _steps(gamma), weights)


def adaptive_backward(
    grad_t: Tensor, pullback: Pullback, *, weights: Tensor, rule: Tensor, later: Tensor, hold: bool
) -> Tensor:
    """Fill `grad_t` and return the gradient of the rule."""
    *planes, delta, gamma = pullback
    by_row = rule.new_empty(*pullback.x.shape[:3], *rule.shape[2:])
    outputs = grad_t, by_row.flatten(0, 1).numpy()
    _run(backward.adaptive_backward, *outputs, *planes, _steps(delta), _steps(gamma), weights, rule, later, hold)
    return by_row.sum(2)


def fourier_step(u: Tensor, blurred: Tensor | None, v: Tensor, z: Tensor, kernel: Tensor, step: Tensor) -> None:
    spectra = u, u[:0] if blurred is None else blurred, v, z, kernel
    parts = (torch.view_as_real(each.resolve_conj()).flatten(-2) for each in spectra)
    _run(data_step.fourier_step, *parts, _steps(step))


def filter_step(u: Tensor, taps: Separable, *, target: Tensor, step: Tensor) -> Tensor:
    """u − step · (taps ⋆ u − target)"""
    out = u.new_empty(u.shape)
    _run(data_step.filter_step, out, u, target, _steps(step), *taps, margin=taps.across.shape[-1])
    return out


def add_filtered(out: Tensor, base: Tensor, source: Tensor, applied: BlockFilter, *, keep: float, gain: Tensor) -> None:
    """Set the filter's blocks of a contiguous `out` to keep · base + gain · filter(source)."""
    (above, below, before, after), planes = applied.reach, _array(out)
    stride = _row_length(BLOCK, before + after)
    parts = threads.thread_count(len(planes) * len(applied.blocks) * BLOCK**2 // 4)  # Most blocks are narrower.
    scratch = np.zeros((parts, above + BLOCK + below, stride), planes.dtype)
    offsets, gains = applied.places @ (stride, 1), _steps(gain.expand(*out.shape[:2], 1, 1)).copy()
    layout = applied.taps, offsets, applied.reach, applied.blocks, tuple(applied.hidden)
    threads.run(blocks.add_filtered, scratch, planes, _array(base), _array(source), keep, gains, *layout)


def can_sweep(u: Tensor, up: int) -> bool:
    """Whether the planes are tall enough for `paper_steps`."""
    return u.shape[-2] >= 2 * sweep.rows_per_step(up)


def paper_steps(count: int, ascent: Ascent, taps: Separable, *, weights: Tensor, target: Tensor, gamma: Tensor) -> None:
    """`count` times `filter_step`, `dual_descent` and clamping to [0, 1], in place in the ascent's u, w and s."""
    u, (height, width) = ascent.u, ascent.u.shape[-2:]
    scratch, x = _scratch(u, taps.across.shape[-1]), u.new_zeros(*u.shape[:3], _row_length(width, 0))
    arrays = [_array(tensor) for tensor in (u, ascent.w, ascent.s, weights, target, taps.columns, taps.across, x)]
    # Enough strips for the threads to share evenly, as long as each has room for its two wedges.
    room = height // (2 * sweep.rows_per_step(taps.up))
    strips = min(len(scratch) // math.gcd(len(scratch), len(arrays[0])), room)
    depth, sizes = min(_STEPS_PER_SWEEP, room // strips), (_steps(gamma), _steps(ascent.delta))
    for done in range(0, count, depth):
        for wedges in (False, True):
            plan = min(depth, count - done), strips, wedges
            threads.run(sweep.sweep, scratch, *arrays, *sizes, taps.up, taps.left, *plan)

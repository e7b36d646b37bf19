"""Hands GPU tensors to the Triton kernels, with the calls of `numba/launch.py`."""

from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..conv import Ascent, upsample_weights
from ..operators import Pullback, empty_bands
from . import backward, data_step, forward


class Tiling(NamedTuple):
    rows: int = 4
    columns: int = 64
    halo: int = 0
    warps: int = 8

    def tiles(self, height: int, width: int) -> int:
        return -(height // -(self.rows - 2 * self.halo)) * -(width // -(self.columns - 2 * self.halo))


# One pixel for each thread keeps a 4×4 patch in registers.
PLAIN, OVERLAPPING = Tiling(), Tiling(16, 32, 1, 16)


def _pack(tensor: Tensor) -> Tensor:
    """Contiguous, with the subbands of a row together. Outputs are made so, and come back as views."""
    if tensor.is_complex():
        return torch.view_as_real(tensor.resolve_conj().contiguous())
    return (tensor.transpose(2, 3) if tensor.ndim == 5 else tensor).contiguous()


def _run(kernel: Any, *tensors: Tensor, tiling: Tiling = PLAIN, **constants: bool) -> None:
    first = tensors[0]
    height, width = first.shape[-2:]
    grid = (first.shape[0] * first.shape[1] * tiling.tiles(height, width),)
    with torch.cuda.device(first.device) if first.is_cuda else nullcontext():
        kernel[grid](
            *map(_pack, tensors), height, width, tiling.rows, tiling.columns, **constants, num_warps=tiling.warps
        )


def ascend(t: Tensor, x: Tensor, s: Tensor, step: Tensor) -> None:
    _run(forward.ascend, t, x, s, step)


def descend(v: Tensor, w: Tensor, s: Tensor, step: Tensor) -> None:
    _run(forward.descend, v, w, s, step)


def dual_descent(out: Tensor, v: Tensor, ascent: Ascent, weights: Tensor, gamma: Tensor) -> None:
    _run(forward.dual_step, out, *ascent, upsample_weights(weights, v.shape[-2:]))
    descend(v, ascent.w, out, gamma)


def adaptive_descent(out: Tensor, v: Tensor, weights: Tensor, ascent: Ascent, rule: Tensor, gamma: Tensor) -> None:
    _run(forward.adaptive_step, out, weights, *ascent, rule, tiling=OVERLAPPING)
    descend(v, ascent.w, out, gamma)


def dual_backward(grad_t: Tensor, grad_weights: Tensor, pullback: Pullback, weights: Tensor) -> Tensor:
    """Returns the projection's argument, which `adaptive_backward` needs too."""
    t, grad = empty_bands(pullback.s), empty_bands(pullback.s)
    ascend(t, pullback.x, pullback.s, pullback.delta)
    ascend(grad, pullback.grad_v, pullback.grad_s, -pullback.gamma)
    if weights.shape[-2:] == t.shape[-2:]:
        _run(backward.project_backward, grad_t, grad_weights, t, weights, grad)
    else:
        full = empty_bands(t, weights.shape[2])
        _run(backward.project_backward, grad_t, full, t, upsample_weights(weights, t.shape[-2:]), grad)
        folded = F.avg_pool2d(full.flatten(0, 1), 2, ceil_mode=True, divisor_override=1)
        grad_weights.copy_(folded.unflatten(0, t.shape[:2]))
    return t


def adaptive_backward(
    grad_t: Tensor, pullback: Pullback, *, weights: Tensor, rule: Tensor, later: Tensor, hold: bool
) -> Tensor:
    grad_weights, grad_mean = empty_bands(weights), empty_bands(weights)
    t = dual_backward(grad_t, grad_weights, pullback, weights)
    by_tile = t.new_empty(*t.shape[:2], PLAIN.tiles(*t.shape[-2:]), rule.shape[2] * rule.shape[3])
    _run(backward.weights_backward, grad_mean, by_tile, t, rule, grad_weights.add_(later))
    if not hold:
        _run(backward.mean_backward, grad_t, t, grad_mean)
    return by_tile.sum(2).reshape(rule.shape)


def fourier_step(u: Tensor, blurred: Tensor | None, v: Tensor, z: Tensor, kernel: Tensor, step: Tensor) -> None:
    spectra = u, u if blurred is None else blurred, v, z, kernel
    _run(data_step.fourier_step, *spectra, step, SHARED=kernel.shape[:2] == (1, 1), REBLUR=blurred is not None)

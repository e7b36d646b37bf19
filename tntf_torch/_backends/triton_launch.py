"""Hands GPU tensors to the Triton kernels, with the calls of `numba_launch.py`."""

from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import triton_backward, triton_kernels
from .operators import empty_bands


class Tiling(NamedTuple):
    rows: int = 4
    columns: int = 64
    halo: int = 0
    warps: int = 8

    def tiles(self, height: int, width: int) -> int:
        return -(height // -(self.rows - 2 * self.halo)) * -(width // -(self.columns - 2 * self.halo))


# One pixel for each thread keeps a 4×4 patch in registers.
PLAIN, OVERLAPPING = Tiling(), Tiling(16, 32, 1, 16)


def _packed(tensor: Tensor) -> Tensor:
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
            *map(_packed, tensors), height, width, tiling.rows, tiling.columns, **constants, num_warps=tiling.warps
        )


def ascend(t: Tensor, x: Tensor, s: Tensor, step: Tensor) -> None:
    _run(triton_kernels.ascend, t, x, s, step)


def descend(v: Tensor, w: Tensor, s: Tensor, step: Tensor) -> None:
    _run(triton_kernels.descend, v, w, s, step)


def dual_step(out: Tensor, u: Tensor, w: Tensor, previous: Tensor, s: Tensor, step: Tensor, weights: Tensor) -> None:
    _run(triton_kernels.dual_step, out, u, w, previous, s, step, weights)


def dual_descent(
    out: Tensor, v: Tensor, u: Tensor, w: Tensor, previous: Tensor, s: Tensor, delta: Tensor, weights: Tensor,
    gamma: Tensor,
) -> None:  # fmt: skip
    dual_step(out, u, w, previous, s, delta, weights)
    descend(v, w, out, gamma)


def adaptive_step(
    out: Tensor, weights: Tensor, u: Tensor, w: Tensor, previous: Tensor, s: Tensor, step: Tensor, rule: Tensor
) -> None:
    _run(triton_kernels.adaptive_step, out, weights, u, w, previous, s, step, rule, tiling=OVERLAPPING)


def project(out: Tensor, t: Tensor, weights: Tensor) -> None:
    _run(triton_kernels.project, out, t, weights)


def project_backward(grad_t: Tensor, grad_weights: Tensor, t: Tensor, weights: Tensor, grad: Tensor) -> None:
    _run(triton_backward.project_backward, grad_t, grad_weights, t, weights, grad)


def dual_backward(
    grad_t: Tensor, grad_weights: Tensor, x: Tensor, s: Tensor, delta: Tensor, weights: Tensor, gamma: Tensor,
    grad_s: Tensor, grad_v: Tensor,
) -> Tensor:  # fmt: skip
    """Returns the projection's argument, which `adaptive_backward` needs too."""
    t, grad = empty_bands(s), empty_bands(s)
    ascend(t, x, s, delta)
    ascend(grad, grad_v, grad_s, -gamma)
    project_backward(grad_t, grad_weights, t, weights, grad)
    return t


def adaptive_backward(
    grad_t: Tensor, x: Tensor, s: Tensor, delta: Tensor, rule: Tensor, gamma: Tensor, weights: Tensor, grad_s: Tensor,
    grad_v: Tensor, later: Tensor, hold: bool,
) -> Tensor:  # fmt: skip
    grad_weights, grad_mean = empty_bands(weights), empty_bands(weights)
    t = dual_backward(grad_t, grad_weights, x, s, delta, weights, gamma, grad_s, grad_v)
    by_tile = t.new_empty(*t.shape[:2], PLAIN.tiles(*t.shape[-2:]), rule.shape[2] * rule.shape[3])
    _run(triton_backward.weights_backward, grad_mean, by_tile, t, rule, grad_weights.add_(later))
    if not hold:
        _run(triton_backward.mean_backward, grad_t, t, grad_mean)
    return by_tile.sum(2).reshape(rule.shape)


def fourier_step(u: Tensor, blurred: Tensor | None, v: Tensor, z: Tensor, kernel: Tensor, step: Tensor) -> None:
    shared, reblur = kernel.shape[:2] == (1, 1), blurred is not None
    _run(
        triton_kernels.fourier_step,
        u,
        u if blurred is None else blurred,
        v,
        z,
        kernel,
        step,
        SHARED=shared,
        REBLUR=reblur,
    )

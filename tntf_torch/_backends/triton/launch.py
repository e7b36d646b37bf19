"""Hands GPU tensors to the Triton kernels, with the calls of `numba/launch.py`."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..conv import Ascent, upsample_weights
from ..operators import HeadFactors, Pullback, empty_bands
from . import backward, data_step, forward, network


class Tiling(NamedTuple):
    rows: int = 4
    columns: int = 64
    halo: int = 0
    warps: int = 8

    def tiles(self, height: int, width: int) -> int:
        return -(height // -(self.rows - 2 * self.halo)) * -(width // -(self.columns - 2 * self.halo))


# One pixel for each thread keeps a 4×4 patch in registers.
PLAIN, OVERLAPPING = Tiling(), Tiling(16, 32, 1, 16)
# What a program of the networks' kernels takes: pixels with all their channels, or single values.
_PIXELS, _VALUES = 32, 1024


def _pack(tensor: Tensor) -> Tensor:
    """Contiguous, with the subbands of a row together. Outputs are made so, and come back as views."""
    if tensor.is_complex():
        return torch.view_as_real(tensor.resolve_conj().contiguous())
    return (tensor.transpose(2, 3) if tensor.ndim == 5 else tensor).contiguous()


def launch_kernel(kernel: Any, programs: int, first: Tensor, /, *arguments: Any, **constants: Any) -> None:
    with torch.cuda.device(first.device) if first.is_cuda else nullcontext():
        kernel[(programs,)](first, *arguments, **constants)


def _run(kernel: Any, *tensors: Tensor, tiling: Tiling = PLAIN, **constants: bool) -> None:
    first = tensors[0]
    height, width = first.shape[-2:]
    grid = first.shape[0] * first.shape[1] * tiling.tiles(height, width)
    launch_kernel(
        kernel,
        grid,
        *map(_pack, tensors),
        height,
        width,
        tiling.rows,
        tiling.columns,
        **constants,
        num_warps=tiling.warps,
    )


def ascend(t: Tensor, x: Tensor, s: Tensor, step: Tensor) -> None:
    _run(forward.ascend, t, x, s, step)


def descend(v: Tensor, w: Tensor, s: Tensor, step: Tensor) -> None:
    _run(forward.descend, v, w, s, step)


def dual_descent(out: Tensor, v: Tensor, ascent: Ascent, weights: Tensor, gamma: Tensor) -> None:
    _run(forward.dual_step, out, *ascent, weights, HALVED=weights.shape[-2:] != v.shape[-2:])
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


def _channels_last(x: Tensor) -> Tensor:
    return x.contiguous(memory_format=torch.channels_last)


def _run_on_features(kernel: Any, features: Tensor, image: Tensor, *tensors: Tensor, **constants: Any) -> None:
    groups, width, rows, columns = features.shape
    sizes = {"PLANES": len(image) * image.shape[1] // groups, "WIDTH": width, "PIXELS": _PIXELS}
    constants |= sizes | {"PADDED": max(1 << (width - 1).bit_length(), 16)}
    programs = groups * rows * -(columns // -_PIXELS)
    launch_kernel(kernel, programs, *tensors, *image.shape[2:], rows, columns, **constants, num_warps=8)


def read(
    out: Tensor,
    u: Tensor,
    v: Tensor,
    scale: Tensor,
    code: Tensor,
    *,
    sigma: Tensor | None,
    memory: Tensor | None,
    weight: Tensor,
    retention: Tensor,
    bend: float,
) -> None:
    inputs = map(_pack, (u, v, scale, weight.permute(1, 2, 3, 0), code, u if sigma is None else sigma))
    flags = {"HAS_SIGMA": sigma is not None, "HAS_MEMORY": memory is not None, "BEND": bend}
    _run_on_features(
        network.read, out, u, out, *inputs, _channels_last(out if memory is None else memory), retention, **flags
    )


def finish_convolution(x: Tensor, bias: Tensor, skipped: Tensor | None) -> None:
    inputs = x, bias, _channels_last(x if skipped is None else skipped), x.numel()
    constants = {"WIDTH": len(bias), "BLOCK": _VALUES, "HAS_SKIP": skipped is not None}
    launch_kernel(network.finish_convolution, -(x.numel() // -_VALUES), *inputs, **constants, num_warps=4)


def predict(
    outputs: Sequence[Tensor], x: Tensor, head: Sequence[Tensor], images: Sequence[Tensor], factors: HeadFactors
) -> None:
    inputs = map(_pack, (*head, *images, *(images[0] if each is None else each for each in factors[:4])))
    flags = {"HAS_SCALE": factors.correction_map is not None, "HAS_SIGMA": factors.threshold_map is not None}
    tensors = *map(_pack, outputs), _channels_last(x), *inputs
    _run_on_features(network.predict, x, images[0], *tensors, LARGEST=factors.largest, **flags)

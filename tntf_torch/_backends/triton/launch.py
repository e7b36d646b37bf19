"""Hands GPU tensors to the Triton kernels, with the calls of `numba/launch.py`."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..conv import Ascent
from ..operators import HeadFactors, Pullback, empty_bands
from . import backward, data_step, forward, network


class Tiling(NamedTuple):
    rows: int
    columns: int
    warps: int
    halo: int = 0
    strip: int = 1
    """The rows that each thread takes."""

    def tiles(self, height: int, width: int) -> int:
        return -(height // -(self.strip * (self.rows - 2 * self.halo))) * -(width // -(self.columns - 2 * self.halo))


# These sizes were timed on an H100. One pixel for each thread keeps a 4×4 patch in registers.
PLAIN, STRIPS, OVERLAPPING = Tiling(4, 32, warps=4), Tiling(2, 64, warps=4, strip=4), Tiling(8, 32, warps=8, halo=1)
# What a program of the networks' kernels takes: pixels with all their channels, or single values.
_READ_PIXELS, _PREDICTED_PIXELS, _VALUES = 32, 64, 2048
# Three products on tensor cores are as exact as float32, and far quicker. One would round faint noise away.
_PRECISION = "ieee" if torch.version.hip else "tf32x3"


def _pack(tensor: Tensor) -> Tensor:
    """Contiguous, with the subbands of a row together. Outputs are made so, and come back as views."""
    if tensor.is_complex():
        return torch.view_as_real(tensor.resolve_conj().contiguous())
    return (tensor.transpose(2, 3) if tensor.ndim == 5 else tensor).contiguous()


def launch_kernel(kernel: Any, programs: int, first: Tensor, /, *arguments: Any, **constants: Any) -> None:
    with torch.cuda.device(first.device) if first.is_cuda else nullcontext():
        kernel[(programs,)](first, *arguments, **constants)


def _run(kernel: Any, *tensors: Tensor, tiling: Tiling = PLAIN, **constants: int) -> None:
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
    _run(forward.descend, v, w, s, step, tiling=STRIPS, STRIP=STRIPS.strip)


def dual_descent(out: Tensor, v: Tensor, ascent: Ascent, weights: Tensor, gamma: Tensor) -> None:
    _run(forward.dual_step, out, *ascent, weights, HALVED=weights.shape[-2:] != v.shape[-2:])
    descend(v, ascent.w, out, gamma)


def adaptive_descent(out: Tensor, v: Tensor, weights: Tensor, ascent: Ascent, rule: Tensor, gamma: Tensor) -> None:
    _run(forward.adaptive_step, out, weights, *ascent, rule, tiling=OVERLAPPING)
    descend(v, ascent.w, out, gamma)


def dual_backward(
    grad_t: Tensor, grad_weights: Tensor, pullback: Pullback, weights: Tensor, t: Tensor | None = None
) -> None:
    """`t` takes the projection's argument, which `adaptive_backward` needs too."""
    x, s, grad_s, grad_v, delta, gamma = pullback
    is_halved = weights.shape[-2:] != x.shape[-2:]
    full = empty_bands(s, weights.shape[2]) if is_halved else grad_weights
    outputs, inputs = (grad_t, full, grad_t if t is None else t), (x, s, delta, grad_v, grad_s, -gamma, weights)
    _run(backward.dual_backward, *outputs, *inputs, HALVED=is_halved, KEEPS_T=t is not None)
    if is_halved:
        # Pooled as it lies in memory, with the groups between the rows and the columns.
        packed, margins = _pack(full), (0, x.shape[3] % 2, 0, 0, 0, x.shape[2] % 2)
        folded = F.avg_pool3d(F.pad(packed, margins) if any(margins) else packed, (2, 1, 2), divisor_override=1)
        grad_weights.copy_(folded.transpose(2, 3))


def adaptive_backward(
    grad_t: Tensor, pullback: Pullback, *, weights: Tensor, rule: Tensor, later: Tensor, hold: bool
) -> Tensor:
    grad_weights, grad_mean = empty_bands(weights), empty_bands(weights)
    t = empty_bands(grad_t)
    dual_backward(grad_t, grad_weights, pullback, weights, t)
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


def _run_on_features(
    kernel: Any, pixels: int, features: Tensor, image: Tensor, *tensors: Tensor, **constants: Any
) -> None:
    groups, width, rows, columns = features.shape
    constants |= {"PLANES": len(image) * image.shape[1] // groups, "PIXELS": pixels, "PRECISION": _PRECISION}
    constants |= {"WIDTH": width, "PADDED": max(1 << (width - 1).bit_length(), 16)}
    programs = groups * rows * -(columns // -pixels)
    launch_kernel(kernel, programs, *tensors, *image.shape[2:], rows, columns, **constants, num_warps=4)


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
        network.read,
        _READ_PIXELS,
        out,
        u,
        out,
        *inputs,
        _channels_last(out if memory is None else memory),
        retention,
        **flags,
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
    _run_on_features(network.predict, _PREDICTED_PIXELS, x, images[0], *tensors, LARGEST=factors.largest, **flags)

"""A filter bank and its adjoint, as periodic depthwise `conv2d` and `conv_transpose2d`, or their 3-D forms."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._tensors.constants import constant
from .._tensors.internals import convolve_without_tf32
from .._tensors.padding import unwrap, wrap
from .taps import Taps

Filters = Taps | Tensor
"""(filters, h, w) or (filters, d, h, w): fixed taps, or a tensor that may be learned."""


class _ExactConvolution(torch.autograd.Function):
    """A convolution with fixed taps that ignores cuDNN's global TF32 and determinism flags.

    Stock autograd reads those flags when the backward pass runs, so a context manager cannot help.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, weight: Tensor, dilation: int, groups: int, transposed: bool) -> Tensor:
        return convolve_without_tf32(x, weight, dilation, groups, transposed)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[1])
        ctx.save_for_forward(inputs[1])
        ctx.dilation, ctx.groups, ctx.transposed = inputs[2:]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        back = exact_convolution(grad, ctx.saved_tensors[0], ctx.dilation, ctx.groups, not ctx.transposed)
        return back, None, None, None, None


class _ExactConvolutionBothModes(_ExactConvolution):
    """With a forward-mode rule, which `torch.compile` would refuse."""

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return convolve_without_tf32(tangent, ctx.saved_tensors[0], ctx.dilation, ctx.groups, ctx.transposed)


def exact_convolution(x: Tensor, weight: Tensor, dilation: int, groups: int, transposed: bool) -> Tensor:
    function = _ExactConvolution if torch.compiler.is_compiling() else _ExactConvolutionBothModes
    return function.apply(x, weight, dilation, groups, transposed)


def _convolve(x: Tensor, weight: Tensor, dilation: int, groups: int, transposed: bool) -> Tensor:
    if x.is_cuda and not weight.requires_grad:
        return exact_convolution(x, weight, dilation, groups, transposed)
    functions = (F.conv2d, F.conv_transpose2d) if x.ndim == 4 else (F.conv3d, F.conv_transpose3d)
    return functions[transposed](x, weight, dilation=dilation, groups=groups)


def _as_weight(taps: Filters, like: Tensor) -> Tensor:
    return taps.to(like) if isinstance(taps, Tensor) else constant(taps, like)


def _reach(size: int, dilation: int) -> tuple[int, int]:
    return (size - 1) // 2 * dilation, size // 2 * dilation


def analyse(x: Tensor, taps: Filters, dilation: int = 1) -> Tensor:
    """Correlate every plane with every filter, periodically: (B, C, H, W) to (B, C, filters, H, W)."""
    # Channels-last subbands make both directions several times faster on the CPU.
    weight = _as_weight(taps, x)[..., None].movedim(-1, 1)
    planes = x.reshape(x.shape[0] * x.shape[1], 1, *x.shape[2:])
    for dim in range(2 - weight.ndim, 0):
        planes = wrap(planes, dim, *_reach(weight.shape[dim], dilation))
    return _convolve(planes, weight, dilation, 1, False).view(*x.shape[:2], len(weight), *x.shape[2:])


def synthesise(bands: Tensor, taps: Filters, dilation: int = 1) -> Tensor:
    """The adjoint of `analyse`."""
    weight = _as_weight(taps, bands)[:, None]
    planes = _convolve(
        bands.reshape(bands.shape[0] * bands.shape[1], *bands.shape[2:]), weight, dilation, len(taps), True
    ).sum(1)
    for dim in range(2 - weight.ndim, 0):
        planes = unwrap(planes, dim, *_reach(weight.shape[dim], dilation))
    return planes.view(*bands.shape[:2], *bands.shape[3:])

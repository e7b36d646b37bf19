"""The fused back ends' data step on spectra, as `torch.library` operators with their backward passes."""

import math
from typing import Any

import torch
from torch import Tensor

from . import operators
from .conv import PeriodicGrid

# From this many pixels on, a plane is worth a transform of its own.
_LARGE_PLANE = 2**17


def ifft_by_planes(spectrum: Tensor, grid: PeriodicGrid, norm: str = "backward") -> Tensor:
    """For several large planes at once, torch would transpose them between its two passes."""
    if math.prod(grid.shape) < _LARGE_PLANE or spectrum.shape[:2] == (1, 1):
        return grid.ifft(spectrum, norm)
    return torch.stack([grid.ifft(plane, norm) for plane in spectrum.flatten(0, 1)]).unflatten(0, spectrum.shape[:2])


@torch.library.custom_op("tntf::transform", mutates_args=())
def transform(x: Tensor) -> Tensor:
    """`rfft2`, whose own backward pass goes through a complex transform of twice the size."""
    return torch.fft.rfft2(x)


def _transform_gradient(ctx: Any, grad: Tensor) -> Tensor:
    height, width = ctx.shape
    # The inverse counts each column twice, but for those that are their own mirror image.
    factor = torch.full(grad.shape[-1:], height * width / 2, dtype=grad.dtype.to_real(), device=grad.device)
    factor[:: width // 2 if width % 2 == 0 else width] *= 2
    return torch.fft.irfft2(grad * factor, s=ctx.shape)


def _empty_results(v: Tensor, reblur: bool) -> tuple[Tensor, Tensor]:
    # Always a pair: torch cannot batch the gradients of an operator that returns a list.
    return v.new_empty(v.shape), v.new_empty(v.shape if reblur else 0)


def solve_spectra(
    v: Tensor, z: Tensor, kernel: Tensor, step: Tensor, reblur: bool, engine: str
) -> tuple[Tensor, Tensor]:
    if kernel.shape[0] * kernel.shape[1] > 1:
        kernel = kernel.expand_as(v)
    u, blurred = _empty_results(v, reblur)
    operators.launcher(engine).fourier_step(u, blurred if reblur else None, v, z, kernel, step)
    return u, blurred


fourier_step = torch.library.custom_op("tntf::fourier_step", solve_spectra, mutates_args=())


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    _, z, kernel, step, ctx.reblur, ctx.engine = inputs
    ctx.save_for_backward(kernel, step, *((z, output[0]) if kernel.requires_grad or step.requires_grad else ()))


def _fourier_gradients(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
    """The step is its own adjoint but for the step size, so the same kernel serves, for second derivatives too."""
    kernel, step, *kept = ctx.saved_tensors
    from_blurred = grads[1] * step.reciprocal() if ctx.reblur else torch.zeros_like(grads[0])
    grad_v, blurred = fourier_step(grads[0], from_blurred, kernel, step, True, ctx.engine)
    grad_kernel = grad_step = None
    if kept:
        z, u = kept
        residual = z - kernel * u
        if ctx.needs_input_grad[2]:
            by_image = step * (grad_v.conj() * residual + u.conj() * (from_blurred - blurred))
            grad_kernel = by_image.sum_to_size(kernel.shape)
        grad_step = (blurred.conj() * residual).real.sum((2, 3), keepdim=True)
    return grad_v, step * blurred, grad_kernel, grad_step, None, None


transform.register_fake(torch.fft.rfft2)
transform.register_autograd(
    _transform_gradient, setup_context=lambda ctx, inputs, output: setattr(ctx, "shape", inputs[0].shape[-2:])
)
fourier_step.register_fake(lambda v, z, kernel, step, reblur, _: _empty_results(v, reblur))
fourier_step.register_autograd(_fourier_gradients, setup_context=_save)

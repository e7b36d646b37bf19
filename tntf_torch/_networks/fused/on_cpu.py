"""The operations of a joint stage on Numba's kernels, with their backward passes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..._backends.failures import NumbaError, disable_numba
from ..._backends.gradients import Gradients, differentiable_gradients
from ..._backends.operators import launcher
from ..._physics.grid import STRIDE
from ..._tensors.internals import is_batched
from ..._tensors.modes import needs_grad
from ..blocks import Residual, may_overwrite
from ..operations import Operations, Prediction, Reading, StageContext, Writing
from .heads import prepare_head


def _kernels() -> Any:
    return launcher("numba", "network.launch")


def _may_reuse(features: Tensor, *other_inputs: Any) -> bool:
    """Whether a kernel may write its result over these features."""
    return may_overwrite(features, *other_inputs) and features.is_contiguous(memory_format=torch.channels_last)


def _sum_pixels(grad: Tensor) -> Tensor:
    return grad.permute(0, 2, 3, 1).reshape(-1, grad.shape[1]).sum(0)


class _Fused(torch.autograd.Function):
    """`run` gives the result and what else `pull_back` needs. `define` is the same operation in plain torch."""

    @staticmethod
    def forward(ctx: Any, run: Any, pull_back: Any, define: Any, *inputs: Tensor) -> Tensor:
        result, *kept = run(*inputs)
        ctx.pull_back, ctx.define, ctx.count = pull_back, define, len(inputs)
        ctx.save_for_backward(*inputs, *kept)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Gradients:  # type: ignore[override]
        saved = ctx.saved_tensors
        # The kernels have no second derivative, which create_graph=True needs, and take one gradient at a time.
        if not torch.is_grad_enabled() and not is_batched(grad):
            try:
                grad = grad.contiguous(memory_format=torch.channels_last)
                return None, None, None, *ctx.pull_back(grad, ctx.needs_input_grad[3:], *saved)
            except NumbaError as error:
                disable_numba(error)
        return None, None, None, *differentiable_gradients(ctx.define, saved[: ctx.count], [grad])


def _define_block(x: Tensor, first: Tensor, first_bias: Tensor, second: Tensor, second_bias: Tensor) -> Tensor:
    return x + F.conv2d(F.conv2d(x, first, first_bias, padding=1).relu(), second, second_bias, padding=1)


def _pull_back_block(grad: Tensor, wanted: Sequence[bool], *saved: Tensor) -> Gradients:
    x, first, _, second, _, hidden = saved
    grad_x, grad_hidden = _kernels().pull_back_block(grad, hidden, first, second)
    if not any(wanted[1:]):
        return grad_x, None, None, None, None
    of_first, of_second = (
        _kernels().differentiate_filters(x, grad_hidden),
        _kernels().differentiate_filters(hidden, grad),
    )
    return grad_x, of_first, _sum_pixels(grad_hidden), of_second, _sum_pixels(grad)


def _pull_back_strided(grad: Tensor, wanted: Sequence[bool], fine: Tensor, weight: Tensor, bias: Tensor) -> Gradients:
    zeros = torch.zeros_like(fine, memory_format=torch.channels_last)
    grad_fine = _kernels().add_transposed(zeros, grad, weight, fine.new_zeros(fine.shape[1]))
    if not any(wanted[1:]):
        return grad_fine, None, None
    return grad_fine, _kernels().differentiate_strided(fine, grad, weight.shape[2]), _sum_pixels(grad)


def _convolve_strided(fine: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    def run(*inputs: Tensor) -> list[Tensor]:
        return [_kernels().convolve_strided(*inputs)]

    return _Fused.apply(run, _pull_back_strided, partial(F.conv2d, stride=2), fine, weight, bias)


def _define_transposed(coarse: Tensor, weight: Tensor, bias: Tensor, fine: Tensor) -> Tensor:
    return fine + F.conv_transpose2d(coarse, weight, bias, stride=2)


def _pull_back_transposed(
    grad: Tensor, wanted: Sequence[bool], coarse: Tensor, weight: Tensor, *_: Tensor
) -> Gradients:
    grad_coarse = _kernels().convolve_strided(grad, weight, grad.new_zeros(len(weight)))
    if not any(wanted[1:3]):
        return grad_coarse, None, None, grad
    return grad_coarse, _kernels().differentiate_strided(grad, coarse, 2), _sum_pixels(grad), grad


@dataclass(frozen=True)
class NumbaOperations(Operations):
    """For float32 images. Features of another precision, or of an unusual width, are left to torch."""

    overwrites_memory: bool = False
    """Whether the memory that a stage is given is needed no more. Then one buffer serves all stages."""

    def stack_views(self, reading: Reading, planes: int) -> Tensor:
        if needs_grad(*reading):
            return super().stack_views(reading, planes)
        size = [side + 2 + -side % STRIDE for side in reading.u.shape[2:]]
        return _kernels().stack_views(reading.u, reading.v, reading.scale, planes, size)

    def convolve_views(self, views: Tensor, weight: Tensor) -> Tensor:
        if not _kernels().suits_patches(weight):
            return super().convolve_views(views, weight)
        return _convolve_strided(views, weight, weight.new_zeros(len(weight)))

    def update_memory(
        self, x: Tensor, sigma: Tensor | None, memory: Tensor | None, code: Tensor, retention: Tensor, limit: float
    ) -> Tensor:
        plain: Callable[..., Tensor] = super().update_memory
        if not _kernels().suits(x.shape[1]):
            return plain(x, sigma, memory, code, retention, limit)
        # The kernels take an empty tensor for one that is absent.
        inputs = x, x[:0, :1] if sigma is None else sigma, x[:0] if memory is None else memory, code, retention
        bend = limit**-4
        if _may_reuse(*inputs):
            is_spent = self.overwrites_memory and memory is not None and memory.stride() == x.stride()
            return _kernels().compress(*inputs, bend, out=memory if is_spent else x)

        def run(*inputs: Tensor) -> list[Tensor]:
            return [_kernels().compress(*inputs, bend)]

        def pull_back(grad: Tensor, _: object, x: Tensor, sigma: Tensor, memory: Tensor, *vectors: Tensor) -> Gradients:
            grads = _kernels().pull_back_compression(grad, x, sigma, memory, vectors[1], bend)
            return [each if each.numel() else None for each in grads]

        def define(*inputs: Tensor) -> Tensor:
            return plain(*(each if each.numel() else None for each in inputs), limit)

        return _Fused.apply(run, pull_back, define, *inputs)

    def apply_block(self, block: Residual, x: Tensor) -> Tensor:
        if x.dtype != torch.float32 or not _kernels().suits(*block.first.weight.shape[:2]):
            return super().apply_block(block, x)
        parameters = block.first.weight, block.first.bias, block.second.weight, block.second.bias
        if _may_reuse(x, *parameters):
            return _kernels().apply_block(x, *parameters, in_place=True)[0]
        return _Fused.apply(_kernels().apply_block, _pull_back_block, _define_block, x, *parameters)

    def go_down(self, convolution: nn.Conv2d, x: Tensor) -> Tensor:
        weight, bias = convolution.weight, convolution.bias
        assert bias is not None
        if x.dtype != torch.float32 or not _kernels().suits_patches(weight):
            return super().go_down(convolution, x)
        return _convolve_strided(x, weight, bias)

    def go_up(self, convolution: nn.ConvTranspose2d, x: Tensor, skipped: Tensor) -> Tensor:
        inputs: Any = x, convolution.weight, convolution.bias, skipped
        if x.dtype != torch.float32 or not _kernels().suits_patches(convolution.weight):
            return super().go_up(convolution, x, skipped)
        if _may_reuse(skipped, *inputs[:3]):
            return _kernels().add_transposed(skipped, *inputs[:3])

        def run(coarse: Tensor, weight: Tensor, bias: Tensor, fine: Tensor) -> list[Tensor]:
            return [_kernels().add_transposed(fine.clone(memory_format=torch.channels_last), coarse, weight, bias)]

        return _Fused.apply(run, _pull_back_transposed, _define_transposed, *inputs)

    def predict(self, weight: Tensor, bias: Tensor, x: Tensor, writing: Writing, context: StageContext) -> Prediction:
        if needs_grad(weight, bias, x, *writing) or not _kernels().suits(x.shape[1]):
            return super().predict(weight, bias, x, writing, context)
        prediction, factors = prepare_head(writing, context)
        _kernels().predict(prediction, x.float(), (weight, bias), writing[:2], factors)
        return prediction

"""The operations of a joint stage without gradients: torch's convolutions, and Triton's kernels between them."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..._backends.conv import Conv
from ..._backends.fused import Fused
from ..._backends.guard import Draw
from ..._backends.operators import launcher
from ..._physics.grid import STRIDE
from ..blocks import GROUPS, Residual
from ..operations import SUBPIXELS, VIEWS, Operations, Prediction, Reading, StageContext, Stem, Writing
from .heads import prepare_head

# Wider features would not fit in a program's registers.
MAX_WIDTH = 64


def _finish(x: Tensor, bias: Tensor | None, skipped: Tensor | None) -> Tensor:
    x = x.contiguous(memory_format=torch.channels_last)
    launcher("triton").finish_convolution(x, bias, skipped)
    return x


class TritonOperations(Operations):
    """For float32 images."""

    def read(self, stem: Stem, reading: Reading, memory: Tensor | None, context: StageContext) -> Tensor:
        rows, columns = ((size + -size % STRIDE) // 2 for size in reading.u.shape[2:])
        out = reading.u.new_empty(len(reading.code), rows, columns, len(stem.weight), dtype=stem.dtype).permute(
            0, 3, 1, 2
        )
        parameters = {"weight": stem.weight, "retention": stem.retention, "bend": stem.limit**-4}
        launcher("triton").read(out, *reading, sigma=context.common_sigma, memory=memory, **parameters)
        return out

    def apply_block(self, block: Residual, x: Tensor) -> Tensor:
        hidden = _finish(F.conv2d(x, block.first.weight, padding=1), block.first.bias, None)
        return _finish(F.conv2d(hidden, block.second.weight, padding=1), block.second.bias, x)

    def go_up(self, convolution: nn.ConvTranspose2d, x: Tensor, skipped: Tensor) -> Tensor:
        return _finish(F.conv_transpose2d(x, convolution.weight, stride=2), convolution.bias, skipped)

    def predict(self, weight: Tensor, bias: Tensor, x: Tensor, writing: Writing, context: StageContext) -> Prediction:
        prediction, factors = prepare_head(writing, context)
        launcher("triton").predict(prediction, x, (weight, bias), writing[:2], factors)
        return prediction


def try_operations(
    backend: Conv, draw: Draw, width: int, limit: float, planes: int, has_sigma: bool, has_scale: bool
) -> list[Tensor]:
    """Each kernel on a tiny problem, for the guard to compare with the definition."""
    operations, images, units = (
        TritonOperations() if isinstance(backend, Fused) else Operations(),
        (2, planes, 7, 69),
        (2, planes, 1, 1),
    )
    sigma, scale = (1 + draw((2, planes, 4, 36)) if is_there else None for is_there in (has_sigma, has_scale))
    context = StageContext(planes, sigma, None if sigma is None else sigma[:, :1], scale, (0, 0))
    stem = Stem(draw((width, 3 * VIEWS, 4, 4)) - 0.5, draw((width,)), limit, torch.float32)
    reading = Reading(draw(images), draw(images), 0.1 + draw(units), draw((2, width)))
    x = operations.read(stem, reading, operations.read(stem, reading, None, context), context)
    bias, outputs = draw((width,)), planes * (GROUPS + SUBPIXELS)
    if isinstance(backend, Fused):
        y = _finish(_finish(x.clone(), bias, None), bias, x)
    else:
        y = (x + bias[:, None, None]).relu() + bias[:, None, None] + x
    head, writing = ((draw((outputs, width)) - 0.5) / width, draw((outputs,))), Writing(*reading[:3], draw(units))
    return [x, y, *operations.predict(*head, y, writing, context)]

"""What the networks of `LearnedTNTF`'s stages are made of."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._physics.grid import STRIDE
from .._tensors.internals import convolve_without_tf32, is_tracing, is_transformed
from .._tensors.modes import needs_grad
from .._tensors.padding import wrap

GROUPS = 10
# A threshold for a network's output of zero: about a noise level's worth in a subband.
UNIT_THRESHOLD = 0.15
# Keeps a threshold finite, whatever an untrained network gives.
MOST_LOG_THRESHOLD = 8


class StageOutput(NamedTuple):
    """In units of the stage's scale: (N, 10, h, w) logarithms of thresholds, and an (N, H, W) correction."""

    log_thresholds: Tensor
    correction: Tensor | None
    memory: Tensor | None


def may_overwrite(*tensors: Tensor) -> bool:
    """On the CPU, a fresh tensor for each small operation costs about as much as the operation."""
    return not (needs_grad(*tensors) or is_transformed() or is_tracing())


def add_into(scratch: Tensor, x: Tensor, factor: Tensor | None = None) -> Tensor:
    """spent + factor · x, which may take `scratch`'s place."""
    if factor is None:
        return scratch.add_(x) if may_overwrite(scratch, x) else scratch + x
    return scratch.addcmul_(x, factor) if may_overwrite(scratch, x, factor) else torch.addcmul(scratch, x, factor)


def compress(scratch: Tensor, code: Tensor, relative_sigma: Tensor | None, limit: float = math.inf) -> Tensor:
    """Features in units of the local noise.

    Edges may be hundreds of times that. This grows like their square root, and levels off at `limit`.
    """
    if relative_sigma is not None:
        scratch = scratch.div_(relative_sigma) if may_overwrite(scratch, relative_sigma) else scratch / relative_sigma
    squares = torch.addcmul(scratch.new_zeros(()), scratch, scratch, value=0.25)
    if limit < math.inf:
        out = squares if may_overwrite(squares) else None
        squares = torch.addcmul(squares, squares, squares, value=16 / limit**4, out=out)
    squares = squares.add_(1)
    if may_overwrite(scratch, code):
        return torch.addcmul(code, scratch, squares.rsqrt_().sqrt_(), out=scratch)
    return torch.addcmul(code, scratch, squares.rsqrt().sqrt())


def first_convolution(views: Tensor, weight: Tensor) -> Tensor:
    """With a stride of 2. It reads faint noise on a bright image, which a GPU would round away in TF32."""
    if views.is_cuda and not is_tracing():
        return convolve_without_tf32(views, weight, dilation=1, groups=1, transposed=False, stride=2)
    return F.conv2d(views, weight, stride=2)


class Residual(nn.Module):
    def __init__(self, width: int, inner: int | None = None) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, inner or width, 3, padding=1)
        self.second = nn.Conv2d(inner or width, width, 3, padding=1)
        with torch.no_grad():
            self.second.weight *= 0.3

    def forward(self, x: Tensor) -> Tensor:
        return add_into(self.second(F.relu(self.first(x), inplace=True)), x)


def to_half_resolution(planes: Tensor) -> Tensor:
    """(B, C, H, W) as (B · C, 1, h, w), at the resolution of the network's features."""
    for dim in (-2, -1):
        planes = wrap(planes, dim, 0, -planes.shape[dim] % STRIDE)
    return F.avg_pool2d(planes.flatten(0, 1)[:, None], 2)


def to_thresholds(log_thresholds: Tensor, unit: Tensor) -> Tensor:
    """(B, C, 10, h, w) weights from a network's (B · C, 10, h, w) output."""
    # Built row by row, which is how the fused kernels store weights.
    rows = log_thresholds.transpose(1, 2).contiguous().clamp_max(MOST_LOG_THRESHOLD).exp_()
    factor = UNIT_THRESHOLD * unit.flatten(0, 1)[..., None]
    rows = rows.mul_(factor) if may_overwrite(rows, factor) else rows * factor
    return rows.transpose(1, 2).unflatten(0, unit.shape[:2])

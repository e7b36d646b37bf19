"""KᵀK for a small or separable kernel, in the form that the direct filters take."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..conv import Ascent
from ..operators import launcher

# Up to this many multiplications per pixel, filtering beats a pair of FFTs on the CPU.
_MOST_DIRECT_TAPS = 128


class Separable(NamedTuple):
    """Correlation with a short sum of outer products, whose entry (up, left) lies on the pixel."""

    columns: Tensor
    across: Tensor
    up: int
    left: int


def normal_filter(kernel: Tensor, planes: tuple[int, ...]) -> Separable | None:
    """For images of (B, C) `planes`. None where FFTs are faster."""
    height, width = kernel.shape[-2:]
    if 2 * (height + width) > _MOST_DIRECT_TAPS:
        return None
    shape = (2 * height - 1, 2 * width - 1)
    lags = torch.fft.irfft2(torch.fft.rfft2(kernel.detach().double(), s=shape).abs().square(), s=shape)
    columns, values, across = torch.linalg.svd(lags.roll((height - 1, width - 1), (-2, -1)), full_matrices=False)
    rank = int((values > values[..., :1] * torch.finfo(kernel.dtype).eps).sum(-1).max())
    factors = [(columns * values[..., None, :]).mT[..., :rank, :], across[..., :rank, :]]
    factors = [F.pad(factor, (0, -factor.shape[-1] % 4)).to(kernel.dtype).contiguous() for factor in factors]
    if rank * sum(factor.shape[-1] for factor in factors) > _MOST_DIRECT_TAPS:
        return None
    if kernel.shape[0] * kernel.shape[1] > 1:
        factors = [factor.expand(*planes, -1, -1).contiguous() for factor in factors]
    return Separable(factors[0], factors[1], height - 1, width - 1)


class SeparableGradient(NamedTuple):
    """A `DirectGradient`."""

    normal: Separable
    target: Tensor

    def step(self, u: Tensor, gamma: Tensor) -> Tensor:
        return launcher("numba").filter_step(u, self.normal, target=self.target, step=gamma)

    def can_sweep(self, u: Tensor) -> bool:
        return launcher("numba").can_sweep(u, self.normal.up)

    def sweep(self, count: int, ascent: Ascent, weights: Tensor, gamma: Tensor) -> None:
        launcher("numba").paper_steps(count, ascent, self.normal, weights=weights, target=self.target, gamma=gamma)


def make_separable_gradient(kernel: Tensor, target: Tensor) -> SeparableGradient | None:
    normal = normal_filter(kernel, target.shape[:2])
    return None if normal is None else SeparableGradient(normal, target)

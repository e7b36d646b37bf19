"""The Fourier data step with unknown borders, which refills the unobserved data by filtering the margins directly.

The margins are thin and the kernel is short, so blurring them and applying the adjoint needs no transform. That leaves
two transforms in a step, where the definition has four, and the same result.
"""

import math

import torch
from torch import Tensor

from ..._tensors.caching import StepCache
from ..._tensors.complex import power
from ..conv import PeriodicGrid
from ..operators import launcher
from ..spectra import ifft_by_planes
from .block_filter import BlockFilter, Rectangle, blocks_around

# A pair of transforms takes as long as this many taps on every pixel, and fetching a pixel for the taps as these.
_TAPS_PER_TRANSFORMS, _TAPS_PER_FETCH = 200, 30


def _picture_and_core(kernel: Tensor, grid: PeriodicGrid) -> tuple[Rectangle, Rectangle]:
    """Where the picture lies on the grid, and its part that the kernel does not join to the margins."""
    (top, _), (left, _), (height, width) = grid.margins(-2), grid.margins(-1), grid.picture
    picture = Rectangle(top, top + height, left, left + width)
    return picture, picture.shrink(kernel.shape[-2] // 2, kernel.shape[-1] // 2)


def saves_transforms(kernel: Tensor, grid: PeriodicGrid, refills: int) -> bool:
    filtered_share = sum(1 - hole.area / math.prod(grid.shape) for hole in _picture_and_core(kernel, grid))
    taps = int(kernel.flatten(0, 1).count_nonzero(0).count_nonzero())
    # However many refills there are, one pair of transforms is saved.
    return refills * filtered_share * (taps + _TAPS_PER_FETCH) < _TAPS_PER_TRANSFORMS


class MarginRefill:
    """A `RefillStep`. It works in place, and so has no gradient."""

    def __init__(
        self, z: Tensor, kernel: Tensor, transfer: Tensor, grid: PeriodicGrid, refills: int, relaxation: float
    ) -> None:
        self.grid, self.refills, self.relaxation, passed = grid, refills, relaxation, power(transfer)
        # With the inverse transform's factor, which would otherwise take a pass of its own.
        self.damping = StepCache(lambda gamma: (1 / math.prod(grid.shape) / (1 + gamma * passed)).to(transfer.dtype))
        self.target = grid.ifft(grid.fft(z) * transfer.conj())
        # Two take turns, so that a step leaves the one that it was given alone, and need not copy the picture.
        self.carries = z.clone(), z.clone()
        picture, core = _picture_and_core(kernel, grid)
        taps = (kernel if kernel.shape[:2] == (1, 1) else kernel.expand(*z.shape[:2], -1, -1)).flatten(0, 1)
        self.adjoint = BlockFilter.of(taps, blocks_around(core, grid.shape), transposed=True, hidden=picture)
        self.blur = BlockFilter.of(taps, blocks_around(picture, grid.shape), transposed=False)

    def __call__(self, v: Tensor, gamma: Tensor, carry: Tensor) -> tuple[Tensor, Tensor]:
        add_filtered, relaxation = launcher("numba").add_filtered, v.new_tensor(self.relaxation)
        refilled = self.carries[carry is self.carries[0]]
        for _ in range(self.refills):
            right_side = torch.addcmul(v, gamma, self.target).contiguous()
            add_filtered(right_side, right_side, carry, self.adjoint, keep=1.0, gain=gamma)
            u = ifft_by_planes(self.grid.fft(right_side).mul_(self.damping(gamma)), self.grid, norm="forward")
            add_filtered(refilled, carry, u, self.blur, keep=1 - self.relaxation, gain=relaxation)
            carry = refilled
        return u, carry

"""`Fourier`'s step on the CPU, which refills the unobserved data by filtering the margins directly.

The margins are thin and the kernel is short, so blurring them and pulling on them needs no transform. That leaves two
transforms in a step, where `Fourier` has four, and the same result.
"""

import math

import torch
from torch import Tensor

from .._backends.fused import inverse_by_planes
from .._backends.numba.block_filter import BlockFilter, Rectangle, blocks_around
from .._backends.operators import launcher
from .blur import Blur, power
from .data import Fourier, PerStep, Proximable

# A pair of transforms takes as long as this many taps on every pixel, and fetching a pixel for the taps as these.
_TAPS_PER_TRANSFORMS, _TAPS_PER_FETCH = 200, 30


def _picture_and_core(blur: Blur) -> tuple[Rectangle, Rectangle]:
    """Where the picture lies on the grid, and its part that the kernel does not join to the margins."""
    (top, _), (left, _), (height, width) = blur.grid.margins(-2), blur.grid.margins(-1), blur.grid.picture
    picture = Rectangle(top, top + height, left, left + width)
    return picture, picture.shrunk(blur.kernel.shape[-2] // 2, blur.kernel.shape[-1] // 2)


def saves_transforms(blur: Blur, refills: int) -> bool:
    if not blur.grid.is_padded or blur.emphasis is not None:  # An emphasis reaches across the whole grid.
        return False
    filtered_share = sum(1 - hole.area / math.prod(blur.grid.shape) for hole in _picture_and_core(blur))
    taps = int(blur.kernel.flatten(0, 1).count_nonzero(0).count_nonzero())
    # However many refills there are, one pair of transforms is saved.
    return refills * filtered_share * (taps + _TAPS_PER_FETCH) < _TAPS_PER_TRANSFORMS


class FourierWithMargins(Proximable):
    """It works in place, and so has no gradient."""

    def __init__(self, z: Tensor, blur: Blur, refills: int) -> None:
        shape, passed = blur.grid.shape, power(blur.transfer)
        self.shape, self.refills = shape, refills
        # With the inverse transform's factor, which would otherwise take a pass of its own.
        self.damping = PerStep(lambda gamma: (1 / math.prod(shape) / (1 + gamma * passed)).to(blur.transfer.dtype))
        self.target = blur.adjoint(z)
        # Two take turns, so that a step leaves the one that it was given alone, and need not copy the picture.
        self.carries = blur.grid.embed(z), blur.grid.embed(z)
        kernel = blur.kernel if blur.kernel.shape[:2] == (1, 1) else blur.kernel.expand(*z.shape[:2], -1, -1)
        picture, core = _picture_and_core(blur)
        self.pull = BlockFilter.of(kernel.flatten(0, 1), blocks_around(core, shape), transposed=True, hidden=picture)
        self.refill = BlockFilter.of(kernel.flatten(0, 1), blocks_around(picture, shape), transposed=False)

    def prox(self, v: Tensor, gamma: Tensor, carry: Tensor | None) -> tuple[Tensor, Tensor]:
        assert carry is not None
        add_filtered, relaxation = launcher("numba").add_filtered, v.new_tensor(Fourier.RELAXATION)
        refilled = self.carries[carry is self.carries[0]]
        for _ in range(self.refills):
            pulled = torch.addcmul(v, gamma, self.target).contiguous()
            add_filtered(pulled, pulled, carry, self.pull, keep=1.0, gain=gamma)
            u = inverse_by_planes(torch.fft.rfft2(pulled).mul_(self.damping(gamma)), self.shape, norm="forward")
            add_filtered(refilled, carry, u, self.refill, keep=1 - Fourier.RELAXATION, gain=relaxation)
            carry = refilled
        return u, carry

"""`Fourier`'s step for a large picture on the CPU, which refills the unobserved data by transforms of the margins.

The margins are thin, and the kernel is short, so blurring them and pulling on them needs only a narrow band of the
grid. That leaves two whole transforms in a step, where `Fourier` has four, and the same result.
"""

import math

import torch
from torch import Tensor

from .._backends.fused import inverse_by_planes
from .._tensors.padding import periodic_slice
from .blur import Blur, power, spectrum
from .data import Fourier, PerStep, Proximable
from .grid import Grid, fast_size

# The bands' many small operations cost about this much more than their share of the grid.
_OVERHEAD = 1.5


def _band_length(grid: Grid, kernel: Tensor, dim: int) -> int:
    return fast_size(sum(grid.margins(dim)) + kernel.shape[dim] // 2 * 2)


def saves_transforms(blur: Blur, refills: int) -> bool:
    if not blur.grid.is_padded or blur.emphasis is not None:  # An emphasis reaches across the whole grid.
        return False
    share = sum(_band_length(blur.grid, blur.kernel, dim) / blur.grid.shape[dim] for dim in (-2, -1))
    return refills * (2 + 4 * _OVERHEAD * share) < 2 + 2 * refills


class _Band:
    """The two margins along one axis, which meet round the grid's edge, with the kernel's reach on both sides."""

    def __init__(self, blur: Blur, dim: int, unobserved: Tensor) -> None:
        before, after = blur.grid.margins(dim)
        self.dim, self.length = dim, _band_length(blur.grid, blur.kernel, dim)
        self.start = -after - (self.length - before - after) // 2
        self.unobserved = self.cut(unobserved)
        self.transfer = spectrum(blur.kernel, (self.unobserved.shape[-2], self.unobserved.shape[-1]))

    def cut(self, x: Tensor) -> Tensor:
        return periodic_slice(x, self.dim, self.start, self.length)

    def add_to(self, x: Tensor, band: Tensor) -> None:
        """The adjoint of `cut`."""
        last, first = band.split([-self.start, self.length + self.start], self.dim)
        x.narrow(self.dim, self.start, -self.start).add_(last)
        x.narrow(self.dim, 0, self.length + self.start).add_(first)

    def _filtered(self, band: Tensor, transfer: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(band).mul_(transfer), s=band.shape[-2:])

    def pull(self, data: Tensor) -> Tensor:
        """Kᵀ of the unobserved data."""
        return self._filtered(self.cut(data) * self.unobserved, self.transfer.conj())

    def misfit(self, u: Tensor, data: Tensor) -> Tensor:
        """K u − data, where the data is unobserved."""
        return (self._filtered(self.cut(u), self.transfer) - self.cut(data)) * self.unobserved


class FourierWithMargins(Proximable):
    """It works in place, and so has no gradient."""

    def __init__(self, z: Tensor, blur: Blur, refills: int) -> None:
        grid, passed = blur.grid, power(blur.transfer)
        self.shape, self.refills = grid.shape, refills
        self.target = blur.adjoint(z)
        # With the inverse transform's factor, which would otherwise take a pass of its own.
        self.damping = PerStep(lambda gamma: (1 / math.prod(grid.shape) / (1 + gamma * passed)).to(blur.transfer.dtype))
        within_rows = Grid(grid.shape, (grid.picture[0], grid.shape[1])).embed(z.new_ones(z.shape[-2], grid.shape[1]))
        observed = grid.embed(z.new_ones(grid.picture))
        # The corners belong to the first band.
        self.bands = _Band(blur, -2, 1 - within_rows), _Band(blur, -1, within_rows - observed)

    def prox(self, v: Tensor, gamma: Tensor, carry: Tensor | None) -> tuple[Tensor, Tensor]:
        assert carry is not None
        carry = carry.clone()
        for _ in range(self.refills):
            pulled = torch.addcmul(v, gamma, self.target)
            for band in self.bands:
                band.add_to(pulled, gamma * band.pull(carry))
            u = inverse_by_planes(torch.fft.rfft2(pulled).mul_(self.damping(gamma)), self.shape, norm="forward")
            for band in self.bands:
                band.add_to(carry, Fourier.RELAXATION * band.misfit(u, carry))
        return u, carry

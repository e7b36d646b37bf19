"""The exact step for a blur followed by downsampling (Zhao et al., 2016), in the space of the measurements."""

import math
from collections.abc import Sequence
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._tensors.complex import power
from ..._tensors.linear_maps import Eigenvalues
from ..convolution import Convolution
from ..grid import Grid, fast_size
from .base import LeastSquaresStep
from .fourier import RELAXATION

# These are on the small grid, and so cost little.
_REFILLS = 4


def decimate(x: Tensor, factor: int, first: Sequence[int]) -> Tensor:
    """Keep every `factor`-th sample along each spatial axis, from `first` on."""
    return x[(slice(None), slice(None), *(slice(start, None, factor) for start in first))]


def insert_zeros(z: Tensor, factor: int, first: Sequence[int]) -> Tensor:
    """The adjoint of `decimate`."""
    for axis in range(-len(first), 0):
        padding = (*(0, 0) * (-axis - 1), first[axis], factor - 1 - first[axis])
        z = F.pad(z.unsqueeze(axis), padding).flatten(axis - 1, axis)
    return z


class DecimatedStep(LeastSquaresStep):
    """For K = S H, where S keeps every few pixels. S H Hᵀ Sᵀ is a convolution on the grid of those pixels.

    Beyond a border that is not periodic, the measurements are refilled as in `FourierStep`.
    """

    def __init__(self, z: Tensor, kernel: Tensor, factor: int, first: int, boundary: str) -> None:
        grid = Grid.around([factor * size for size in z.shape[2:]], kernel, boundary)
        if grid.is_padded:  # A whole number of measurements must fit.
            grid = Grid(tuple(factor * fast_size(-(-size // factor)) for size in grid.shape), grid.picture)
        self.factor, self.grid, self.convolution = factor, grid, Convolution(kernel, grid)
        self.small_grid = small = Grid.periodic([size // factor for size in grid.shape])
        self.starts, self.first = zip(
            *(divmod(grid.margins(axis)[0] + first, factor) for axis in grid.axes), strict=True
        )
        self.padding = [
            pad
            for axis in grid.axes[::-1]
            for pad in (self.starts[axis], small.shape[axis] - z.shape[axis] - self.starts[axis])
        ]
        self.renewal = RELAXATION * (1 - F.pad(torch.ones_like(z[:1, :1]), self.padding))
        autocorrelation = grid.ifft(power(self.convolution.transfer))
        self.small_power = small.fft(decimate(autocorrelation, factor, [0] * len(grid.axes))).real.clamp_min(0)
        self.gain = self.small_power.amax(grid.axes, keepdim=True).sqrt()
        self._set_data(z)

    def _set_data(self, z: Tensor) -> None:
        self.z, self.padded = z, F.pad(z, self.padding, "replicate")

    @property
    def eigenvalues(self) -> Eigenvalues:
        values = (self.small_power / self.gain**2).flatten(2)
        return Eigenvalues(values, torch.full_like(values, 1 / (values.shape[2] * self.factor ** len(self.first))))

    def interpolate(self) -> Tensor:
        """The measurements joined by straight lines: a first guess."""
        offsets = torch.arange(1 - self.factor, self.factor, dtype=self.z.dtype, device=self.z.device)
        line = 1 - offsets.abs() / self.factor
        tent = reduce(lambda product, _: product[..., None] * line, self.first, line.new_ones(1, 1))
        joined = Convolution(tent, self.grid).periodic(insert_zeros(self.padded, self.factor, self.first))
        total = self.convolution.kernel.sum(self.grid.axes, keepdim=True)
        return joined * (total / (math.pow(self.factor, len(self.first)) * self.gain**2))

    def _measure(self, u: Tensor) -> Tensor:
        return decimate(self.convolution.periodic(u), self.factor, self.first)

    def predict(self, u: Tensor) -> Tensor:
        return F.pad(self._measure(u), [-pad for pad in self.padding])

    def first_carry(self, first_guess: Tensor) -> Tensor:
        """The measurements on the whole grid."""
        return self.padded

    def prox(self, v: Tensor, gamma: Tensor, carry: Tensor | None) -> tuple[Tensor, Tensor]:
        assert carry is not None
        small, measured = self.small_grid, self._measure(v)
        carry = torch.where(self.renewal > 0, carry, self.padded)
        for _ in range(_REFILLS if self.grid.is_padded else 1):
            misfit = small.ifft(small.fft(carry - measured) / (1 + gamma * self.small_power))
            carry = carry - self.renewal * misfit
        correction = self.convolution.periodic(insert_zeros(misfit, self.factor, self.first), transposed=True)
        return v + gamma * correction, carry

"""The exact data step for a blur followed by downsampling (Zhao et al., 2016), in the space of the measurements."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._checks import kernel_for
from .blur import Blur, power
from .data import Fourier, Proximable
from .grid import Grid, fast_size
from .operators import Downsampling, Eigenvalues, spread_out

# These are on the small grid, and so cost little.
_REFILLS = 4


def _grid_for(picture: tuple[int, int], kernel: Tensor, factor: int, boundary: str) -> Grid:
    """A whole number of measurements must fit."""
    grid = Grid.around(picture, kernel, boundary)
    if not grid.is_padded:
        return grid
    height, width = (factor * fast_size(-(-size // factor)) for size in grid.shape)
    return Grid((height, width), picture)


class Decimated(Proximable):
    """g = ½ ‖S K u − z‖², where S keeps every few pixels. S K Kᵀ Sᵀ is a convolution on the grid of those pixels.

    Beyond a border that is not periodic, the measurements are refilled as in `Fourier`.
    """

    def __init__(self, z: Tensor, downsampling: Downsampling, boundary: str) -> None:
        self.factor = factor = downsampling.factor
        kernel = kernel_for(downsampling.kernel, z)
        self.grid = _grid_for((factor * z.shape[2], factor * z.shape[3]), kernel, factor, boundary)
        self.blur = Blur(kernel, self.grid)
        (top, first_row), (left, first_column) = (
            divmod(self.grid.margins(dim)[0] + downsampling.first, factor) for dim in (-2, -1)
        )
        self.first, self.shape = (first_row, first_column), [size // factor for size in self.grid.shape]
        margins = (left, self.shape[1] - z.shape[3] - left, top, self.shape[0] - z.shape[2] - top)
        self.z = F.pad(z, margins, "replicate")
        self.renewal = Fourier.RELAXATION * (1 - F.pad(torch.ones_like(z[:1, :1]), margins))
        autocorrelation = torch.fft.irfft2(power(self.blur.transfer), s=self.grid.shape)
        self.passed = torch.fft.rfft2(autocorrelation[..., ::factor, ::factor]).real.clamp_min(0)
        self.gain = self.passed.amax((2, 3), keepdim=True).sqrt()

    @property
    def eigenvalues(self) -> Eigenvalues:
        values = (self.passed / self.gain**2).flatten(2)
        return Eigenvalues(values, torch.full_like(values, 1 / (values.shape[2] * self.factor**2)))

    def interpolated(self) -> Tensor:
        """The measurements joined by straight lines: a first guess."""
        tent = 1 - torch.arange(1 - self.factor, self.factor).to(self.z).abs() / self.factor
        joined = Blur(torch.outer(tent, tent)[None, None], self.grid).periodic(
            spread_out(self.z, self.factor, self.first)
        )
        return joined * (self.blur.kernel.sum((2, 3), keepdim=True) / (self.factor * self.gain) ** 2)

    def prox(self, v: Tensor, gamma: Tensor, carry: Tensor | None) -> tuple[Tensor, Tensor]:
        """`carry` is the measurements on the whole grid."""
        assert carry is not None
        measured = self.blur.periodic(v)[..., self.first[0] :: self.factor, self.first[1] :: self.factor]
        # The same values, but a step must depend on z by itself for the implicit gradient.
        carry = torch.where(self.renewal > 0, carry, self.z)
        for _ in range(_REFILLS if self.grid.is_padded else 1):
            misfit = torch.fft.irfft2(torch.fft.rfft2(carry - measured) / (1 + gamma * self.passed), s=self.shape)
            carry = carry - self.renewal * misfit
        return v + gamma * self.blur.periodic(spread_out(misfit, self.factor, self.first), transposed=True), carry

"""An approximate step for a field of kernels, with the same fixed point as the exact one.

Conjugate gradients start from the last answer. Their preconditioner is the exact step of even blur, taken on small
overlapping patches with the kernel of each, so one or two iterations are nearly enough.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._tensors.caching import StepCache
from ..._tensors.complex import power
from ..grid import Grid, fast_size
from ..measurements import Measurements
from ..noise import noise_amplitude
from ..varying_convolution import VaryingConvolution
from .base import LeastSquaresStep

# Patches lie this many kernel widths apart, and at least this many pixels.
_HOP, _LEAST_HOP = 1.5, 24
# The step of the first fit, for a blur of gain 1.
_FIRST_STEP = 10
# Keeps the ratios and their gradients finite once the residual is gone.
_TINY = 1e-14


class PatchInverse:
    """About (1 + γ KᵀK)⁻¹. Patches overlap by half, and have a sine window both before and after their filter."""

    def __init__(self, convolution: VaryingConvolution, spectrum: Tensor | None) -> None:
        kernels, shape = convolution.kernel, convolution.grid.shape
        self.hop = hop = fast_size(max(round(_HOP * max(kernels.shape[2:])), _LEAST_HOP))
        self.grid = Grid.periodic((2 * hop, 2 * hop))
        sine = ((torch.arange(2 * hop, dtype=kernels.dtype, device=kernels.device) + 0.5) * (torch.pi / 2 / hop)).sin()
        self.window = sine[:, None] * sine
        centres = (torch.arange(0, size + hop, hop, device=kernels.device).clamp_max(size - 1) for size in shape)
        passed = power(convolution.blend_transfers(self.grid, *centres))
        if spectrum is not None:
            passed = passed / noise_amplitude(spectrum, self.grid)[:, :, None, None]
        self.filters = StepCache(lambda gamma: (1 + gamma[..., None, None] * passed).reciprocal(), passed)

    def __call__(self, x: Tensor, gamma: Tensor) -> Tensor:
        hop, (height, width) = self.hop, x.shape[2:]
        padded = F.pad(x, (hop, hop + -width % hop, hop, hop + -height % hop))
        patches = padded.unfold(2, 2 * hop, hop).unfold(3, 2 * hop, hop) * self.window
        patches = self.grid.filter(patches, self.filters(gamma)) * self.window
        rows = patches[:, :, :-1, :, hop:] + patches[:, :, 1:, :, :hop]
        cells = rows[:, :, :, :-1, :, hop:] + rows[:, :, :, 1:, :, :hop]
        return cells.transpose(3, 4).flatten(4).flatten(2, 3)[..., :height, :width]


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((2, 3), keepdim=True)


class ConjugateGradientStep(LeastSquaresStep):
    """`extended` is the data, with a first guess at it in the margins."""

    def __init__(self, extended: Tensor, data: Measurements, convolution: VaryingConvolution, iterations: int) -> None:
        self.z, self.weight, self.extended = data.z, data.combine_weights(), extended
        self.convolution, self.iterations = convolution, iterations
        self.inverse = PatchInverse(convolution, data.spectrum)

    def predict(self, u: Tensor) -> Tensor:
        return self.convolution.forward(u)

    def first_carry(self, first_guess: Tensor) -> Tensor:
        """The last answer. It starts as a fit to the data with their margins, which lets the border settle sooner."""
        convolution = self.convolution
        gamma = _FIRST_STEP / convolution.gain**2
        slope = convolution.periodic(self.extended - convolution.periodic(first_guess), transposed=True)
        return first_guess + self.inverse(gamma * slope, gamma)

    def prox(self, v: Tensor, gamma: Tensor, carry: Tensor | None) -> tuple[Tensor, Tensor]:
        assert carry is not None
        u = carry
        residual = v - u + gamma * self.convolution.adjoint(self.weigh(self.z - self.predict(u)))
        direction, last_size = None, u.new_zeros(())
        for left in reversed(range(self.iterations)):
            preconditioned = self.inverse(residual, gamma)
            size = _dot(preconditioned, residual)
            direction = preconditioned if direction is None else preconditioned + size / (last_size + _TINY) * direction
            blurred, last_size = self.predict(direction), size
            weighted = gamma * self.weigh(blurred)
            length = size / (_dot(direction, direction) + _dot(blurred, weighted) + _TINY)
            u = torch.addcmul(u, length, direction)
            if left:
                residual = residual - length * (direction + self.convolution.adjoint(weighted))
        return u, u

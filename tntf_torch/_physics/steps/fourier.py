"""The exact step for a convolution, by FFT.

Data that was not observed, as beyond the frame, is refilled with the blur of the last answer. That adds a proximal
term which vanishes at the fixed point, so the limit is that of the masked problem. `carry` is the data on the whole
grid.
"""

import torch
from torch import Tensor

from ..._backends.conv import Conv, RefillStep
from ..convolution import Convolution
from .base import LeastSquaresStep

# Overshooting each refill a little lets the border settle sooner.
RELAXATION = 1.5


class FourierStep(LeastSquaresStep):
    """For equal weights. `extended` is the data, with a first guess at it in the margins."""

    direct: RefillStep | None

    def __init__(self, extended: Tensor, convolution: Convolution, backend: Conv, refills: int = 1) -> None:
        self.extended, self.convolution, self.backend, self.refills = extended, convolution, backend, refills
        self.grid = grid = convolution.grid
        self.unobserved = 1 - grid.embed(extended.new_ones(grid.picture))
        self.renewal = RELAXATION * self.unobserved
        self._set_data(grid.crop(extended))
        if grid.is_padded and convolution.prefilter is None:  # A prefilter reaches across the whole grid.
            kernel, transfer = convolution.kernel, convolution.transfer
            self.direct = backend.direct_refill(self.on_grid, kernel, transfer, grid, refills, RELAXATION)

    def _set_data(self, z: Tensor) -> None:
        self.z, self.on_grid = z, self.grid.embed(z) if self.grid.is_padded else self.grid.fft(z)
        self.direct = None

    def predict(self, u: Tensor) -> Tensor:
        return self.convolution.forward(u)

    def first_carry(self, first_guess: Tensor) -> Tensor | None:
        return self.extended if self.grid.is_padded else None

    def resume(self, carry: Tensor | None) -> Tensor | None:
        return None if carry is None else torch.addcmul(self.on_grid, self.unobserved, carry)

    def prox(self, v: Tensor, gamma: Tensor, carry: Tensor | None) -> tuple[Tensor, Tensor | None]:
        if self.direct is not None and carry is not None:
            return self.direct(v, gamma, carry)
        backend, grid, transfer = self.backend, self.grid, self.convolution.transfer
        start = backend.fft(v, grid)
        if self.z.requires_grad:  # The same values, but a step must depend on z by itself for the implicit gradient.
            carry = self.resume(carry)
        if carry is None:
            (u,) = backend.fourier_step(start, self.on_grid, transfer, gamma, False)
            return backend.ifft(u, grid), None
        for _ in range(self.refills):
            u, blurred = backend.fourier_step(start, backend.fft(carry, grid), transfer, gamma, True)
            carry = torch.lerp(carry, backend.ifft(blurred, grid), self.renewal)
        return backend.ifft(u, grid), carry


class WeightedFourierStep(LeastSquaresStep):
    """For weights that vary. Both `z` and `weight` lie on the whole grid.

    The data become z where the weight is greatest, the blur of the last answer where it is zero, and a mix between.
    """

    def __init__(self, z: Tensor, weight: Tensor, convolution: Convolution, backend: Conv, refills: int = 1) -> None:
        self.weight, self.convolution, self.backend, self.refills = weight, convolution, backend, refills
        self.greatest = weight.amax(convolution.grid.axes, keepdim=True).clamp_min(1e-12)
        missing = 1 - weight / self.greatest
        relaxation = 1 + (RELAXATION - 1) * missing
        self.share_of_data = relaxation * (1 - missing)
        self.share_of_answer, self.share_of_carry = relaxation * missing, 1 - relaxation
        self._set_data(z)

    def _set_data(self, z: Tensor) -> None:
        self.z, self.from_data = z, self.share_of_data * z

    def predict(self, u: Tensor) -> Tensor:
        return self.convolution.periodic(u)

    def first_carry(self, first_guess: Tensor) -> Tensor:
        return self.z

    def prox(self, v: Tensor, gamma: Tensor, carry: Tensor | None) -> tuple[Tensor, Tensor]:
        assert carry is not None
        backend, grid, step = self.backend, self.convolution.grid, gamma * self.greatest
        start = backend.fft(v, grid)
        for _ in range(self.refills):
            u, blurred = backend.fourier_step(start, backend.fft(carry, grid), self.convolution.transfer, step, True)
            carry = torch.addcmul(self.from_data, self.share_of_carry, carry)
            carry = torch.addcmul(carry, self.share_of_answer, backend.ifft(blurred, grid))
        return backend.ifft(u, grid), carry

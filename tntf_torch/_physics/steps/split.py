"""A step for a convolution whose weights vary over orders of magnitude, as with photon counts."""

import torch
from torch import Tensor

from ..._backends.conv import Conv
from ..convolution import Convolution
from .base import DataStep


class SplitFourierStep(DataStep):
    """Fits a target t with equal weights, by FFT, and then moves the target by a Douglas–Rachford update.

    It rests where t − K u = weight · (z − K u), which solves the weighted problem. Unlike `WeightedFourierStep`, it
    takes weights above 1, so the brightest data need not wait for the darkest. `z` and `weight` lie on the whole grid.
    """

    def __init__(self, z: Tensor, weight: Tensor, convolution: Convolution, backend: Conv, relaxation: Tensor) -> None:
        self.z, self.convolution, self.backend = z, convolution, backend
        share = weight / (1 + weight)
        self.from_data, self.share_of_answer = relaxation * share * z, relaxation * (1 - 2 * share)
        self.share_of_target = 1 - relaxation * (1 - share)

    def first_carry(self, first_guess: Tensor) -> Tensor:
        return self.z

    def prox(self, v: Tensor, gamma: Tensor, carry: Tensor | None) -> tuple[Tensor, Tensor]:
        assert carry is not None
        backend, grid = self.backend, self.convolution.grid
        u, blurred = backend.fourier_step(grid.fft(v), grid.fft(carry), self.convolution.transfer, gamma, True)
        target = torch.addcmul(self.from_data, self.share_of_target, carry)
        return grid.ifft(u), target.addcmul_(self.share_of_answer, grid.ifft(blurred))

"""The paper's split: a gradient step on the data, and the box [0, 1] as the proximable term."""

import torch
from torch import Tensor

from ..._backends.conv import Conv
from ..._tensors.caching import StepCache
from ..._tensors.complex import power
from ..convolution import Convolution
from .base import LeastSquaresStep


class BoxStep(LeastSquaresStep):
    """For a periodic convolution."""

    def __init__(self, z: Tensor, convolution: Convolution, backend: Conv) -> None:
        self.z, self.convolution, self.grid = z, convolution, convolution.grid
        target = convolution.adjoint(z).contiguous()
        self.direct = backend.direct_gradient(convolution.kernel, target)
        if self.direct is None:
            passed, wanted = power(convolution.transfer), self.grid.fft(target)
            self.affine = StepCache(lambda gamma: (gamma * wanted, 1 - gamma * passed), passed, wanted)

    def predict(self, u: Tensor) -> Tensor:
        return self.convolution.forward(u)

    def prox(self, v: Tensor, gamma: Tensor, carry: Tensor | None) -> tuple[Tensor, None]:
        return v.clamp(0, 1), None

    def gradient_step(self, u: Tensor, gamma: Tensor) -> Tensor:
        if self.direct is not None:
            return self.direct.step(u, gamma)
        offset, factor = self.affine(gamma)
        return self.grid.ifft(torch.addcmul(offset, factor, self.grid.fft(u)))

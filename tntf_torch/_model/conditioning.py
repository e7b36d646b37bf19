"""How hard a degradation is to undo, in the two figures that the classical layer is tuned by."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .blur import power
from .formulation import Degradation, Formulation
from .operators import image_mean, mean_eigenvalue


def rms_gain(degradation: Degradation, formulation: Formulation) -> Tensor:
    """The root mean square of K's singular values, over the largest: ‖k‖₂ for a kernel of sum 1."""
    kernel, operator, trust, gain = degradation.kernel, degradation.operator, degradation.trust, formulation.gain
    if operator is not None:
        weight, like = 1 if trust is None else trust, formulation.grid.crop(formulation.first_guess)
        return mean_eigenvalue(lambda u: operator.adjoint(weight * operator.forward(u)), like, gain**2).sqrt() / gain
    of_blur = gain if kernel is None else kernel.square().sum((-2, -1), keepdim=True).sqrt() / gain
    if trust is None or not degradation.has_gaps:
        return of_blur
    return of_blur * (image_mean(trust) / trust.amax((1, 2, 3), keepdim=True).clamp_min(1e-12)).clamp_min(1e-6).sqrt()


def spectral_flatness(kernel: Tensor | None, gain: Tensor) -> Tensor:
    """The mean of a blur's singular values over their root mean square: high for shake, low for a Gaussian."""
    if kernel is None:
        return torch.ones_like(gain)
    # On a grid of the kernel's own, so that tiles of any size get the same setting.
    passed = power(torch.fft.fft2(F.pad(kernel / gain, (0, 32, 0, 32)))) + 1e-6
    return passed.sqrt().mean((-2, -1), keepdim=True) / passed.mean((-2, -1), keepdim=True).sqrt()

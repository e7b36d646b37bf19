"""The "numba" and "triton" back ends: the operations of `conv.py` on the fused kernels."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._tensors import host
from .._tensors.internals import is_tracing
from .._tensors.modes import needs_grad
from . import gradients, operators, released, spectra  # noqa: F401
from .conv import Ascent, Conv
from .operators import launch_adaptive_descent, launcher

# From this many pixels on, a plane is worth a transform of its own.
_LARGE_PLANE = 2**17


@dataclass(frozen=True)
class Fused(Conv):
    """Calls the operators, which autograd and the compiler can follow."""

    engine: str = "numba"

    def zeros(self, image: Tensor, planes: int) -> Tensor:
        batch, channels, height, width = image.shape
        return image.new_zeros(batch, channels, height, planes, width).transpose(2, 3)

    def ascend(self, x: Tensor, s: Tensor, step: Tensor) -> Tensor:
        return operators.ascend(x, s, step, self.engine)

    def dual_descent(self, ascent: Ascent, weights: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor]:
        return operators.dual_descent(*ascent, weights, gamma, self.engine)

    def adaptive_descent(
        self, ascent: Ascent, rule: Tensor, gamma: Tensor, hold: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        return operators.adaptive_descent(*ascent, rule, gamma, hold, self.engine)

    def transform(self, x: Tensor) -> Tensor:
        return spectra.transform(x) if needs_grad(x) and not is_tracing() else super().transform(x)

    def fourier_step(self, v: Tensor, z: Tensor, kernel: Tensor, step: Tensor, reblur: bool) -> list[Tensor]:
        if is_tracing() or v.is_meta:
            return super().fourier_step(v, z, kernel, step, reblur)
        solve = spectra.fourier_step if needs_grad(v, z, kernel, step) else spectra.solve_spectra
        return list(solve(v, z, kernel, step, reblur, self.engine)[: 1 + reblur])


@dataclass(frozen=True)
class InPlace(Fused):
    """For one solve without gradients: calls the kernels directly and reuses the large buffers.

    Fresh subbands at every step would cost more in page faults than the step itself. The `s` that a
    step is given, and the weights of the estimate before, are overwritten.
    """

    spare: list[Tensor] = field(default_factory=list)

    def dual_descent(self, ascent: Ascent, weights: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor]:
        v = ascent.w.new_empty(ascent.w.shape)
        launcher(self.engine).dual_descent(ascent.s, v, ascent, weights, gamma)
        return ascent.s, v

    def adaptive_descent(
        self, ascent: Ascent, rule: Tensor, gamma: Tensor, hold: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        # A row's window reads the old s of its neighbours, so two buffers take turns.
        s, v, weights = launch_adaptive_descent(ascent, rule, gamma, self.engine, buffers=self.spare)
        self.spare[:] = ascent.s, weights
        return s, v, weights


@dataclass(frozen=True)
class InPlaceOnCpu(InPlace):
    def zeros(self, image: Tensor, planes: int) -> Tensor:
        return host.zeros((*image.shape[:3], planes, image.shape[3]), image).transpose(2, 3)

    def adaptive_descent(
        self, ascent: Ascent, rule: Tensor, gamma: Tensor, hold: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        weights = self.spare[1] if self.spare else self.zeros(ascent.u, rule.shape[2])
        self.spare[:] = ascent.s, weights  # Numba's step needs no second buffer.
        return super().adaptive_descent(ascent, rule, gamma, hold)

    def inverse(self, spectra: Tensor, shape: tuple[int, int]) -> Tensor:
        return inverse_by_planes(spectra, shape)


def inverse_by_planes(spectra: Tensor, shape: tuple[int, int], norm: str = "backward") -> Tensor:
    """For several large planes at once, torch would transpose them between its two passes."""
    if shape[0] * shape[1] < _LARGE_PLANE or spectra.shape[:2] == (1, 1):
        return torch.fft.irfft2(spectra, s=shape, norm=norm)
    planes = [torch.fft.irfft2(plane, s=shape, norm=norm) for plane in spectra.flatten(0, 1)]
    return torch.stack(planes).unflatten(0, spectra.shape[:2])

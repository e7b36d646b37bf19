"""The "numba" and "triton" back ends: the operations of `conv.py` on the fused kernels."""

from dataclasses import dataclass, field

from torch import Tensor

from .._filters.groups import PAPER_BANK
from .._tensors import host
from .._tensors.internals import is_tracing
from .._tensors.modes import needs_grad
from . import gradients, operators, spectra  # noqa: F401  Importing `gradients` registers the backward passes.
from .conv import Ascent, Conv, DirectGradient, PeriodicGrid, RefillStep
from .numba import margins
from .numba.separable import make_separable_gradient
from .operators import launch_adaptive_descent, launcher
from .spectra import ifft_by_planes


@dataclass(frozen=True)
class Fused(Conv):
    """Calls the operators, which autograd and the compiler can follow."""

    engine: str = "numba"

    def zero_subbands(self, image: Tensor) -> Tensor:
        return self._zero_planes(image, len(PAPER_BANK.taps))

    def zero_weights(self, image: Tensor) -> Tensor:
        return self._zero_planes(image, PAPER_BANK.groups)

    def _zero_planes(self, image: Tensor, planes: int) -> Tensor:
        batch, channels, height, width = image.shape
        return image.new_zeros(batch, channels, height, planes, width).transpose(2, 3)

    def analyse(self, x: Tensor) -> Tensor:
        return self.ascend(x, self.zero_subbands(x), x.new_ones(*x.shape[:2], 1, 1))

    def ascend(self, x: Tensor, s: Tensor, step: Tensor) -> Tensor:
        return operators.ascend(x, s, step, self.engine)

    def dual_descent(self, ascent: Ascent, weights: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor]:
        return operators.dual_descent(*ascent, weights, gamma, self.engine)

    def adaptive_descent(
        self, ascent: Ascent, rule: Tensor, gamma: Tensor, hold: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        return operators.adaptive_descent(*ascent, rule, gamma, hold, self.engine)

    def fft(self, x: Tensor, grid: PeriodicGrid) -> Tensor:
        return spectra.transform(x) if needs_grad(x) and not is_tracing() else grid.fft(x)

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
    def _zero_planes(self, image: Tensor, planes: int) -> Tensor:
        return host.zeros((*image.shape[:3], planes, image.shape[3]), image).transpose(2, 3)

    def adaptive_descent(
        self, ascent: Ascent, rule: Tensor, gamma: Tensor, hold: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        weights = self.spare[1] if self.spare else self.zero_weights(ascent.u)
        self.spare[:] = ascent.s, weights  # Numba's step needs no second buffer.
        return super().adaptive_descent(ascent, rule, gamma, hold)

    def ifft(self, spectrum: Tensor, grid: PeriodicGrid) -> Tensor:
        return ifft_by_planes(spectrum, grid)

    def direct_gradient(self, kernel: Tensor, target: Tensor) -> DirectGradient | None:
        return make_separable_gradient(kernel, target)

    def direct_refill(
        self, z: Tensor, kernel: Tensor, transfer: Tensor, grid: PeriodicGrid, refills: int, relaxation: float
    ) -> RefillStep | None:
        is_faster = margins.saves_transforms(kernel, grid, refills)
        return margins.MarginRefill(z, kernel, transfer, grid, refills, relaxation) if is_faster else None

"""The "numba" and "triton" back ends: the operations of `conv.py` on the fused kernels."""

from dataclasses import dataclass, field

from torch import Tensor

from .._tensors import is_tracing, needs_grad
from . import gradients, operators, spectra  # noqa: F401
from .conv import Conv
from .operators import empty_bands, launcher


@dataclass(frozen=True)
class Fused(Conv):
    """Calls the operators, which autograd and the compiler can follow."""

    engine: str = "numba"

    def zeros(self, image: Tensor, planes: int) -> Tensor:
        batch, channels, height, width = image.shape
        return image.new_zeros(batch, channels, height, planes, width).transpose(2, 3)

    def ascend(self, x: Tensor, s: Tensor, step: Tensor) -> Tensor:
        return operators.ascend(x, s, step, self.engine)

    def descend(self, w: Tensor, s: Tensor, step: Tensor) -> Tensor:
        return operators.descend(w, s, step, self.engine)

    def project(self, t: Tensor, weights: Tensor) -> Tensor:
        return operators.project(t, weights, self.engine)

    def dual_step(self, u: Tensor, w: Tensor, previous: Tensor, s: Tensor, step: Tensor, weights: Tensor) -> Tensor:
        return operators.dual_step(u, w, previous, s, step, weights, self.engine)

    def adaptive_step(
        self, u: Tensor, w: Tensor, previous: Tensor, s: Tensor, step: Tensor, rule: Tensor, hold: bool
    ) -> tuple[Tensor, Tensor]:
        return operators.adaptive_step(u, w, previous, s, step, rule, hold, self.engine)

    def dual_descent(
        self, u: Tensor, w: Tensor, previous: Tensor, s: Tensor, delta: Tensor, weights: Tensor, gamma: Tensor
    ) -> tuple[Tensor, Tensor]:
        return operators.dual_descent(u, w, previous, s, delta, weights, gamma, self.engine)

    def adaptive_descent(
        self, u: Tensor, w: Tensor, previous: Tensor, s: Tensor, delta: Tensor, rule: Tensor, gamma: Tensor, hold: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        return operators.adaptive_descent(u, w, previous, s, delta, rule, gamma, hold, self.engine)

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

    def dual_descent(
        self, u: Tensor, w: Tensor, previous: Tensor, s: Tensor, delta: Tensor, weights: Tensor, gamma: Tensor
    ) -> tuple[Tensor, Tensor]:
        v = w.new_empty(w.shape)
        launcher(self.engine).dual_descent(s, v, u, w, previous, s, delta, weights, gamma)
        return s, v

    def adaptive_descent(
        self, u: Tensor, w: Tensor, previous: Tensor, s: Tensor, delta: Tensor, rule: Tensor, gamma: Tensor, hold: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        # A row's window reads the old s of its neighbours, so two buffers take turns.
        out, weights = self.spare or (empty_bands(s), empty_bands(s, self.groups))
        v = w.new_empty(w.shape)
        launcher(self.engine).adaptive_step(out, weights, u, w, previous, s, delta, rule)
        launcher(self.engine).descend(v, w, out, gamma)
        self.spare[:] = s, weights
        return out, v, weights

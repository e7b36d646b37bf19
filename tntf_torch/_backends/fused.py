"""The "numba" and "triton" back ends: the operations of `conv.py` on the fused kernels."""

from dataclasses import dataclass, field

from torch import Tensor

from .._tensors import is_tracing, needs_grad
from . import operators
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

    def fourier_step(self, v: Tensor, z: Tensor, kernel: Tensor, step: Tensor, reblur: bool) -> list[Tensor]:
        if needs_grad(v, z, kernel, step) or is_tracing() or v.is_meta:
            return super().fourier_step(v, z, kernel, step, reblur)
        if kernel.shape[0] * kernel.shape[1] > 1:
            kernel = kernel.expand_as(v)
        u, blurred = v.new_empty(v.shape), v.new_empty(v.shape) if reblur else None
        launcher(self.engine).fourier_step(u, blurred, v, z, kernel, step)
        return [u] if blurred is None else [u, blurred]


@dataclass(frozen=True)
class InPlace(Fused):
    """For one solve without gradients: calls the kernels directly and reuses the large buffers.

    Fresh subbands at every step would cost more in page faults than the step itself. The `s` that a
    step is given, and the weights of the estimate before, are overwritten.
    """

    spare: list[Tensor] = field(default_factory=list)
    postponed: list[Tensor] = field(default_factory=list)
    """On the CPU a dual step waits for the `descend` that always follows it, so that both take one pass."""

    def dual_step(self, u: Tensor, w: Tensor, previous: Tensor, s: Tensor, step: Tensor, weights: Tensor) -> Tensor:
        if self.engine == "numba":
            self.postponed[:] = u, w, previous, s, step, weights
        else:
            launcher(self.engine).dual_step(s, u, w, previous, s, step, weights)
        return s

    def descend(self, w: Tensor, s: Tensor, step: Tensor) -> Tensor:
        v = w.new_empty(w.shape)
        if self.postponed:
            launcher(self.engine).dual_step_and_descend(v, *self.postponed, step)
            self.postponed.clear()
        else:
            launcher(self.engine).descend(v, w, s, step)
        return v

    def adaptive_step(
        self, u: Tensor, w: Tensor, previous: Tensor, s: Tensor, step: Tensor, rule: Tensor, hold: bool
    ) -> tuple[Tensor, Tensor]:
        # A row's window reads the old s of its neighbours, so two buffers take turns.
        out, weights = self.spare or (empty_bands(s, s.shape[2]), empty_bands(s, self.groups))
        launcher(self.engine).adaptive_step(out, weights, u, w, previous, s, step, rule)
        self.spare[:] = s, weights
        return out, weights

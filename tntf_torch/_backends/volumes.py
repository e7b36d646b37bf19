"""The "numba" and "triton" back ends for volumes, (B, C, D, H, W)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._filters.groups import VOLUME_BANK, Subbands
from .._tensors.internals import is_batched
from .._tensors.modes import needs_grad
from .conv import Ascent, Conv, upsample_weights
from .fused import Fused
from .guard import Draw, Guarded, compare_once
from .operators import launcher

_PLAIN = Conv(VOLUME_BANK)


def _sum_voxels(x: Tensor) -> Tensor:
    return x.sum((2, 3, 4), keepdim=True)


class _Ascend(torch.autograd.Function):
    """s + step · A x. Its backward pass and that of `_Descend` call each other, so they have every derivative."""

    @staticmethod
    def forward(ctx: Any, backend: "FusedVolumes", x: Tensor, s: Tensor, step: Tensor) -> Tensor:
        ctx.backend, t = backend, s.new_empty(s.shape)
        ctx.save_for_backward(x, step)
        launcher(backend.engine, "volumes").ascend(t, x, s, step, None)
        return t

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        (x, step), backend = ctx.saved_tensors, _PLAIN if is_batched(grad) else ctx.backend
        pulled = backend.descend(torch.zeros_like(x), grad, -torch.ones_like(step))
        return None, step * pulled, grad, _sum_voxels(pulled * x)


class _Descend(torch.autograd.Function):
    """w − step · Aᵀ s"""

    @staticmethod
    def forward(ctx: Any, backend: "FusedVolumes", w: Tensor, s: Tensor, step: Tensor) -> Tensor:
        ctx.backend, v = backend, w.new_empty(w.shape)
        launcher(backend.engine, "volumes").descend(v, w, s, step)
        ctx.save_for_backward(w, v, step)
        return v

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        (w, v, step), backend = ctx.saved_tensors, _PLAIN if is_batched(grad) else ctx.backend
        return None, grad, backend.ascend(grad, backend.zero_subbands(w), -step), _sum_voxels(grad * (v - w)) / step


class _Clip(torch.autograd.Function):
    """In half the passes over the subbands that autograd would take."""

    @staticmethod
    def forward(ctx: Any, t: Tensor, bound: Tensor) -> Tensor:
        s = t.clamp(-bound, bound)
        ctx.save_for_backward((t - s).sign_())
        return s

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        (sign,) = ctx.saved_tensors
        grad_bound = grad * sign
        return torch.addcmul(grad, grad_bound, sign, value=-1), grad_bound


def _try_step(backend: Conv, draw: Draw) -> Sequence[Tensor]:
    backend = FusedVolumes(engine="triton") if isinstance(backend, Fused) else _PLAIN
    volumes, bands, steps = (1, 2, 3, 5, 21), (1, 2, len(VOLUME_BANK.taps), 3, 5, 21), (1, 2, 1, 1, 1)
    ascent = Ascent(draw(volumes), draw(volumes), draw(volumes), draw(bands), draw(steps))
    return backend.dual_descent(ascent, draw(bands), 0.1 + draw(steps))


@dataclass(frozen=True)
class FusedVolumes(Conv):
    other_subbands: Subbands | None = VOLUME_BANK
    engine: str = "numba"
    may_overwrite: bool = False
    """Whether a step may overwrite the subbands that it is given."""
    is_guarded: bool = False

    def _check(self, *tensors: Tensor) -> None:
        if self.is_guarded:
            compare_once(_try_step, tensors)

    def zero_subbands(self, image: Tensor) -> Tensor:
        return image.new_zeros(*image.shape[:2], len(VOLUME_BANK.taps), *image.shape[2:])

    zero_weights = zero_subbands

    def analyse(self, x: Tensor) -> Tensor:
        return self.ascend(x, self.zero_subbands(x), x.new_ones(*x.shape[:2], 1, 1, 1))

    def ascend(self, x: Tensor, s: Tensor, step: Tensor) -> Tensor:
        self._check(x, s, step)
        return _Ascend.apply(self, x, s, step)

    def descend(self, w: Tensor, s: Tensor, step: Tensor) -> Tensor:
        return _Descend.apply(self, w, s, step)

    def dual_descent(self, ascent: Ascent, weights: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor]:
        if needs_grad(*ascent, weights, gamma):
            t = self.ascend(ascent.extrapolate(), ascent.s, ascent.delta)
            s = _Clip.apply(t, upsample_weights(weights, ascent.u.shape[2:]))
            return s, self.descend(ascent.w, s, gamma)
        self._check(gamma)
        s = ascent.s if self.may_overwrite and ascent.s.is_contiguous() else ascent.s.new_empty(ascent.s.shape)
        launcher(self.engine, "volumes").ascend(s, ascent.extrapolate(), ascent.s, ascent.delta, weights)
        return s, self.descend(ascent.w, s, gamma)

    def fourier_step(self, v: Tensor, z: Tensor, kernel: Tensor, step: Tensor, reblur: bool) -> list[Tensor]:
        """It treats each frequency by itself, so the planes can lie one below the other."""
        planes = Guarded(engine=self.engine) if self.is_guarded else Fused(engine=self.engine)
        spectra = planes.fourier_step(
            v.flatten(2, 3), z.flatten(2, 3), kernel.flatten(2, 3), step.flatten(2, 3), reblur
        )
        return [each.unflatten(2, v.shape[2:4]) for each in spectra]

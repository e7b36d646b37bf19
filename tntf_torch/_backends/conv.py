"""The definition of every step, in plain torch: depthwise convolutions and ordinary autograd.

Shapes: images are (B, C, H, W), step sizes (B, C, 1, 1), and subbands and weights as in `_filters/groups.py`.
`dual_descent` also takes weights of half the size, rounded up, each of which serves two pixels along each axis.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._filters.groups import PAPER_BANK, Subbands, estimate_weights


def upsample_weights(weights: Tensor, size: torch.Size) -> Tensor:
    if weights.shape[-len(size) :] == size:
        return weights
    groups, halves = weights.shape[: -len(size)], weights.shape[-len(size) :]
    spaced = weights.reshape(*groups, *(n for half in halves for n in (half, 1)))
    doubled = spaced.expand(*groups, *(n for half in halves for n in (half, 2)))
    corner: list[slice] = [slice(None)] * len(groups) + [slice(side) for side in size]
    return doubled.reshape(*groups, *(2 * half for half in halves))[tuple(corner)]


class Ascent(NamedTuple):
    """The parts of t = s + δ A(u + w − previous), which a dual step projects."""

    u: Tensor
    w: Tensor
    previous: Tensor
    s: Tensor
    delta: Tensor

    def extrapolate(self) -> Tensor:
        return self.u + self.w - self.previous


class PeriodicGrid(Protocol):
    """The part of `_physics.grid.Grid` that a back end uses."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def picture(self) -> tuple[int, ...]: ...
    def margins(self, axis: int, /) -> tuple[int, int]: ...
    def fft(self, x: Tensor, /) -> Tensor: ...
    def ifft(self, spectrum: Tensor, /, norm: str = ...) -> Tensor: ...


class DirectGradient(Protocol):
    """The paper's gradient step on ½ ‖K u − z‖², by filtering with KᵀK. It has no backward pass."""

    def step(self, u: Tensor, gamma: Tensor) -> Tensor: ...
    def can_sweep(self, u: Tensor) -> bool: ...

    def sweep(self, count: int, ascent: Ascent, weights: Tensor, gamma: Tensor) -> None:
        """`count` whole steps of the paper's algorithm with fixed weights, in place in the ascent's u, w and s."""


RefillStep = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
"""`FourierStep.prox` on a padded grid."""


@dataclass(frozen=True)
class Conv:
    """The steps for one regulariser's subbands. The other back ends override those that they have faster."""

    other_subbands: Subbands | None = None
    """None is for the paper's. They cannot be the default itself, which torch.compile would fail to trace."""

    @property
    def subbands(self) -> Subbands:
        return PAPER_BANK if self.other_subbands is None else self.other_subbands

    def for_subbands(self, subbands: Subbands) -> "Conv":
        """A back end keeps its fused dual steps only for the subbands that they were written for."""
        return self if subbands is self.subbands else Conv(subbands)

    def zero_subbands(self, image: Tensor) -> Tensor:
        """In the layout that this back end works on, as are the weights."""
        return self.subbands.zero_subbands(image)

    def zero_weights(self, image: Tensor) -> Tensor:
        return self.subbands.zero_weights(image)

    def analyse(self, x: Tensor) -> Tensor:
        return self.subbands.analyse(x)

    def ascend(self, x: Tensor, s: Tensor, step: Tensor) -> Tensor:
        """s + step · A x"""
        return s + self.subbands.analyse(step * x)

    def descend(self, w: Tensor, s: Tensor, step: Tensor) -> Tensor:
        """w − step · Aᵀ s"""
        return torch.addcmul(w, step, self.subbands.adjoint(s), value=-1)

    def dual_descent(self, ascent: Ascent, weights: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor]:
        """The new subbands, s = project(t, weights), and w − γ Aᵀ s."""
        t = self.ascend(ascent.extrapolate(), ascent.s, ascent.delta)
        s = self.subbands.project(t, upsample_weights(weights, ascent.u.shape[2:]), ascent.delta)
        return s, self.descend(ascent.w, s, gamma)

    def adaptive_descent(
        self, ascent: Ascent, rule: Tensor, gamma: Tensor, hold: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`dual_descent`, and the weights, which it estimates from t. `hold` keeps that out of the gradient."""
        t = self.ascend(ascent.extrapolate(), ascent.s, ascent.delta)
        weights = estimate_weights(self.subbands.penalty(t.detach() if hold else t), rule)
        s = self.subbands.project(t, weights, ascent.delta)
        return s, self.descend(ascent.w, s, gamma), weights

    def fft(self, x: Tensor, grid: PeriodicGrid) -> Tensor:
        return grid.fft(x)

    def ifft(self, spectrum: Tensor, grid: PeriodicGrid) -> Tensor:
        return grid.ifft(spectrum)

    def fourier_step(self, v: Tensor, z: Tensor, kernel: Tensor, step: Tensor, reblur: bool) -> list[Tensor]:
        """On spectra: u = (v + step · conj(kernel) · z) / (1 + step · |kernel|²), and kernel · u if `reblur`."""
        damping = 1 / (1 + step * (kernel.real.square() + kernel.imag.square()))
        u = damping * v + (damping * step * kernel.conj()) * z
        return [u, kernel * u] if reblur else [u]

    def direct_gradient(self, kernel: Tensor, target: Tensor) -> DirectGradient | None:
        """For `target` = Kᵀz. None where this back end has nothing faster than FFTs."""
        return None

    def direct_refill(
        self, z: Tensor, kernel: Tensor, transfer: Tensor, grid: PeriodicGrid, refills: int, relaxation: float
    ) -> RefillStep | None:
        """For `z` padded with zeros. None where this back end has nothing faster than FFTs."""
        return None

"""The paper's regularisers, each a weighted sum of the norms of groups of filter outputs."""

from collections.abc import Container, Sequence
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backends.conv import TINY, Ascent, Conv
from .._framelets import DIFFERENCES, DIRECT_DCT, MERGED, PENALISED_DHF, as_taps
from .terms import State

RegularizerName = Literal["tntf", "dct", "dhf+dct", "dhf", "tv", "tv-anisotropic", "tgv"]


class SecondOrderTV(Conv):
    """TGV's operator (u, p) ↦ (∇u − p, E p). The field p follows the image as 2 C more channels."""

    @property
    def groups(self) -> int:
        return 2

    def zeros(self, image: Tensor, planes: int) -> Tensor:
        return image.new_zeros(*image.shape[:2], planes, *image.shape[2:])

    def analyse(self, x: Tensor) -> Tensor:
        u, across, down = x.chunk(3, 1)
        shear = (_backward(across, -2) + _backward(down, -1)) / 2**0.5
        first_order = _forward(u, -1) - across, _forward(u, -2) - down
        return torch.stack([*first_order, _backward(across, -1), _backward(down, -2), shear], 2)

    def synthesise(self, s: Tensor) -> Tensor:
        across, down, stretch_across, stretch_down, shear = s.unbind(2)
        shear = shear / 2**0.5
        parts = (
            _backward(across, -1) + _backward(down, -2),
            across + _forward(stretch_across, -1) + _forward(shear, -2),
            down + _forward(stretch_down, -2) + _forward(shear, -1),
        )
        return -torch.cat(parts, 1)

    def project(self, t: Tensor, weights: Tensor) -> Tensor:
        projected = []
        for group, radius in zip(t.split([2, 3], 2), weights.split(1, 2), strict=True):
            squared = group.square().sum(2, keepdim=True)
            projected.append(group * torch.where(squared >= radius**2, radius * squared.clamp_min(TINY).rsqrt(), 1))
        return torch.cat(projected, 2)


def _forward(x: Tensor, dim: int) -> Tensor:
    return x.roll(-1, dim) - x


def _backward(x: Tensor, dim: int) -> Tensor:
    return x - x.roll(1, dim)


class Family(NamedTuple):
    """What the solver needs to know about one regulariser."""

    operations: Conv
    bands: int
    squared_norm: float = 1.0
    """A bound on ‖A‖²."""
    fixed: tuple[float, ...] | None = None
    """Each group's weight over λ, or None where the weights adapt to the image."""
    fields: int = 0
    """Auxiliary planes for each plane of the image."""
    direct_dct: bool = False
    """Whether the DCT acts on the image itself."""


def _bank(filters: np.ndarray, pairs: int, squared_norm: float = 1.0, fixed: tuple[float, ...] | None = None) -> Family:
    return Family(Conv(as_taps(filters), pairs), len(filters), squared_norm, fixed)


FAMILIES = {
    "tntf": _bank(MERGED, 2),
    "dct": _bank(DIRECT_DCT, 0)._replace(direct_dct=True),
    "dhf+dct": _bank(np.concatenate([PENALISED_DHF, DIRECT_DCT]), 2, 2.0)._replace(direct_dct=True),
    "dhf": _bank(PENALISED_DHF, 2),
    "tv": _bank(DIFFERENCES, 1, 8.0, (1.0,)),
    "tv-anisotropic": _bank(DIFFERENCES, 0, 8.0, (1.0, 1.0)),
    "tgv": Family(SecondOrderTV(), 5, 12.0, (1.0, 2.0), fields=2),
}


class Phase(NamedTuple):
    """Step sizes, (B, C, 1, 1), and the rule that estimates the weights, (B, C, groups, 3)."""

    gamma: Tensor
    delta: Tensor
    rule: Tensor | None


class WeightedNorms(NamedTuple):
    """p(A u) = Σ weight · ‖group‖. Iteration k uses `phases[k]`, and the last one from there on."""

    operations: Conv
    phases: Sequence[Phase]
    estimates: Container[int] = ()
    """The iterations, counted from 1, that estimate the weights anew."""
    hold: bool = False

    def _phase(self, iteration: int) -> Phase:
        return self.phases[min(iteration, len(self.phases) - 1)]

    def steps(self, iteration: int) -> tuple[Tensor, Tensor]:
        return self._phase(iteration)[:2]

    def dual_descent(
        self, u: Tensor, w: Tensor, state: State, gamma: Tensor, delta: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        rule, weights = self._phase(state.iteration).rule, state.weights
        ascent = Ascent(u, w, previous=state.w, s=state.s, delta=delta)
        if rule is not None and state.iteration + 1 in self.estimates:
            s, v, weights = self.operations.adaptive_descent(ascent, rule, gamma, self.hold)
        else:
            assert weights is not None
            s, v = self.operations.dual_descent(ascent, weights, gamma)
        return v, w, s, weights

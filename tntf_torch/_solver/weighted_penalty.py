"""The dual step of the classical layer."""

from collections.abc import Container, Sequence
from typing import NamedTuple

from torch import Tensor

from .._backends.conv import Ascent, Conv
from .pd3o import State


class StepSetting(NamedTuple):
    """Step sizes, (B, C, 1, 1), and the rule that estimates the weights, (B, C, groups, 3)."""

    gamma: Tensor
    delta: Tensor
    rule: Tensor | None


class WeightedPenalty(NamedTuple):
    """p(A u) = Σ weight · penalty(group). Iteration k uses `schedule[k]`, and the last one from there on."""

    backend: Conv
    schedule: Sequence[StepSetting]
    estimates: Container[int] = ()
    """The iterations, counted from 1, that estimate the weights anew."""
    hold: bool = False

    def setting(self, iteration: int) -> StepSetting:
        return self.schedule[min(iteration, len(self.schedule) - 1)]

    def step_sizes(self, iteration: int) -> tuple[Tensor, Tensor]:
        return self.setting(iteration)[:2]

    def dual_descent(
        self, u: Tensor, w: Tensor, state: State, gamma: Tensor, delta: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        rule, weights = self.setting(state.iteration).rule, state.weights
        ascent = Ascent(u, w, previous=state.w, s=state.s, delta=delta)
        if rule is not None and state.iteration + 1 in self.estimates:
            s, v, weights = self.backend.adaptive_descent(ascent, rule, gamma, self.hold)
        else:
            assert weights is not None
            s, v = self.backend.dual_descent(ascent, weights, gamma)
        return v, w, s, weights

    def penalty(self, u: Tensor, weights: Tensor | None) -> Tensor:
        assert weights is not None
        coefficients = self.backend.analyse(u)
        return self.backend.subbands.penalty(coefficients).mul(weights).sum(tuple(range(1, weights.ndim)))

"""From checked inputs to a PD3O problem and its first state, for each layer, and how either is then run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._physics.models import Blur, Identity
from ..._physics.observation import Observation
from ..._solver.differentiation import Unrolled
from ..._solver.monitoring import solve
from ..._solver.pd3o import PD3O, State
from ..._solver.set_up import SetUp
from ..inputs import Units
from ..solution import Solution

# On the CPU, a few images that stay in the cache for all their iterations beat the batch at once.
_CACHED_VALUES = 2**19


def has_plain_kernel(observation: Observation) -> bool:
    """Whether the forward model is told by its kernel alone, or by having none."""
    return type(observation.model) in (Identity, Blur)


def split_for_cache(z: Tensor) -> list[slice]:
    count = max(1, _CACHED_VALUES // z[0].numel())
    return [slice(start, start + count) for start in range(0, len(z), count)]


def outgrows_cache(z: Tensor) -> bool:
    return z[0].numel() > _CACHED_VALUES


class Unrolling(NamedTuple):
    set_up: SetUp
    problem: PD3O
    first_state: State
    differentiation: Unrolled

    def run(self, iterations: int) -> Tensor:
        state = self.differentiation.run(self.problem, self.first_state, iterations)
        return self.set_up.to_image(self.problem.image(state)).contiguous()

    def _resume(self, state: State) -> State:
        expected, first_carry = tuple(self.first_state.s.shape), self.first_state.carry
        if not isinstance(state, State) or state.s.shape != expected:
            raise ValueError(
                f"state must come from solving the same problem, with subbands of shape {expected}; "
                f"got {tuple(state.s.shape) if isinstance(state, State) else type(state).__name__}"
            )
        if len({None if carry is None else carry.numel() for carry in (state.carry, first_carry)}) > 1:
            raise ValueError("state must come from solving the same problem; its data step was of another kind")
        return state._replace(carry=self.problem.data.resume(state.carry))

    def solve(
        self,
        state: State | None,
        iterations: int,
        units: Units,
        callback: Callable[[int, Tensor], object] | None,
        **stopping: Any,
    ) -> Solution:
        """Go on from `state`, or from the start, with diagnostics."""

        def to_output(u: Tensor) -> Tensor:
            return units.to_output(self.set_up.to_image(u)).contiguous()

        report = (lambda iteration, u: callback(iteration, to_output(u))) if callback else None
        start = self.first_state if state is None else self._resume(state)
        u, state, *report_on_images = solve(
            self.problem, start, iterations, self.differentiation, callback=report, **stopping
        )
        with torch.no_grad():
            objective = self.problem.data.value(u) + self.problem.dual.penalty(u, state.weights)
        return Solution(to_output(u), state, *report_on_images)._with_objective(objective)

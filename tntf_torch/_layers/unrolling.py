"""What both layers hand to the solver: their checked inputs, and the problem that they make of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._estimation.white_noise import estimate_noise
from .._model.formulation import Degradation, Formulation
from .._model.operators import LinearOperator
from .._solver.pd3o import PD3O, State, solve
from .base import Solution

# On the CPU, a few images that stay in the cache for all their iterations beat the batch at once.
_CACHED_PIXELS = 2**19

Advance = Callable[[PD3O, State, int], State]
"""Takes steps as `PD3O.run` does, in some way of differentiating."""


class Inputs(NamedTuple):
    """Per-image settings are (B or 1, 1, 1, 1). Exported programs rely on the order, so add fields at the end."""

    z: Tensor
    sigma: Tensor | None = None
    kernel: Tensor | None = None
    lam: Tensor | None = None
    gamma: Tensor | None = None
    delta: Tensor | None = None
    weights: Tensor | None = None
    data_weights: Tensor | None = None
    plane_sigma: Tensor | None = None
    """From a noise model, in place of `sigma`, as are the next two."""
    deviation: Tensor | None = None
    spectrum: Tensor | None = None
    floor: Tensor | None = None

    def degradation(self, boundary: str, operator: LinearOperator | None = None) -> Degradation:
        sigma = self.sigma if self.plane_sigma is None else self.plane_sigma
        return Degradation(
            estimate_noise(self.z).reshape(-1, 1, 1, 1) if sigma is None else sigma,
            boundary,
            self.kernel,
            operator,
            trust=self.data_weights,
            deviation=self.deviation,
            spectrum=self.spectrum,
            floor=self.floor,
            refills_gaps=self.plane_sigma is not None,
        )

    def cache_sized_batches(self) -> list["Inputs"]:
        count = max(1, _CACHED_PIXELS // self.z[0].numel())
        return [
            Inputs._make(each if each is None or len(each) == 1 else each[start : start + count] for each in self)
            for start in range(0, len(self.z), count)
        ]

    @property
    def outgrows_cache(self) -> bool:
        return self.z[0].numel() > _CACHED_PIXELS

    def plane(self, index: int) -> "Inputs":
        return Inputs._make(each if each is None or each.shape[1] == 1 else each[:, index, None] for each in self)


class Unrolling(NamedTuple):
    formulation: Formulation
    problem: PD3O
    first_state: State
    advance: Advance

    def run(self, iterations: int) -> Tensor:
        state = self.advance(self.problem, self.first_state, iterations)
        return self.formulation.picture(self.problem.image(state)).contiguous()

    def solve(
        self,
        state: State | None,
        iterations: int,
        dtype: torch.dtype,
        callback: Callable[[int, Tensor], object] | None,
        **stopping: Any,
    ) -> Solution:
        """Go on from `state`, or from the start, with diagnostics."""
        expected = tuple(self.first_state.s.shape)
        if state is not None and (not isinstance(state, State) or state.s.shape != expected):
            raise ValueError(
                f"state must come from solving the same problem, with subbands of shape {expected}; "
                f"got {tuple(state.s.shape) if isinstance(state, State) else type(state).__name__}"
            )

        def picture(u: Tensor) -> Tensor:
            return self.formulation.picture(u).to(dtype).contiguous()

        report = (lambda iteration, u: callback(iteration, picture(u))) if callback else None
        outcome = solve(self.problem, state or self.first_state, iterations, self.advance, callback=report, **stopping)
        return Solution(picture(outcome.image), *outcome[1:])

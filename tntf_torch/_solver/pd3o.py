"""PD3O (Yan, 2018), for  min f(u) + g(u) + p(A u).

One iteration, with steps γ < 2 / Lipschitz(∇f) and γ δ ‖A‖² < 1:

    u  = prox_{γ g}(v)
    w' = u − γ ∇f(u)
    s' = prox_{δ p*}(s + δ A(u + w' − w))
    v' = w' − γ Aᵀ s'

The textbook's third line has −v − γ Aᵀs in place of −w. They are equal by the fourth line of the
iteration before, which saves one application of Aᵀ.
"""

from typing import NamedTuple, Protocol

from torch import Tensor

from .._physics.steps.base import DataStep


class State(NamedTuple):
    """All that PD3O needs to go on. Tensors live on the solver's grid, which may exceed the image."""

    v: Tensor
    w: Tensor
    s: Tensor
    carry: Tensor | None
    """What the data step remembers: its guess at the unobserved data, or its last answer."""
    weights: Tensor | None
    """The regulariser's weights, (B, C, groups, H, W), or the memory of a learned layer's network."""
    iteration: int = 0


class DualStep(Protocol):
    """p ∘ A, with the step sizes that go with it."""

    def step_sizes(self, iteration: int) -> tuple[Tensor, Tensor]: ...

    def dual_descent(
        self, u: Tensor, w: Tensor, state: State, gamma: Tensor, delta: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """PD3O's last two lines, which share a pass over the subbands: v, w, s and the weights.

        Only a learned regulariser moves w.
        """

    def penalty(self, u: Tensor, weights: Tensor | None) -> Tensor | float:
        """p(A u) for each image."""


class PD3O(NamedTuple):
    data: DataStep
    dual: DualStep

    def step(self, state: State) -> State:
        gamma, delta = self.dual.step_sizes(state.iteration)
        u, carry = self.data.prox(state.v, gamma, state.carry)
        w = self.data.gradient_step(u, gamma)
        v, w, s, weights = self.dual.dual_descent(u, w, state, gamma, delta)
        return State(v, w, s, carry, weights, state.iteration + 1)

    def run(self, state: State, iterations: int) -> State:
        for _ in range(iterations):
            state = self.step(state)
        return state

    def image(self, state: State) -> Tensor:
        return self.data.prox(state.v, self.dual.step_sizes(state.iteration)[0], state.carry)[0]

"""What the solver asks of the terms of  f(u) + g(u) + p(A u). `_solver/pd3o.py` has the iteration."""

from typing import NamedTuple, Protocol

from torch import Tensor


class State(NamedTuple):
    """All that PD3O needs to go on. Tensors live on the solver's grid, which may exceed the image."""

    v: Tensor
    w: Tensor
    s: Tensor
    carry: Tensor | None
    """What the data term remembers: its guess at the unobserved data, or its last answer."""
    weights: Tensor | None
    """The regulariser's weights, (B, C, groups, H, W), or the memory of a learned layer's network."""
    iteration: int = 0


class DataTerm(Protocol):
    """f + g"""

    def prox(self, v: Tensor, gamma: Tensor, carry: Tensor | None) -> tuple[Tensor, Tensor | None]: ...
    def gradient_step(self, u: Tensor, gamma: Tensor) -> Tensor: ...


class Regularizer(Protocol):
    """p ∘ A, with the step sizes that go with it."""

    def steps(self, iteration: int) -> tuple[Tensor, Tensor]: ...

    def dual_descent(
        self, u: Tensor, w: Tensor, state: State, gamma: Tensor, delta: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """PD3O's last two lines, which share a pass over the subbands: v, w, s and the weights.

        Only a learned regulariser moves w.
        """

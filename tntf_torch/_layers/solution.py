"""`Solution`: what a layer's `solve` returns."""

from typing import Any, NamedTuple

from torch import Tensor

from .._solver.pd3o import State


class _Fields(NamedTuple):
    image: Tensor
    state: State
    iterations: Tensor
    change: Tensor
    converged: Tensor


class Solution(_Fields):
    """What `solve` returns. It unpacks into its first five attributes. The last four hold one value for each image.

    Attributes:
        image: the result.
        state: pass it back as `state=` to go on. Its `weights` are the classical layer's adaptive weights.
        iterations: the steps taken so far.
        change: how far the last step moved the image, relative to its norm.
        converged: whether `change` reached the tolerance.
        objective: the data term plus the regulariser with its latest weights, on the scale [0, 1] and without a
            gradient. It covers the solver's margins too. A learned layer minimises no fixed sum, and gives its data
            term alone.
    """

    objective: Tensor | None = None

    def _with_objective(self, objective: Tensor | None) -> "Solution":
        self.objective = objective
        return self

    def _replace(self, /, **changes: Any) -> "Solution":
        return super()._replace(**changes)._with_objective(self.objective)


def make_empty_solution(images: Tensor) -> Solution:
    """For a batch of no images."""
    none = images.real.new_zeros(0)
    return Solution(images, State(none, none, none, None, None), none.long(), none, none.bool())._with_objective(none)

"""Reuse of what depends only on the step size."""

from collections.abc import Callable
from typing import Any

from torch import Tensor


class StepCache:
    """Something computed from the step size, reused for as long as the step stays the same tensor."""

    def __init__(self, compute: Callable[[Tensor], Any], *depends_on: Tensor) -> None:
        self.compute, self.depends_on = compute, depends_on
        self.gamma: Tensor | None = None

    def __call__(self, gamma: Tensor) -> Any:
        # A checkpointed step must record the same operations each time, so only constants are reused.
        if gamma is not self.gamma or any(tensor.requires_grad for tensor in (gamma, *self.depends_on)):
            self.gamma, self.value = gamma, self.compute(gamma)
        return self.value

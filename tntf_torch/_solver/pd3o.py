"""PD3O (Yan, 2018), for  min f(u) + g(u) + p(A u).

One iteration, with steps γ < 2 / Lipschitz(∇f) and γ δ ‖A‖² < 1:

    u  = prox_{γ g}(v)
    w' = u − γ ∇f(u)
    s' = prox_{δ p*}(s + δ A(u + w' − w))
    v' = w' − γ Aᵀ s'

The textbook's third line has −v − γ Aᵀs in place of −w. They are equal by the fourth line of the
iteration before, which saves one application of Aᵀ.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.terms import DataTerm, Regularizer, State


class PD3O(NamedTuple):
    data: DataTerm
    regularizer: Regularizer

    def step(self, state: State) -> State:
        gamma, delta = self.regularizer.steps(state.iteration)
        u, carry = self.data.prox(state.v, gamma, state.carry)
        w = self.data.gradient_step(u, gamma)
        v, w, s, weights = self.regularizer.dual_descent(u, w, state, gamma, delta)
        return State(v, w, s, carry, weights, state.iteration + 1)

    def run(self, state: State, iterations: int) -> State:
        for _ in range(iterations):
            state = self.step(state)
        return state

    def image(self, state: State) -> Tensor:
        return self.data.prox(state.v, self.regularizer.steps(state.iteration)[0], state.carry)[0]


def relative_change(before: Tensor, after: Tensor) -> Tensor:
    """‖after − before‖ / ‖before‖ for each image."""
    before, after = before.detach().flatten(1), after.detach().flatten(1)
    return (after - before).norm(dim=1) / before.norm(dim=1).clamp_min(torch.finfo(before.dtype).tiny)


class Outcome(NamedTuple):
    image: Tensor
    state: State
    iterations: Tensor
    change: Tensor
    converged: Tensor


def _keep(done: Tensor, old: Tensor | None, new: Tensor | None) -> Tensor | None:
    if old is None or new is None:
        return new
    return torch.where(done.reshape(-1, *[1] * (new.ndim - 1)), old, new)


def solve(
    problem: PD3O,
    state: State,
    iterations: int,
    advance: Callable[[PD3O, State, int], State] = PD3O.run,
    *,
    tolerance: float | None = None,
    check_every: int = 10,
    callback: Callable[[int, Tensor], object] | None = None,
) -> Outcome:
    """Iterate with diagnostics. An image stops at the first check where one step moved it by at most `tolerance`.

    `advance` takes the steps between two looks, and so decides how they are differentiated.
    """
    first, last = state.iteration, state.iteration + iterations
    done = torch.zeros(len(state.v), dtype=torch.bool, device=state.v.device)
    counts = torch.zeros_like(done, dtype=torch.int64)
    change = torch.zeros_like(done, dtype=state.v.dtype)
    stride = 1 if callback else iterations if tolerance is None else check_every
    image, kept = state.v, state
    while state.iteration < last:
        state = advance(problem, state, min(stride, last - state.iteration) - 1)
        before = problem.image(state)
        state = problem.step(state)
        after = problem.image(state)
        image = torch.where(done[:, None, None, None], image, after)
        change = torch.where(done, change, relative_change(before, after))
        counts = torch.where(done, counts, state.iteration)
        if callback:
            callback(state.iteration, image)
        if tolerance is None:
            kept = state
        elif (state.iteration - first) % check_every == 0 or state.iteration == last:
            tensors = [_keep(done, old, new) for old, new in zip(kept[:-1], state[:-1], strict=True)]
            kept = State(*tensors, state.iteration)  # type: ignore[arg-type, call-arg]
            done = done | (change <= tolerance)
            if done.all():
                break
    return Outcome(image, kept, counts, change, done)

"""A solve that is watched: with a callback, a stopping rule, and a report on each image."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .differentiation import Implicit, Unrolled, relative_change
from .pd3o import PD3O, State


class Progress(NamedTuple):
    """The last three have one value for each image."""

    u: Tensor
    state: State
    iterations: Tensor
    change: Tensor
    converged: Tensor


def _select(condition: Tensor, if_true: Tensor, if_false: Tensor) -> Tensor:
    return torch.where(condition.reshape(-1, *[1] * (if_false.ndim - 1)), if_true, if_false)


def _select_states(condition: Tensor, if_true: State, if_false: State) -> State:
    pairs = zip(if_true[:-1], if_false[:-1], strict=True)
    tensors = [b if a is None or b is None else _select(condition, a, b) for a, b in pairs]  # type: ignore[arg-type]
    return State._make([*tensors, if_false.iteration])


class _Watcher:
    """Keeps the last two iterates, and shows each to the callback, with the images that have stopped as they were."""

    def __init__(self, progress: Progress, iteration: int, callback: Callable[[int, Tensor], object] | None) -> None:
        self.progress, self.iteration, self.callback = progress, iteration, callback
        self.recent: list[Tensor] = []

    def __call__(self, u: Tensor) -> None:
        self.iteration, self.recent = self.iteration + 1, [*self.recent[-1:], u]
        if self.callback:
            self.callback(self.iteration, _select(self.progress.converged, self.progress.u, u))


def solve(
    problem: PD3O,
    state: State,
    iterations: int,
    differentiation: Unrolled,
    *,
    tolerance: float | None = None,
    check_every: int = 10,
    callback: Callable[[int, Tensor], object] | None = None,
) -> Progress:
    """An image stops at the first check where one step moved it by at most `tolerance`."""
    last, done = state.iteration + iterations, torch.zeros(len(state.v), dtype=torch.bool, device=state.v.device)
    progress = Progress(state.v, state, done.long(), done.to(state.v.dtype), done)
    while state.iteration < last:
        steps = min(iterations if tolerance is None else check_every, last - state.iteration)
        watched = steps if callback else 1
        state = differentiation.advance(problem, state, steps - watched)
        watcher = _Watcher(progress, state.iteration, callback)
        if watched == 1:
            with torch.no_grad():
                watcher.recent = [problem.image(state)]
        state = differentiation.advance(problem, state, watched, watcher)
        change = torch.where(done, progress.change, relative_change(*watcher.recent))
        progress = Progress(
            _select(done, progress.u, watcher.recent[1]),
            state if tolerance is None else _select_states(done, progress.state, state),
            torch.where(done, progress.iterations, state.iteration),
            change,
            done := done if tolerance is None else done | (change <= tolerance),
        )
        if tolerance is not None and done.all():
            break
    if isinstance(differentiation, Implicit) and state.iteration > differentiation.frozen_from:
        # An image that stopped while its weights were still adapting is at no fixed point, and keeps its own gradient.
        is_early = progress.iterations <= differentiation.frozen_from
        attached = differentiation.attach_gradient(problem, progress.state, last, tolerance)
        u = _select(is_early, progress.u, problem.image(attached))
        progress = progress._replace(u=u, state=_select_states(is_early, progress.state, attached))
    return progress

"""Three ways to take PD3O steps, with the same values and different costs for the gradient."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

from .._tensors.internals import module_buffers
from .heap import release_freed
from .pd3o import PD3O, State

Differentiation = Literal["unrolled", "checkpointed", "implicit"]
DIFFERENTIATIONS = ("unrolled", "checkpointed", "implicit")
Watch = Callable[[Tensor], object]
"""Is given the solver's variable u after each step, in order."""

_CHECKPOINT_LEVELS = 2
# A step of the backward solve may be small while its tail is long, so it is held to this share of the tolerance.
_BACKWARD_TOLERANCE = 0.01


class Unrolled:
    """Autograd keeps every step."""

    def advance(self, problem: PD3O, state: State, steps: int, watch: Watch | None = None) -> State:
        if watch is None:
            return problem.run(state, steps)
        for _ in range(steps):
            state = problem.step(state)
            watch(problem.image(state))
        return state

    def run(self, problem: PD3O, state: State, steps: int) -> State:
        """A whole solve."""
        return self.advance(problem, state, steps)


@contextmanager
def _swap_buffers(buffers: Sequence[tuple[dict[str, Any], str, Tensor]]) -> Iterator[None]:
    current = [(owner, name, owner[name]) for owner, name, _ in buffers]
    for owner, name, value in buffers:
        owner[name] = value.clone()
    try:
        yield
    finally:
        for owner, name, value in current:
            owner[name] = value


@dataclass(frozen=True)
class Checkpointed(Unrolled):
    """The unrolled gradient, from about 3 ∛n stored states and two more forward passes.

    `modules` are the caller's own, which may draw random numbers and update buffers, as dropout and batch norm do.
    A replay draws the same numbers, and works on copies of the buffers as they were.
    """

    modules: Sequence[nn.Module] = ()

    def advance(self, problem: PD3O, state: State, steps: int, watch: Watch | None = None) -> State:
        return self._advance(problem, state, steps, watch, _CHECKPOINT_LEVELS)

    def _advance(self, problem: PD3O, state: State, steps: int, watch: Watch | None, levels: int) -> State:
        if levels == 0 or steps <= 1:
            release_freed(state.s)
            return Unrolled().advance(problem, state, steps, watch)
        length = math.ceil(steps ** (levels / (levels + 1)))
        for done in range(0, steps, length):
            segment = self._make_segment(problem, min(length, steps - done), watch is not None, levels - 1)
            # The tensors go in one by one, so that an enclosing checkpoint can drop them too.
            state, images = checkpoint(segment, *state, use_reentrant=False, preserve_rng_state=bool(self.modules))
            while watch is not None and images:  # Out here, so that a replay does not call it again.
                watch(images.pop(0))
        return state

    def _make_segment(self, problem: PD3O, steps: int, is_watched: bool, levels: int) -> Callable[..., Any]:
        def segment(*fields: Any) -> tuple[State, list[Tensor]]:
            images: list[Tensor] = []
            return self._advance(problem, State(*fields), steps, images.append if is_watched else None, levels), images

        # A buffer that needs a gradient is an input, and no running state.
        buffers = [
            (owner, name, value.clone())
            for owner, name, value in module_buffers(self.modules)
            if not value.requires_grad
        ]
        has_run = False

        def segment_with_buffers(*fields: Any) -> tuple[State, list[Tensor]]:
            nonlocal has_run
            with _swap_buffers(buffers) if has_run else nullcontext():
                has_run = True
                return segment(*fields)

        return segment_with_buffers if buffers else segment


def _moving_parts(state: State) -> list[Tensor]:
    return [state.v, state.w, state.s] + ([] if state.carry is None else [state.carry])


def _replace_moving_parts(state: State, tensors: Any) -> State:
    return state._replace(**dict(zip(("v", "w", "s", "carry"), tensors, strict=False)))


class _FixedPoint(torch.autograd.Function):
    """The identity, whose backward pass solves q = grad + Jᵀ q for the Jacobian J of one step."""

    @staticmethod
    def forward(
        ctx: Any, problem: PD3O, state: State, iterations: int, tolerance: float | None, *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.problem, ctx.state, ctx.iterations, ctx.tolerance = problem, state, iterations, tolerance
        return tuple(tensor.view_as(tensor) for tensor in tensors)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        with torch.enable_grad():
            before = [tensor.detach().requires_grad_() for tensor in _moving_parts(ctx.state)]
            after = _moving_parts(ctx.problem.step(_replace_moving_parts(ctx.state, before)))
        adjoint = list(grads)
        for iteration in range(1, ctx.iterations):
            pulled = torch.autograd.grad(after, before, adjoint, retain_graph=True, materialize_grads=True)
            last, adjoint = adjoint[0], [grad + more for grad, more in zip(grads, pulled, strict=True)]
            is_checked = ctx.tolerance is not None and iteration % 10 == 0
            if is_checked and (relative_change(last, adjoint[0]) <= _BACKWARD_TOLERANCE * ctx.tolerance).all():
                break
        return None, None, None, None, *adjoint


@dataclass(frozen=True)
class Implicit(Checkpointed):
    """The gradient of the fixed point that PD3O reaches once its weights and step sizes are frozen.

    The steps before `frozen_from` set those weights and are checkpointed. Their number is bounded, so the memory
    does not grow with the iterations.
    """

    frozen_from: int = 0

    def advance(self, problem: PD3O, state: State, steps: int, watch: Watch | None = None) -> State:
        """Past `frozen_from` there is no gradient, until `run` or `attach_gradient` gives it."""
        adapting = min(max(self.frozen_from - state.iteration, 0), steps)
        state = super().advance(problem, state, adapting, watch)
        with torch.no_grad():
            return Unrolled().advance(problem, state, steps - adapting, watch)

    def _step_with_gradient(self, problem: PD3O, state: State, last: int, tolerance: float | None) -> State:
        """The backward solve may take as many steps as a forward one that ends at iteration `last`."""
        state = _replace_moving_parts(state, [tensor.detach() for tensor in _moving_parts(state)])
        final = problem.step(state)
        tensors = _FixedPoint.apply(problem, state, last - self.frozen_from, tolerance, *_moving_parts(final))
        return _replace_moving_parts(final, tensors)

    def run(self, problem: PD3O, state: State, steps: int) -> State:
        last = state.iteration + steps
        if last <= self.frozen_from:
            return self.advance(problem, state, steps)
        return self._step_with_gradient(problem, self.advance(problem, state, steps - 1), last, None)

    def attach_gradient(self, problem: PD3O, state: State, last: int, tolerance: float | None) -> State:
        """The same values, taken for the fixed point."""
        final = self._step_with_gradient(problem, state, last, tolerance)
        pairs = zip(_moving_parts(state), _moving_parts(final), strict=True)
        return _replace_moving_parts(state, [value.detach() + (path - path.detach()) for value, path in pairs])


def relative_change(before: Tensor, after: Tensor) -> Tensor:
    """‖after − before‖ / ‖before‖ for each image."""
    before, after = before.detach().flatten(1), after.detach().flatten(1)
    return (after - before).norm(dim=1) / before.norm(dim=1).clamp_min(torch.finfo(before.dtype).tiny)

"""Three ways to take PD3O steps, with the same values and different costs for the gradient."""

import math
from typing import Any, Literal

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

from .heap import release_freed
from .pd3o import PD3O, State

Differentiation = Literal["unrolled", "checkpointed", "implicit"]
DIFFERENTIATIONS = ("unrolled", "checkpointed", "implicit")


def checkpointed(problem: PD3O, state: State, iterations: int, levels: int = 2) -> State:
    """The unrolled gradient, from about 3 ∛n stored states and two more forward passes."""
    if levels == 0 or iterations <= 1:
        release_freed(state.s)
        return problem.run(state, iterations)

    def segment(count: int, *fields: Any) -> State:
        return checkpointed(problem, State(*fields), count, levels - 1)

    length = math.ceil(iterations ** (levels / (levels + 1)))
    for done in range(0, iterations, length):
        # The tensors go in one by one, so that an enclosing checkpoint can drop them too.
        state = checkpoint(
            segment, min(length, iterations - done), *state, use_reentrant=False, preserve_rng_state=False
        )
    return state


def _moving(state: State) -> list[Tensor]:
    return [state.v, state.w, state.s] + ([] if state.carry is None else [state.carry])


def _moved(state: State, tensors: Any) -> State:
    return state._replace(**dict(zip(("v", "w", "s", "carry"), tensors, strict=False)))


class _FixedPoint(torch.autograd.Function):
    """The identity, whose backward pass solves q = grad + Jᵀ q for the Jacobian J of one step."""

    @staticmethod
    def forward(ctx: Any, problem: PD3O, state: State, iterations: int, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.problem, ctx.state, ctx.iterations = problem, state, iterations
        return tuple(tensor.view_as(tensor) for tensor in tensors)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        with torch.enable_grad():
            before = [tensor.detach().requires_grad_() for tensor in _moving(ctx.state)]
            after = _moving(ctx.problem.step(_moved(ctx.state, before)))
        adjoint = list(grads)
        for _ in range(ctx.iterations - 1):
            pulled = torch.autograd.grad(after, before, adjoint, retain_graph=True, materialize_grads=True)
            adjoint = [grad + more for grad, more in zip(grads, pulled, strict=True)]
        return None, None, None, *adjoint


def implicit(problem: PD3O, state: State, iterations: int, *, frozen_from: int) -> State:
    """The gradient of the fixed point that PD3O reaches once the weights are frozen.

    The steps before `frozen_from` set those weights and are checkpointed. Their number is bounded, so
    the memory does not grow with `iterations`.
    """
    adapting = min(max(frozen_from - state.iteration, 0), iterations)
    state = checkpointed(problem, state, adapting)
    remaining = iterations - adapting
    if remaining == 0:
        return state
    with torch.no_grad():
        state = problem.run(state, remaining - 1)
    state = _moved(state, [tensor.detach() for tensor in _moving(state)])
    final = problem.step(state)
    return _moved(final, _FixedPoint.apply(problem, state, remaining, *_moving(final)))

"""A whole classical solve as one operator that the compiler does not look into."""

from typing import Any

import torch
from torch import Tensor

from .._tensors.internals import recording_gradients
from .classical_unrolling import Options, run
from .unrolling import Inputs

# Written out, since torch 2.6 cannot read it from `list[...]` annotations.
_ARGUMENTS = "Tensor[] tensors, bool[] present, str words, SymInt[] numbers"


def _unpack(tensors: list[Tensor], present: list[bool], words: str, numbers: list[int]) -> tuple[Options, Inputs]:
    regularizer, boundary, backend, differentiation = words.split()
    paper, colour, hold, iterations = numbers
    options = Options(
        bool(paper), regularizer, boundary, backend, bool(colour), differentiation, bool(hold), iterations
    )
    remaining = iter(tensors)
    return options, Inputs(*[next(remaining) if there else None for there in present])  # type: ignore[arg-type]


@torch.library.custom_op("tntf::solve", mutates_args=(), schema=f"({_ARGUMENTS}) -> Tensor")
def solve(tensors: list[Tensor], present: list[bool], words: str, numbers: list[int]) -> Tensor:
    with torch.no_grad():
        return run(*_unpack(tensors, present, words, numbers))


@torch.library.custom_op("tntf::solve_backward", mutates_args=(), schema=f"(Tensor grad, {_ARGUMENTS}) -> Tensor[]")
def solve_backward(
    grad: Tensor, tensors: list[Tensor], present: list[bool], words: str, numbers: list[int]
) -> list[Tensor]:
    with recording_gradients():
        leaves = [tensor.detach().requires_grad_() for tensor in tensors]
        image = run(*_unpack(leaves, present, words, numbers))
        grads = torch.autograd.grad(image, leaves, grad, materialize_grads=True)
    return [found.detach().clone(memory_format=torch.contiguous_format) for found in grads]


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[0])
    ctx.rest = inputs[1:]


def _backward(ctx: Any, grad: Tensor) -> tuple[Any, ...]:
    return solve_backward(grad, list(ctx.saved_tensors), *ctx.rest), None, None, None


solve.register_fake(lambda tensors, *_: tensors[0].new_empty(tensors[0].shape))
solve_backward.register_fake(lambda grad, tensors, *_: [tensor.new_empty(tensor.shape) for tensor in tensors])
solve.register_autograd(_backward, setup_context=_save)


def run_opaque(options: Options, inputs: Inputs) -> Tensor:
    """`run` as one graph node, so compiling takes no longer for more iterations. Its backward solves again."""
    words = f"{options.regularizer} {options.boundary} {options.backend} {options.differentiation}"
    numbers = [int(options.paper), int(options.colour), int(options.hold_weights), options.iterations]
    return solve([tensor for tensor in inputs if tensor is not None], [t is not None for t in inputs], words, numbers)

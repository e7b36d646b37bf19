"""A whole solve as one operator that the compiler does not look into. Its backward pass solves again.

Exported programs hold these calls, so the order of their tensors and settings is fixed. Add new ones at the end.
"""

import threading
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from ..._networks.designs import build_networks
from ..._physics.measurements import Measurements
from ..._physics.models import Blur, Identity
from ..._physics.observation import Observation, allows_luma_chroma
from ..._tensors.internals import force_autograd
from . import classical
from .classical import Options, Overrides
from .learned import UnrolledNetwork

# Written out, since torch 2.6 cannot read it from `list[...]` annotations.
_ARGUMENTS = "Tensor[] tensors, bool[] present, str words, SymInt[] numbers"
_PROBLEM_TENSORS = 13

Solve = Callable[[list[Any], list[str], list[int]], Tensor]
"""Takes the tensors, with None for those that are absent, and the settings that are words and numbers."""


def _define_operator(
    name: str, solve: Solve
) -> Callable[[Sequence[Tensor | None], Sequence[str], Sequence[int]], Tensor]:
    def call(tensors: list[Tensor], present: list[bool], words: str, numbers: list[int]) -> Tensor:
        remaining = iter(tensors)
        return solve([next(remaining) if there else None for there in present], words.split(), numbers)

    @torch.library.custom_op(f"tntf::{name}", mutates_args=(), schema=f"({_ARGUMENTS}) -> Tensor")
    def forward(tensors: list[Tensor], present: list[bool], words: str, numbers: list[int]) -> Tensor:
        with torch.no_grad():
            return call(tensors, present, words, numbers)

    @torch.library.custom_op(
        f"tntf::{name}_backward", mutates_args=(), schema=f"(Tensor grad, {_ARGUMENTS}) -> Tensor[]"
    )
    def backward(
        grad: Tensor, tensors: list[Tensor], present: list[bool], words: str, numbers: list[int]
    ) -> list[Tensor]:
        with force_autograd():
            leaves = [tensor.detach().requires_grad_() for tensor in tensors]
            grads = torch.autograd.grad(call(leaves, present, words, numbers), leaves, grad, materialize_grads=True)
        return [found.detach().clone(memory_format=torch.contiguous_format) for found in grads]

    def save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[0])
        ctx.rest = inputs[1:]

    def pull_back(ctx: Any, grad: Tensor) -> tuple[Any, ...]:
        return backward(grad, list(ctx.saved_tensors), *ctx.rest), None, None, None

    def apply(tensors: Sequence[Tensor | None], words: Sequence[str], numbers: Sequence[int]) -> Tensor:
        present = [tensor is not None for tensor in tensors]
        return forward([x for x in tensors if x is not None], present, " ".join(words), [int(n) for n in numbers])

    forward.register_fake(lambda tensors, *_: tensors[0].new_empty(tensors[0].shape))
    backward.register_fake(lambda grad, tensors, *_: [tensor.new_empty(tensor.shape) for tensor in tensors])
    forward.register_autograd(pull_back, setup_context=save)
    return apply


def _flatten(observation: Observation, overrides: Overrides) -> list[Tensor | None]:
    """σ has two places, by which the operator knows whether the gaps are few."""
    z, sigma, data_weights, relative_sigma, spectrum = observation.data
    first_sigma, second_sigma = (None, sigma) if observation.few_gaps else (sigma, None)
    noise, rest = (second_sigma, relative_sigma, spectrum), (observation.floor, observation.initial)
    return [z, first_sigma, observation.model.kernel, *overrides, data_weights, *noise, *rest]


def _unflatten(tensors: list[Any], boundary: str, colour: int) -> tuple[Observation, Overrides]:
    tensors = [*tensors, *[None] * _PROBLEM_TENSORS][:_PROBLEM_TENSORS]
    z, first_sigma, kernel, lam, gamma, delta, weights, data_weights, second_sigma, *noise, floor, initial = tensors
    model, few_gaps = Identity() if kernel is None else Blur(kernel), second_sigma is not None
    data = Measurements(z, second_sigma if few_gaps else first_sigma, data_weights, *noise)
    luma_chroma = bool(colour) and allows_luma_chroma(model, z.shape[1], floor, data_weights, weights)
    observation = Observation(model, data, boundary, floor, initial, luma_chroma, few_gaps)
    return observation, Overrides(lam, gamma, delta, weights)


def _solve_classical(tensors: list[Any], words: list[str], numbers: list[int]) -> Tensor:
    (regularizer, boundary, backend, differentiation), (paper, colour, hold, iterations) = words, numbers
    options = Options(bool(paper), regularizer, backend, differentiation, bool(hold), iterations)
    return classical.run(options, *_unflatten(tensors, boundary, colour))


@lru_cache(16)
def _build_without_weights(thread: int, design: str, *sizes: Any) -> nn.ModuleDict:
    """One for each thread, since a call swaps its parameters in."""
    stages, width, depth, shared, enlarger = sizes
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
        return nn.ModuleDict(build_networks(stages, width, depth, bool(shared), design, bool(enlarger)))


def _solve_learned(tensors: list[Any], words: list[str], numbers: list[int]) -> Tensor:
    (design, boundary, backend), (colour, *sizes) = words, numbers[:6]
    iterations, has_unit_range = numbers[6:] or (sizes[0], False)
    modules = _build_without_weights(threading.get_ident(), design, *sizes)
    names = sorted(name for name, _ in modules.named_parameters())
    parameters = dict(zip(names, tensors[_PROBLEM_TENSORS:], strict=True))
    network = UnrolledNetwork(
        dict(modules.items()), sizes[0], iterations, backend, "unrolled", None, parameters, bool(has_unit_range)
    )
    return network.run(_unflatten(tensors, boundary, colour)[0], may_split=True)


_classical_operator = _define_operator("solve", _solve_classical)
_learned_operator = _define_operator("solve_learned", _solve_learned)


def run_classical(options: Options, observation: Observation, overrides: Overrides) -> Tensor:
    """As one graph node, so compiling takes no longer for more iterations. Only for built-in parts."""
    assert isinstance(options.regularizer, str)
    words = options.regularizer, observation.boundary, options.backend, options.differentiation
    numbers = options.paper, observation.luma_chroma, options.hold_weights, options.iterations
    return _classical_operator(_flatten(observation, overrides), words, numbers)


def run_learned(network: UnrolledNetwork, shape: dict[str, Any], observation: Observation) -> Tensor:
    """As one graph node, which serves every size of picture. `shape` has the constructor's arguments."""
    parameters = {
        f"{name}.{key}": value for name, module in network.modules.items() for key, value in module.named_parameters()
    }
    tensors = [*_flatten(observation, Overrides()), *(parameters[name] for name in sorted(parameters))]
    sizes = shape["stages"], shape["width"], shape["depth"], shape.get("shared", True), shape.get("enlarger", False)
    words = shape.get("design", "compact"), observation.boundary, network.backend
    return _learned_operator(
        tensors, words, [observation.luma_chroma, *sizes, network.iterations, network.has_unit_range]
    )

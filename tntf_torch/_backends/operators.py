"""The fused operations as `torch.library` operators. `gradients.py` makes them differentiable.

The last argument of each, `engine`, is "numba" or "triton". Shapes are as in `conv.py`, without
broadcasting. In memory the subbands of one image row lie together.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor

from .conv import Ascent
from .failures import wrap_numba_errors


class Pullback(NamedTuple):
    """A step with t = s + δ A x, and the gradients of its two results."""

    x: Tensor
    s: Tensor
    grad_s: Tensor
    grad_v: Tensor
    delta: Tensor
    gamma: Tensor


class HeadFactors(NamedTuple):
    """What a network's outputs are multiplied by: (B, C, 1, 1) units, and maps at the resolution of its features."""

    correction_unit: Tensor
    correction_map: Tensor | None
    threshold_unit: Tensor
    threshold_map: Tensor | None
    largest: float
    """No threshold exceeds this many units."""


@cache
def launcher(engine: str, module: str = "launch") -> ModuleType:
    with wrap_numba_errors() if engine == "numba" else nullcontext():
        return import_module(f".{engine}.{module}", __package__)


def empty_bands(like: Tensor, planes: int | None = None) -> Tensor:
    """Subbands or weights for the images of `like`, with as many planes as it has unless told otherwise."""
    return like.new_empty(*like.shape[:2], like.shape[-2], planes or like.shape[2], like.shape[-1]).transpose(2, 3)


@torch.library.custom_op("tntf::ascend", mutates_args=())
def ascend(x: Tensor, s: Tensor, step: Tensor, engine: str) -> Tensor:
    t = empty_bands(s)
    launcher(engine).ascend(t, x, s, step)
    return t


@torch.library.custom_op("tntf::descend", mutates_args=())
def descend(w: Tensor, s: Tensor, step: Tensor, engine: str) -> Tensor:
    v = w.new_empty(w.shape)
    launcher(engine).descend(v, w, s, step)
    return v


@torch.library.custom_op("tntf::dual_descent", mutates_args=())
def dual_descent(
    u: Tensor, w: Tensor, previous: Tensor, s: Tensor, delta: Tensor, weights: Tensor, gamma: Tensor, engine: str
) -> tuple[Tensor, Tensor]:
    out, v = empty_bands(s), w.new_empty(w.shape)
    launcher(engine).dual_descent(out, v, Ascent(u, w, previous, s, delta), weights, gamma)
    return out, v


def launch_adaptive_descent(
    ascent: Ascent, rule: Tensor, gamma: Tensor, engine: str, buffers: Sequence[Tensor] = ()
) -> tuple[Tensor, Tensor, Tensor]:
    """`buffers`, if there are any, take the new subbands and weights."""
    s, weights = buffers or (empty_bands(ascent.s), empty_bands(ascent.s, rule.shape[2]))
    v = ascent.w.new_empty(ascent.w.shape)
    launcher(engine).adaptive_descent(s, v, weights, ascent, rule, gamma)
    return s, v, weights


@torch.library.custom_op("tntf::adaptive_descent", mutates_args=())
def adaptive_descent(
    u: Tensor,
    w: Tensor,
    previous: Tensor,
    s: Tensor,
    delta: Tensor,
    rule: Tensor,
    gamma: Tensor,
    hold: bool,
    engine: str,
) -> tuple[Tensor, Tensor, Tensor]:
    return launch_adaptive_descent(Ascent(u, w, previous, s, delta), rule, gamma, engine)


@torch.library.custom_op("tntf::dual_backward", mutates_args=())
def dual_backward(
    x: Tensor, s: Tensor, delta: Tensor, weights: Tensor, gamma: Tensor, grad_s: Tensor, grad_v: Tensor, engine: str
) -> tuple[Tensor, Tensor]:
    """The gradients of t = s + δ A x and of the weights, from those of `dual_descent`'s results."""
    grad_t, grad_weights = empty_bands(s), empty_bands(weights)
    launcher(engine).dual_backward(grad_t, grad_weights, Pullback(x, s, grad_s, grad_v, delta, gamma), weights)
    return grad_t, grad_weights


@torch.library.custom_op("tntf::adaptive_backward", mutates_args=())
def adaptive_backward(
    x: Tensor,
    s: Tensor,
    delta: Tensor,
    rule: Tensor,
    gamma: Tensor,
    weights: Tensor,
    grad_s: Tensor,
    grad_v: Tensor,
    later: Tensor,
    hold: bool,
    engine: str,
) -> tuple[Tensor, Tensor]:
    """The gradients of t and the rule; `later` is what later steps sent back to the weights."""
    grad_t, pullback = empty_bands(s), Pullback(x, s, grad_s, grad_v, delta, gamma)
    return grad_t, launcher(engine).adaptive_backward(
        grad_t, pullback, weights=weights, rule=rule, later=later, hold=hold
    )


ascend.register_fake(lambda x, s, *_: empty_bands(s))
descend.register_fake(lambda w, *_: w.new_empty(w.shape))
dual_descent.register_fake(lambda u, w, previous, s, *_: (empty_bands(s), w.new_empty(w.shape)))
adaptive_descent.register_fake(
    lambda u, w, previous, s, delta, rule, *_: (empty_bands(s), w.new_empty(w.shape), empty_bands(s, rule.shape[2]))
)
dual_backward.register_fake(lambda x, s, delta, weights, *_: (empty_bands(s), empty_bands(weights)))
adaptive_backward.register_fake(lambda x, s, delta, rule, *_: (empty_bands(s), rule.new_empty(rule.shape)))

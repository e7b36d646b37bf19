"""The fused operations as `torch.library` operators. `gradients.py` makes them differentiable.

The last argument of each, `engine`, is "numba" or "triton". Shapes are as in `conv.py`, without
broadcasting. In memory the subbands of one image row lie together.

The layers do not call `descend`, `dual_step` and `adaptive_step` in their forward pass, but programs
that users have exported do.
"""

from functools import cache
from importlib import import_module
from types import ModuleType

import torch
from torch import Tensor


@cache
def launcher(engine: str) -> ModuleType:
    return import_module(f".{engine}_launch", __package__)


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


@torch.library.custom_op("tntf::project", mutates_args=())
def project(t: Tensor, weights: Tensor, engine: str) -> Tensor:
    s = empty_bands(t)
    launcher(engine).project(s, t, weights)
    return s


@torch.library.custom_op("tntf::dual_step", mutates_args=())
def dual_step(u: Tensor, w: Tensor, previous: Tensor, s: Tensor, step: Tensor, weights: Tensor, engine: str) -> Tensor:
    out = empty_bands(s)
    launcher(engine).dual_step(out, u, w, previous, s, step, weights)
    return out


@torch.library.custom_op("tntf::adaptive_step", mutates_args=())
def adaptive_step(
    u: Tensor, w: Tensor, previous: Tensor, s: Tensor, step: Tensor, rule: Tensor, hold: bool, engine: str
) -> tuple[Tensor, Tensor]:
    out, weights = empty_bands(s), empty_bands(s, rule.shape[2])
    launcher(engine).adaptive_step(out, weights, u, w, previous, s, step, rule)
    return out, weights


@torch.library.custom_op("tntf::dual_descent", mutates_args=())
def dual_descent(
    u: Tensor, w: Tensor, previous: Tensor, s: Tensor, delta: Tensor, weights: Tensor, gamma: Tensor, engine: str
) -> tuple[Tensor, Tensor]:
    out, v = empty_bands(s), w.new_empty(w.shape)
    launcher(engine).dual_descent(out, v, u, w, previous, s, delta, weights, gamma)
    return out, v


@torch.library.custom_op("tntf::adaptive_descent", mutates_args=())
def adaptive_descent(
    u: Tensor, w: Tensor, previous: Tensor, s: Tensor, delta: Tensor, rule: Tensor, gamma: Tensor, hold: bool,
    engine: str,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    out, v, weights = empty_bands(s), w.new_empty(w.shape), empty_bands(s, rule.shape[2])
    launcher(engine).adaptive_step(out, weights, u, w, previous, s, delta, rule)
    launcher(engine).descend(v, w, out, gamma)
    return out, v, weights


@torch.library.custom_op("tntf::project_backward", mutates_args=())
def project_backward(t: Tensor, weights: Tensor, grad: Tensor, engine: str) -> tuple[Tensor, Tensor]:
    grad_t, grad_weights = empty_bands(t), empty_bands(weights)
    launcher(engine).project_backward(grad_t, grad_weights, t, weights, grad)
    return grad_t, grad_weights


@torch.library.custom_op("tntf::dual_backward", mutates_args=())
def dual_backward(
    x: Tensor, s: Tensor, delta: Tensor, weights: Tensor, gamma: Tensor, grad_s: Tensor, grad_v: Tensor, engine: str
) -> tuple[Tensor, Tensor]:
    """The gradients of t = s + δ A x and of the weights, from those of `dual_descent`'s results."""
    grad_t, grad_weights = empty_bands(s), empty_bands(weights)
    launcher(engine).dual_backward(grad_t, grad_weights, x, s, delta, weights, gamma, grad_s, grad_v)
    return grad_t, grad_weights


@torch.library.custom_op("tntf::adaptive_backward", mutates_args=())
def adaptive_backward(
    x: Tensor, s: Tensor, delta: Tensor, rule: Tensor, gamma: Tensor, weights: Tensor, grad_s: Tensor, grad_v: Tensor,
    later: Tensor, hold: bool, engine: str,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """The gradients of t and the rule; `later` is what later steps sent back to the weights."""
    grad_t = empty_bands(s)
    given = x, s, delta, rule, gamma, weights, grad_s, grad_v, later, hold
    return grad_t, launcher(engine).adaptive_backward(grad_t, *given)


ascend.register_fake(lambda x, s, *_: empty_bands(s))
descend.register_fake(lambda w, *_: w.new_empty(w.shape))
project.register_fake(lambda t, *_: empty_bands(t))
dual_step.register_fake(lambda u, w, previous, s, *_: empty_bands(s))
adaptive_step.register_fake(lambda u, w, previous, s, step, rule, *_: (empty_bands(s), empty_bands(s, rule.shape[2])))
dual_descent.register_fake(lambda u, w, previous, s, *_: (empty_bands(s), w.new_empty(w.shape)))
adaptive_descent.register_fake(
    lambda u, w, previous, s, delta, rule, *_: (empty_bands(s), w.new_empty(w.shape), empty_bands(s, rule.shape[2]))
)
project_backward.register_fake(lambda t, weights, *_: (empty_bands(t), empty_bands(weights)))
dual_backward.register_fake(lambda x, s, delta, weights, *_: (empty_bands(s), empty_bands(weights)))
adaptive_backward.register_fake(lambda x, s, delta, rule, *_: (empty_bands(s), rule.new_empty(rule.shape)))

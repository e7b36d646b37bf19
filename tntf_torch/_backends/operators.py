"""The fused operations as `torch.library` operators, with their backward passes.

The last argument of each, `engine`, is "numba" or "triton". Shapes are as in `conv.py`, without
broadcasting. In memory the subbands of one image row lie together.
"""

from collections.abc import Callable, Sequence
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .conv import Conv

_DEFINITION = Conv()


@cache
def launcher(engine: str) -> ModuleType:
    return import_module(f".{engine}_launch", __package__)


def empty_bands(like: Tensor, planes: int) -> Tensor:
    return like.new_empty(*like.shape[:2], like.shape[-2], planes, like.shape[-1]).transpose(2, 3)


def _like(bands: Tensor) -> Tensor:
    return empty_bands(bands, bands.shape[2])


@torch.library.custom_op("tntf::ascend", mutates_args=())
def ascend(x: Tensor, s: Tensor, step: Tensor, engine: str) -> Tensor:
    t = _like(s)
    launcher(engine).ascend(t, x, s, step)
    return t


@torch.library.custom_op("tntf::descend", mutates_args=())
def descend(w: Tensor, s: Tensor, step: Tensor, engine: str) -> Tensor:
    v = w.new_empty(w.shape)
    launcher(engine).descend(v, w, s, step)
    return v


@torch.library.custom_op("tntf::project", mutates_args=())
def project(t: Tensor, weights: Tensor, engine: str) -> Tensor:
    s = _like(t)
    launcher(engine).project(s, t, weights)
    return s


@torch.library.custom_op("tntf::dual_step", mutates_args=())
def dual_step(u: Tensor, w: Tensor, previous: Tensor, s: Tensor, step: Tensor, weights: Tensor, engine: str) -> Tensor:
    out = _like(s)
    launcher(engine).dual_step(out, u, w, previous, s, step, weights)
    return out


@torch.library.custom_op("tntf::adaptive_step", mutates_args=())
def adaptive_step(
    u: Tensor, w: Tensor, previous: Tensor, s: Tensor, step: Tensor, rule: Tensor, hold: bool, engine: str
) -> tuple[Tensor, Tensor]:
    out, weights = _like(s), empty_bands(s, rule.shape[2])
    launcher(engine).adaptive_step(out, weights, u, w, previous, s, step, rule)
    return out, weights


@torch.library.custom_op("tntf::project_backward", mutates_args=())
def project_backward(t: Tensor, weights: Tensor, grad: Tensor, engine: str) -> tuple[Tensor, Tensor]:
    grad_t, grad_weights = _like(t), _like(weights)
    launcher(engine).project_backward(grad_t, grad_weights, t, weights, grad)
    return grad_t, grad_weights


@torch.library.custom_op("tntf::adaptive_backward", mutates_args=())
def adaptive_backward(
    t: Tensor, weights: Tensor, rule: Tensor, grad: Tensor, grad_later: Tensor | None, hold: bool, engine: str
) -> tuple[Tensor, Tensor]:
    """The gradients of t and the rule; `grad_later` is what later steps sent back to the weights."""
    kernels = launcher(engine)
    grad_t, grad_weights, grad_mean = _like(t), _like(weights), _like(weights)
    kernels.project_backward(grad_t, grad_weights, t, weights, grad)
    if grad_later is not None:
        grad_weights += grad_later
    grad_rule = kernels.weights_backward(grad_mean, t, rule, grad_weights)
    if not hold:
        kernels.mean_backward(grad_t, t, grad_mean)
    return grad_t, grad_rule


ascend.register_fake(lambda x, s, *_: _like(s))
descend.register_fake(lambda w, *_: w.new_empty(w.shape))
project.register_fake(lambda t, *_: _like(t))
dual_step.register_fake(lambda u, w, previous, s, *_: _like(s))
adaptive_step.register_fake(lambda u, w, previous, s, step, rule, *_: (_like(s), empty_bands(s, rule.shape[2])))
project_backward.register_fake(lambda t, weights, *_: (_like(t), _like(weights)))
adaptive_backward.register_fake(lambda t, weights, rule, *_: (_like(t), rule.new_empty(rule.shape)))

Gradients = Sequence[Tensor | None]


def _synthesise(s: Tensor, step: Tensor, engine: str) -> Tensor:
    return descend(s.new_zeros(*s.shape[:2], *s.shape[3:]), s, -torch.ones_like(step), engine)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((2, 3), keepdim=True)


def _through_ascend(x: Tensor, step: Tensor, grad_t: Tensor, engine: str) -> tuple[Tensor, Tensor]:
    pulled = _synthesise(grad_t, step, engine)
    return step * pulled, _dot(pulled, x)


def _ascend_gradients(ctx: Any, grad: Tensor) -> Gradients:
    x, _, step = ctx.saved_tensors
    grad_x, grad_step = _through_ascend(x, step, grad, ctx.engine)
    return grad_x, grad, grad_step


def _descend_gradients(ctx: Any, grad: Tensor) -> Gradients:
    _, s, step = ctx.saved_tensors
    grad_step = -_dot(grad, _synthesise(s, step, ctx.engine)) if ctx.needs_input_grad[2] else None
    return grad, ascend(grad, _like(s).zero_(), -step, ctx.engine), grad_step


def _project_gradients(ctx: Any, grad: Tensor) -> Gradients:
    return project_backward(*ctx.saved_tensors, grad, ctx.engine)


def _dual_gradients(ctx: Any, grad: Tensor, grad_later: Tensor | None = None) -> Gradients:
    u, w, previous, s, step, setting, *estimated = ctx.saved_tensors
    # Computing t again costs less than keeping twelve more planes for every iteration.
    x = u + w - previous
    t = ascend(x, s, step, ctx.engine)
    if estimated:
        grad = torch.zeros_like(s) if grad is None else grad
        grad_t, grad_setting = adaptive_backward(t, estimated[0], setting, grad, grad_later, *ctx.options, ctx.engine)
    else:
        grad_t, grad_setting = project_backward(t, setting, grad, ctx.engine)
    grad_x, grad_step = _through_ascend(x, step, grad_t, ctx.engine)
    return grad_x, grad_x, -grad_x, grad_t, grad_step, grad_setting


def differentiable_gradients(
    function: Callable[..., Any], inputs: Sequence[Tensor], grads: Sequence[Tensor | None]
) -> Gradients:
    """Gradients of `function` by plain autograd, which can be differentiated again."""
    # Fresh views, because one input may have been computed from another.
    views = [tensor.view_as(tensor) if tensor.requires_grad else tensor.detach().requires_grad_() for tensor in inputs]
    result = function(*views)
    outputs = result if isinstance(result, tuple) else (result,)
    used = [(output, grad) for output, grad in zip(outputs, grads, strict=True) if grad is not None]
    return torch.autograd.grad(
        [output for output, _ in used], views, [grad for _, grad in used], create_graph=True, allow_unused=True
    )


def _register(operator: Any, definition: Callable[..., Any], gradients: Callable[..., Gradients]) -> None:
    def save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        tensors = [value for value in inputs if isinstance(value, Tensor)]
        ctx.count, ctx.options, ctx.engine = len(tensors), inputs[len(tensors) : -1], inputs[-1]
        ctx.save_for_backward(*tensors, *(output[1:] if isinstance(output, tuple) else ()))
        ctx.set_materialize_grads(False)

    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        if all(grad is None for grad in grads):
            found: Gradients = [None] * ctx.count
        elif torch.is_grad_enabled():  # create_graph=True, and the kernels have no second derivative
            inputs = ctx.saved_tensors[: ctx.count]
            found = differentiable_gradients(lambda *views: definition(*views, *ctx.options), inputs, grads)
        else:
            found = gradients(ctx, *grads)
        return *found, *[None] * (len(ctx.options) + 1)

    operator.register_autograd(backward, setup_context=save)


_register(ascend, _DEFINITION.ascend, _ascend_gradients)
_register(descend, _DEFINITION.descend, _descend_gradients)
_register(project, _DEFINITION.project, _project_gradients)
_register(dual_step, _DEFINITION.dual_step, _dual_gradients)
_register(adaptive_step, _DEFINITION.adaptive_step, _dual_gradients)

"""The backward passes of the operators. Importing this module registers them."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from . import operators
from .conv import Ascent, Conv
from .failures import NumbaError, disable_numba
from .operators import Pullback, adaptive_backward, ascend, descend, dual_backward, empty_bands

Gradients = Sequence[Tensor | None]


def _synthesise(s: Tensor, step: Tensor, engine: str) -> Tensor:
    return descend(s.new_zeros(*s.shape[:2], *s.shape[3:]), s, -torch.ones_like(step), engine)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((2, 3), keepdim=True)


def _or_zeros(grad: Tensor | None, like: Tensor) -> Tensor:
    return torch.zeros_like(like) if grad is None else grad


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
    return grad, ascend(grad, empty_bands(s).zero_(), -step, ctx.engine), grad_step


def _descent_gradients(
    ctx: Any, grad_s: Tensor | None, grad_v: Tensor | None, later: Tensor | None = None
) -> Gradients:
    """For both kinds of descent. The adaptive one has a rule in the weights' place, and saved what it estimated."""
    u, w, previous, s, delta, weights_or_rule, gamma, new_s, *estimated = ctx.saved_tensors
    pullback = Pullback(u + w - previous, s, _or_zeros(grad_s, s), _or_zeros(grad_v, w), delta, gamma)
    given = pullback._asdict() | {"engine": ctx.engine}
    if estimated:
        (weights,), (hold,) = estimated, ctx.options
        grad_t, grad_setting = adaptive_backward(
            **given, rule=weights_or_rule, weights=weights, later=_or_zeros(later, weights), hold=hold
        )
    else:
        grad_t, grad_setting = dual_backward(**given, weights=weights_or_rule)
    grad_x, grad_delta = _through_ascend(pullback.x, delta, grad_t, ctx.engine)
    grad_gamma = None
    if ctx.needs_input_grad[6] and grad_v is not None:
        grad_gamma = -_dot(grad_v, _synthesise(new_s, gamma, ctx.engine))
    return grad_x, grad_x + pullback.grad_v, -grad_x, grad_t, grad_delta, grad_setting, grad_gamma


def differentiable_gradients(
    function: Callable[..., Any], inputs: Sequence[Tensor], grads: Sequence[Tensor | None]
) -> Gradients:
    """Gradients of `function` by plain autograd, which can be differentiated again."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # Fresh views, because one input may have been computed from another.
        views = [each.view_as(each) if each.requires_grad else each.detach().requires_grad_() for each in inputs]
        result = function(*views)
    outputs = result if isinstance(result, tuple) else (result,)
    used = [(output, grad) for output, grad in zip(outputs, grads, strict=True) if grad is not None]
    return torch.autograd.grad(
        [output for output, _ in used], views, [grad for _, grad in used], create_graph=again, allow_unused=True
    )


def _register(name: str, gradients: Callable[..., Gradients], kept: Sequence[int] = ()) -> None:
    """`gradients` finds the operator's tensors saved, and then the results numbered in `kept`."""

    def definition(*arguments: Any) -> Any:
        parts = len(Ascent._fields)
        grouped = (Ascent(*arguments[:parts]), *arguments[parts:]) if name.endswith("descent") else arguments
        return getattr(Conv(), name)(*grouped)

    def save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        tensors = [value for value in inputs if isinstance(value, Tensor)]
        ctx.count, ctx.options, ctx.engine = len(tensors), inputs[len(tensors) : -1], inputs[-1]
        ctx.save_for_backward(*tensors, *(output[index] for index in kept))
        ctx.set_materialize_grads(False)

    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        found: Gradients | None = [None] * ctx.count if all(grad is None for grad in grads) else None
        # With create_graph=True the kernels will not do, since they have no second derivative.
        if found is None and not torch.is_grad_enabled():
            try:
                found = gradients(ctx, *grads)
            except NumbaError as error:
                disable_numba(error)
        if found is None:
            inputs = ctx.saved_tensors[: ctx.count]
            found = differentiable_gradients(lambda *views: definition(*views, *ctx.options), inputs, grads)
        return *found, *[None] * (len(ctx.options) + 1)

    getattr(operators, name).register_autograd(backward, setup_context=save)


_register("ascend", _ascend_gradients)
_register("descend", _descend_gradients)
_register("dual_descent", _descent_gradients, kept=(0,))
_register("adaptive_descent", _descent_gradients, kept=(0, 2))

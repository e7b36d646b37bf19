"""Operators that are kept only because programs exported with a release may call them. No layer does."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._backends.operators import adaptive_descent, dual_backward, dual_descent


def _operator(function: Callable[..., Any]) -> None:
    """Each is written in today's operators, and so takes its gradients and shapes from them."""
    name = f"tntf::{function.__name__}"
    torch.library.define(name, torch.library.infer_schema(function, mutates_args=()))
    torch.library.impl(name, "CompositeImplicitAutograd", function)


@_operator
def dual_step(u: Tensor, w: Tensor, previous: Tensor, s: Tensor, step: Tensor, weights: Tensor, engine: str) -> Tensor:
    return dual_descent(u, w, previous, s, step, weights, step, engine)[0]


@_operator
def adaptive_step(
    u: Tensor, w: Tensor, previous: Tensor, s: Tensor, step: Tensor, rule: Tensor, hold: bool, engine: str
) -> tuple[Tensor, Tensor]:
    return adaptive_descent(u, w, previous, s, step, rule, step, hold, engine)[::2]


@_operator
def project(t: Tensor, weights: Tensor, engine: str) -> Tensor:
    zero = torch.zeros_like(t[:, :, 0])
    return torch.ops.tntf.dual_step(zero, zero, zero, t, zero[..., :1, :1], weights, engine)


@_operator
def project_backward(t: Tensor, weights: Tensor, grad: Tensor, engine: str) -> tuple[Tensor, Tensor]:
    zero = torch.zeros_like(t[:, :, 0])
    return dual_backward(zero, t, zero[..., :1, :1], weights, zero[..., :1, :1], grad, zero, engine)

"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight's gradient covariances.

On a CPU the batches are small and the steps few, so each step must count. torch has no SOAP.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _VARIANCE_DECAY, _REFRESH_EVERY = 0.95, 0.99, 20


class Soap(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    direction = _direction(self.state[parameter], parameter.grad)
                    parameter.sub_(direction, alpha=group["lr"])


def _rotate(x: Tensor, bases: list[Tensor], back: bool = False) -> Tensor:
    # Each contraction moves the first axis to the end, so the order comes full circle.
    for basis in bases:
        x = torch.tensordot(x, basis, ([0], [1 if back else 0]))
    return x


def _direction(state: dict[str, Any], grad: Tensor) -> Tensor:
    shape = grad.shape
    grad = (grad.flatten(2) if grad.ndim > 2 else grad).contiguous()
    if not state:
        sides = grad.shape if grad.ndim > 1 else ()
        state.update(count=0, mean=torch.zeros_like(grad), variance=torch.zeros_like(grad))
        state.update(covariances=[grad.new_zeros(n, n) for n in sides], bases=[grad.new_ones(n).diag() for n in sides])
    state["count"] += 1
    count, bases = state["count"], state["bases"]
    state["mean"].lerp_(grad, 1 - _MOMENTUM)
    state["variance"].lerp_(_rotate(grad, bases).square(), 1 - _VARIANCE_DECAY)
    scaled = _rotate(state["mean"], bases) / ((state["variance"] / (1 - _VARIANCE_DECAY**count)).sqrt() + 1e-8)
    direction = _rotate(scaled.clamp(-1, 1), bases, back=True) / (1 - _MOMENTUM**count)
    for axis, covariance in enumerate(state["covariances"]):
        flat = grad.movedim(axis, 0).flatten(1)
        covariance.lerp_(flat @ flat.T, 1 - _VARIANCE_DECAY)
        if count % _REFRESH_EVERY == 1:
            basis = torch.linalg.eigh(covariance.double())[1].to(grad.dtype)
            # Carry the variances over to the new axes.
            overlap = (bases[axis].T @ basis).square()
            state["variance"] = (state["variance"].movedim(axis, -1) @ overlap).movedim(-1, axis).contiguous()
            bases[axis] = basis
    return direction.reshape(shape)

"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight's gradient covariances.

It needs far fewer steps than Adam. torch has no SOAP.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._tensors.internals import subtract_each

_MOMENTUM, _VARIANCE_DECAY, _REFRESH_EVERY = 0.95, 0.99, 20


class Soap(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            # Weights of one shape and age are stacked, or a GPU would spend its time on small launches.
            alike = defaultdict(list)
            for parameter in group["params"]:
                if parameter.grad is not None:
                    state = self.state[parameter]
                    if not state:
                        state.update(_start_state(parameter))
                    state["count"] += 1
                    alike[parameter.shape, state["count"]].append(parameter)
            for parameters in alike.values():
                grads = torch.stack([parameter.grad for parameter in parameters])
                directions = _find_directions([self.state[parameter] for parameter in parameters], grads)
                subtract_each(parameters, directions.unbind(), alpha=group["lr"])


def _start_state(parameter: Tensor) -> dict[str, Any]:
    """A filter's taps count as one axis, and a vector has no basis."""
    like = parameter.flatten(2) if parameter.ndim > 2 else parameter
    sides = like.shape if like.ndim > 1 else ()
    return {
        "count": 0,
        "mean": like.new_zeros(like.shape),
        "variance": like.new_zeros(like.shape),
        "covariances": [like.new_zeros(n, n) for n in sides],
        "bases": [like.new_ones(n).diag() for n in sides],
    }


def _rotate(stack: Tensor, bases: Sequence[Tensor]) -> Tensor:
    # Each product moves a weight's first axis to the end, so the order comes full circle.
    for basis in bases:
        stack = (stack.flatten(2).mT @ basis).unflatten(1, stack.shape[2:])
    return stack


def _find_directions(states: list[dict[str, Any]], grads: Tensor) -> Tensor:
    """For a stack of gradients. It updates their states."""
    count, shape = states[0]["count"], grads.shape
    mean, variance = (torch.stack([state[name] for state in states]) for name in ("mean", "variance"))
    covariances, bases = (
        [torch.stack(each) for each in zip(*(state[name] for state in states), strict=True)]
        for name in ("covariances", "bases")
    )
    grads = grads.reshape(mean.shape)
    mean.lerp_(grads, 1 - _MOMENTUM)
    variance.lerp_(_rotate(grads, bases).square(), 1 - _VARIANCE_DECAY)
    scaled = _rotate(mean, bases) / ((variance / (1 - _VARIANCE_DECAY**count)).sqrt() + 1e-8)
    directions = _rotate(scaled.clamp(-1, 1), [basis.mT for basis in bases]) / (1 - _MOMENTUM**count)
    for axis, covariance in enumerate(covariances, 1):
        flat = grads.movedim(axis, 1).flatten(2)
        covariance.lerp_(flat @ flat.mT, 1 - _VARIANCE_DECAY)
    if bases and count % _REFRESH_EVERY == 1:
        # On the host, since a GPU would be waited for at each of these small matrices.
        fresh = [torch.linalg.eigh(covariance.cpu().double())[1].to(grads) for covariance in covariances]
        # Carry the variances over to the new axes.
        variance = _rotate(variance, [(old.mT @ new).square() for old, new in zip(bases, fresh, strict=True)])
        bases = fresh
    for index, state in enumerate(states):
        state.update(mean=mean[index], variance=variance[index])
        state.update(covariances=[each[index] for each in covariances], bases=[each[index] for each in bases])
    return directions.reshape(shape)

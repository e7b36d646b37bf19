"""The checks on a layer's `operator` argument, and on the measurements that go with it."""

from typing import Any

import torch
from torch import Tensor

from .._checks import check_finite, check_images
from .._model.operators import LinearOperator


def check_data(z: Tensor, operator: LinearOperator | None) -> None:
    if torch.jit.is_tracing():
        raise RuntimeError("torch.jit.trace cannot follow this layer; use torch.export.export, or torch.compile")
    if operator is None:
        check_images("z", z)
    elif not isinstance(operator, LinearOperator):
        raise TypeError(f"operator must be a LinearOperator(forward, adjoint); got {type(operator).__name__}")
    elif not isinstance(z, Tensor) or not z.is_floating_point():
        raise TypeError(f"z must be a real floating-point tensor; got {getattr(z, 'dtype', type(z).__name__)}")
    else:
        check_finite("z", z)


def images_for(
    z: Tensor, operator: LinearOperator, sigma: Any, *, has_kernel: bool, has_noise_or_floor: bool
) -> Tensor:
    """A tensor of the solution's shape, once the other arguments are seen to go with an operator."""
    if has_noise_or_floor:
        raise ValueError("noise and floor must be None with an operator; give sigma")
    if has_kernel:
        raise ValueError("operator takes the kernel's place, so kernel must be None; got both")
    if sigma is None and z.ndim != 4:
        raise ValueError(f"sigma must be given for measurements that are not images; got z {tuple(z.shape)}")
    images = operator.adjoint(z)
    check_images("operator.adjoint(z)", images)
    return images

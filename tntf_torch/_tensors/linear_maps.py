"""Linear maps that are given as functions: their adjoints, and estimates of their eigenvalues."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .complex import to_real_pairs
from .internals import force_autograd, is_tracing, is_transformed
from .modes import can_read, needs_grad

LinearMap = Callable[[Tensor], Tensor]

_POWER_STEPS, _MOMENT_STEPS = 20, 24
# Power iteration approaches the norm from below.
_NORM_MARGIN = 1.1
# A projection through a pair of FFTs errs by a few roundings.
_ROUNDINGS = 16
# An interpolating transform and its usual adjoint differ by less than this share, and the solver stays stable.
_ADJOINT_TOLERANCE = 0.02


def image_mean(x: Tensor) -> Tensor:
    return x.mean(tuple(range(1, x.ndim)), keepdim=True)


def random_signs(like: Tensor) -> Tensor:
    """Fixed pseudo-random signs, which leave the caller's random state alone, on any device."""
    index = torch.arange(math.prod(like.shape[1:]), device=like.device)
    for _ in range(3):
        index = (index * (index + 40503) + 12345) % 2147483647
    return (index % 2 * 2 - 1).to(like.dtype).reshape(like.shape[1:]).expand_as(like).contiguous()


def adjoint_by_autograd(forward: LinearMap, like: Tensor) -> LinearMap:
    """For inputs of this shape and type. A linear map's backward pass is the same everywhere, so one graph serves."""
    if is_transformed() or is_tracing():
        pull_back = torch.func.vjp(forward, torch.zeros_like(like))[1]
        return lambda y: pull_back(y)[0]
    is_learned = torch.is_grad_enabled() and forward(torch.zeros_like(like)).requires_grad
    with force_autograd():
        x = torch.zeros(like.shape, dtype=like.dtype, device=like.device, requires_grad=True)
        output = forward(x)
    if not output.requires_grad:
        raise ValueError("the adjoint must be given, since autograd cannot follow the forward map")

    def adjoint(y: Tensor) -> Tensor:
        is_differentiated = needs_grad(y) or (is_learned and torch.is_grad_enabled())
        return torch.autograd.grad(output, x, y, retain_graph=True, create_graph=is_differentiated)[0]

    return adjoint


@torch.no_grad()
def check_adjoint(name: str, forward: LinearMap, adjoint: LinearMap, like: Tensor) -> None:
    """Warn unless ⟨K x, y⟩ = ⟨x, Kᵀy⟩. With y = K x, neither side is small by chance."""
    if not can_read(like):
        return
    x = random_signs(like) + 0.5
    x = x + 1j * x.flip(-1) if like.is_complex() else x
    y = forward(x)
    expected, found = to_real_pairs(y).square().sum(), (to_real_pairs(x) * to_real_pairs(adjoint(y))).sum()
    if not (found - expected).abs() <= _ADJOINT_TOLERANCE * expected:
        warnings.warn(
            f"{name} is not the adjoint of the forward map: ⟨x, Kᵀy⟩ / ⟨K x, y⟩ is {float(found / expected):.3g}, and "
            "must be 1. The result may be wrong or NaN. Leave the adjoint out to have autograd find it",
            stacklevel=2,
        )


class Eigenvalues(NamedTuple):
    """Those of KᵀK over the greatest, and the share of the image's dimensions that each has. Both are (B, C, n)."""

    values: Tensor
    shares: Tensor

    def mean_of(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """(B, C, m), for a function that adds an axis of m results and gives 0 for 0."""
        return (function(self.values[..., None]) * self.shares[..., None]).sum(2)


def mean_eigenvalue(normal: LinearMap, like: Tensor, bound: Tensor) -> Tensor:
    """An estimate for each image, from KᵀK and the `bound` on its eigenvalues."""
    probe = random_signs(like)
    return torch.maximum(image_mean(probe * normal(probe)), 1e-6 * bound)


def eigenvalue_bound(normal: LinearMap, like: Tensor) -> Tensor:
    """For each image, a little more than the largest eigenvalue of KᵀK."""
    # A blur's largest eigenvalue belongs to the constant image, of which noise holds little.
    x = random_signs(like) + 0.5
    for _ in range(_POWER_STEPS):
        x = normal(x * image_mean(x * x).clamp_min(1e-30).rsqrt())
    return _NORM_MARGIN * image_mean(x * x).clamp_min(1e-30).sqrt()


def projection_eigenvalue(normal: LinearMap, like: Tensor) -> Tensor | None:
    """For each image, λ if KᵀK is λ times a projection. None if not, or if the values cannot be looked at.

    It is also None for a K that is being learned, whose gradient leads away from the projections.
    """
    if not can_read(like) or (once := normal(random_signs(like) + 0.5)).requires_grad:
        return None
    twice = normal(once)
    eigenvalue = image_mean(once * twice) / image_mean(once * once)
    misfit = image_mean((twice / eigenvalue - once).square()) / image_mean(once * once)
    return eigenvalue if (misfit.sqrt() < _ROUNDINGS * torch.finfo(like.dtype).eps).all() else None


def estimate_eigenvalues(normal: LinearMap, like: Tensor, bound: Tensor) -> Eigenvalues:
    """A quadrature at Chebyshev points, from the moments of one probe. It is exact for the null space."""

    def shift_spectrum(x: Tensor) -> Tensor:
        return 2 * normal(x) / bound - x

    before = random_signs(like)
    latest = shift_spectrum(before)
    first = image_mean(before * latest)
    moments = [torch.ones_like(first), first]
    for _ in range(_MOMENT_STEPS - 1):
        before, latest = latest, 2 * shift_spectrum(latest) - before
        moments += [2 * image_mean(before * before) - 1, 2 * image_mean(before * latest) - first]
    degree = len(moments) - 1
    index = torch.arange(degree + 1, dtype=like.dtype, device=like.device)
    ends_halved = 1 - (index % degree == 0).to(like.dtype) / 2
    transform = torch.cos(math.pi / degree * index[:, None] * index) * ends_halved[:, None] * ends_halved * 2 / degree
    values = (1 + torch.cos(math.pi / degree * index)) / 2
    return Eigenvalues(values[None, None], torch.cat([each.flatten(1) for each in moments], 1)[:, None] @ transform)

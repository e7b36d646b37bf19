"""From a picture and how it was degraded to a data term, a first guess and a summary of the difficulty."""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._backends.conv import Conv
from .._tensors import mirror
from .blur import Blur, blur, power
from .data import Boxed, Fourier, Iterative, Pointwise
from .grid import Grid, coast
from .operators import LinearOperator, image_mean, measure

# Up to this size the guess beyond the frame hardly matters, and the mirror image keeps stored layers' results
# as they are. Past it, a mirror image takes many steps to undo.
_NARROW_KERNEL = 5


class Observation(NamedTuple):
    data: Boxed | Pointwise | Fourier | Iterative
    grid: Grid
    start: Tensor
    carry: Tensor | None
    gain: Tensor
    """About ‖K‖. Noise of σ in the data is noise of σ / gain in the image."""
    sharpness: Tensor
    """The root mean square of K's singular values, over `gain`: ‖k‖₂ for a kernel of sum 1."""
    flatness: Tensor | None = None
    """Their mean over their root mean square: high for shake, low for a Gaussian. None for data with gaps."""

    @property
    def has_gaps(self) -> bool:
        return self.flatness is None


def _norm(kernel: Tensor) -> Tensor:
    return kernel.square().sum((-2, -1), keepdim=True).sqrt()


def _flatness(kernel: Tensor) -> Tensor:
    # On a grid of the kernel's own, so that tiles of any size get the same setting.
    passed = power(torch.fft.fft2(kernel, s=(kernel.shape[-2] + 32, kernel.shape[-1] + 32))) + 1e-6
    return passed.sqrt().mean((-2, -1), keepdim=True) / passed.mean((-2, -1), keepdim=True).sqrt()


def _fill_gaps(z: Tensor, weight: Tensor) -> Tensor:
    """Replace pixels of little weight by an inverse-distance mean of the others."""
    offsets = torch.arange(-12, 13, dtype=z.dtype, device=z.device).square()
    kernel = (0.5 + offsets[:, None] + offsets).pow(-2)[None, None]
    total, count = (blur(x, kernel, "reflect") + 1e-4 * x.mean((2, 3), keepdim=True) for x in (weight * z, weight))
    trust = weight / (weight + 0.01 * weight.mean((2, 3), keepdim=True) + 1e-12)
    return torch.lerp(total / (count + 1e-12), z, trust)


def observe(
    z: Tensor, kernel: Tensor | None, boundary: str, operations: Conv, weight: Tensor | None = None, refills: int = 1
) -> Observation:
    """For ½ Σ weight · (k ∗ u − z)²."""
    grid, one = Grid.around(z.shape, kernel, boundary), z.new_ones(1, 1, 1, 1)
    guess = z if weight is None else _fill_gaps(z, weight.expand_as(z))
    is_wide = boundary == "unknown" and kernel is not None and max(kernel.shape[-2:]) > _NARROW_KERNEL
    extended = grid.extend(guess, coast if is_wide else mirror)
    coverage = (
        one
        if weight is None
        else (image_mean(weight) / weight.amax((1, 2, 3), keepdim=True).clamp_min(1e-12)).clamp_min(1e-6).sqrt()
    )
    if kernel is None:
        observed = grid.embed(z.new_ones(grid.picture) if weight is None else weight)
        return Observation(
            Pointwise(grid.embed(z), observed), grid, extended, None, one, coverage, one if weight is None else None
        )

    model = Blur(kernel, grid, reflect=boundary == "reflect")
    gain = model.gain
    sharpness = _norm(kernel) / gain * coverage
    start = extended * (kernel.sum((-2, -1), keepdim=True) / gain**2)
    flatness = _flatness(kernel / gain) if weight is None else None
    if weight is None and not model.reflect:
        carry = extended if grid.is_padded else None
        return Observation(Fourier(z, model, operations, refills), grid, start, carry, gain, sharpness, flatness)
    factor = one if weight is None else weight
    lipschitz = model.norm_bound() ** 2 * factor.amax((-2, -1), keepdim=True).clamp_min(1e-12)
    data = Iterative(lambda u: model.adjoint(factor * model.forward(u)), model.adjoint(factor * z), lipschitz)
    return Observation(data, grid, start, start, gain, sharpness, flatness)


def observe_boxed(z: Tensor, kernel: Tensor | None, operations: Conv) -> Observation:
    """The paper's problem and start: periodic, within [0, 1], from zero."""
    kernel, grid = z.new_ones(1, 1, 1, 1) if kernel is None else kernel, Grid.around(z.shape, None, "circular")
    model = Blur(kernel, grid, planes=z.shape[:2] if getattr(operations, "engine", None) == "numba" else None)
    gain = model.gain
    return Observation(Boxed(z, model), grid, torch.zeros_like(z), None, gain, _norm(kernel) / gain)


def _smooth_guess(normal: Callable[[Tensor], Tensor], target: Tensor) -> Tensor:
    """Least squares with a small penalty on the gradient, for ‖K‖ ≤ 1. The adaptive weights would keep any holes."""

    def penalised(u: Tensor) -> Tensor:
        bends = F.pad(u.diff(dim=-1), (1, 1)).diff(dim=-1) + F.pad(u.diff(dim=-2), (0, 0, 1, 1)).diff(dim=-2)
        return normal(u) - 0.015 * bends

    one = target.new_ones(1, 1, 1, 1)
    # The best flat image is the place to start from.
    u = image_mean(target) / image_mean(normal(torch.ones_like(target))).clamp_min(1e-4) + torch.zeros_like(target)
    for _ in range(2):
        u = Iterative(penalised, target, 1.12 * one, degree=30).prox(u, 500 * one, None)[0]
    return u


def observe_through(z: Tensor, operator: LinearOperator, boundary: str, weight: Tensor | None) -> Observation:
    """For ½ Σ weight · (K u − z)²."""
    factor = 1 if weight is None else weight
    target = operator.adjoint(factor * z)
    grid = Grid.around(target.shape, None, boundary)

    def normal(u: Tensor) -> Tensor:
        return operator.adjoint(factor * operator.forward(u))

    lipschitz, mean = measure(normal, target)
    start = grid.extend(_smooth_guess(lambda u: normal(u) / lipschitz, target / lipschitz))
    data = Iterative(lambda u: grid.embed(normal(grid.crop(u))), grid.embed(target), lipschitz)
    return Observation(data, grid, start, start, lipschitz.sqrt(), (mean / lipschitz).sqrt())

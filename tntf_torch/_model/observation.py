"""From a picture and how it was degraded to a data term, a first guess and a summary of the difficulty."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._backends.conv import Conv
from .blur import Blur, blur
from .data import Fourier, Iterative, Pointwise
from .grid import Grid
from .operators import LinearOperator, image_mean, measure


class Observation(NamedTuple):
    data: Pointwise | Fourier | Iterative
    grid: Grid
    start: Tensor
    carry: Tensor | None
    gain: Tensor
    """About ‖K‖. Noise of σ in the data is noise of σ / gain in the image."""
    sharpness: Tensor
    """The root mean square of K's singular values, over `gain`: ‖k‖₂ for a kernel of sum 1."""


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
    extended = grid.extend(guess)
    if kernel is None:
        observed = grid.embed(z.new_ones(grid.picture) if weight is None else weight)
        return Observation(Pointwise(grid.embed(z), observed), grid, extended, None, one, one)

    model = Blur(kernel, grid, reflect=boundary == "reflect")
    gain = model.gain
    sharpness = kernel.square().sum((-2, -1), keepdim=True).sqrt() / gain
    start = extended * (kernel.sum((-2, -1), keepdim=True) / gain**2)
    if weight is None and not model.reflect:
        carry = extended if grid.is_padded else None
        return Observation(Fourier(z, model, operations, refills), grid, start, carry, gain, sharpness)
    factor = one if weight is None else weight
    lipschitz = model.norm_bound() ** 2 * factor.amax((-2, -1), keepdim=True).clamp_min(1e-12)
    data = Iterative(lambda u: model.adjoint(factor * model.forward(u)), model.adjoint(factor * z), lipschitz)
    return Observation(data, grid, start, start, gain, sharpness)


def observe_through(z: Tensor, operator: LinearOperator, boundary: str, weight: Tensor | None) -> Observation:
    """For ½ Σ weight · (K u − z)²."""
    factor = 1 if weight is None else weight
    target = operator.adjoint(factor * z)
    grid = Grid.around(target.shape, None, boundary)

    def normal(u: Tensor) -> Tensor:
        return operator.adjoint(factor * operator.forward(u))

    lipschitz, mean = measure(normal, target)
    # The first guess is one step of steepest descent from zero.
    start = grid.extend(target * image_mean(target * target) / image_mean(target * normal(target)).clamp_min(1e-30))
    data = Iterative(lambda u: grid.embed(normal(grid.crop(u))), grid.embed(target), lipschitz)
    return Observation(data, grid, start, start, lipschitz.sqrt(), (mean / lipschitz).sqrt())

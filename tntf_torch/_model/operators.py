"""Linear operators other than blur, for the data term."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._checks import check_count, check_option, kernel_for
from .._tensors.modes import can_read
from .blur import Blur
from .grid import Grid
from .kernels import box

_POWER_STEPS, _MOMENT_STEPS = 20, 24
# Power iteration approaches the norm from below.
_MARGIN = 1.1
# A projection through a pair of FFTs errs by a few roundings.
_ROUNDINGS = 16


class LinearOperator(NamedTuple):
    """A linear map from (B, C, H, W) images to measurements (B, ...), and its adjoint.

    Examples:
        >>> halve = LinearOperator.downsampling(2)
        >>> halve.forward(torch.rand(1, 3, 8, 8)).shape
        torch.Size([1, 3, 4, 4])
    """

    forward: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], Tensor]

    @staticmethod
    def downsampling(factor: int, kernel: Any = None, boundary: str = "reflect") -> "LinearOperator":
        """Blur, then keep every `factor`-th pixel: the model for super-resolution.

        Without a kernel each measurement is the mean of its `factor` × `factor` pixels.
        `boundary` is "reflect" or "circular".
        """
        check_count("factor", factor)
        check_option("boundary", boundary, ("reflect", "circular"))
        taps, first = (box(factor), (factor - 1) // 2) if kernel is None else (kernel, 0)
        forward = Downsampling(factor, first, taps, boundary)
        return LinearOperator(forward, forward.adjoint)


@dataclass(frozen=True, eq=False)
class Downsampling:
    """The forward map of `LinearOperator.downsampling`, by which the solver knows that it has an exact step."""

    factor: int
    first: int
    """The first row and column that are kept."""
    kernel: Any
    boundary: str

    def _blur(self, images: Tensor) -> Blur:
        kernel = kernel_for(self.kernel, images)
        return Blur(kernel, Grid.around(images.shape, kernel, self.boundary), reflect=self.boundary == "reflect")

    def __call__(self, images: Tensor) -> Tensor:
        factor, first = self.factor, self.first
        if images.shape[-2] % factor or images.shape[-1] % factor:
            raise ValueError(f"images must have sides that are multiples of {factor}; got {tuple(images.shape)}")
        blur = self._blur(images)
        return blur.forward(blur.grid.embed(images))[..., first::factor, first::factor]

    def adjoint(self, z: Tensor) -> Tensor:
        images = spread_out(z, self.factor, (self.first, self.first))
        blur = self._blur(images)
        return blur.grid.crop(blur.adjoint(images))


def spread_out(z: Tensor, factor: int, first: tuple[int, int]) -> Tensor:
    """The adjoint of keeping every `factor`-th row and column, from `first` on."""
    top, left = first
    spread = F.pad(z[..., None, :, None], (left, factor - 1 - left, 0, 0, top, factor - 1 - top))
    return spread.flatten(-2).flatten(2, 3)


class Eigenvalues(NamedTuple):
    """Those of KᵀK over the greatest, and the share of the image's dimensions that each has. Both are (B, C, n)."""

    values: Tensor
    shares: Tensor

    def mean_of(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """(B, C, m), for a function that adds an axis of m results and gives 0 for 0."""
        return (function(self.values[..., None]) * self.shares[..., None]).sum(2)


def image_mean(x: Tensor) -> Tensor:
    return x.mean((1, 2, 3), keepdim=True)


def _probe(like: Tensor) -> Tensor:
    """Fixed pseudo-random signs, which leave the caller's random state alone, on any device."""
    index = torch.arange(like.shape[1] * like.shape[2] * like.shape[3], device=like.device)
    for _ in range(3):
        index = (index * (index + 40503) + 12345) % 2147483647
    return (index % 2 * 2 - 1).to(like.dtype).reshape(like.shape[1:]).expand_as(like).contiguous()


def mean_eigenvalue(normal: Callable[[Tensor], Tensor], like: Tensor, bound: Tensor) -> Tensor:
    """An estimate for each image, from KᵀK and the `bound` on its eigenvalues."""
    probe = _probe(like)
    return torch.maximum(image_mean(probe * normal(probe)), 1e-6 * bound)


def eigenvalue_bound(normal: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """For each image, a little more than the largest eigenvalue of KᵀK."""
    # A blur's largest eigenvalue belongs to the constant image, of which noise holds little.
    x = _probe(like) + 0.5
    for _ in range(_POWER_STEPS):
        x = normal(x * image_mean(x * x).clamp_min(1e-30).rsqrt())
    return _MARGIN * image_mean(x * x).clamp_min(1e-30).sqrt()


def only_eigenvalue(normal: Callable[[Tensor], Tensor], like: Tensor) -> Tensor | None:
    """For each image, λ if KᵀK is λ times a projection. None if not, or if the values cannot be looked at.

    It is also None for a K that is being learned, whose gradient leads away from the projections.
    """
    if not can_read(like) or (once := normal(_probe(like) + 0.5)).requires_grad:
        return None
    twice = normal(once)
    eigenvalue = image_mean(once * twice) / image_mean(once * once)
    misfit = image_mean((twice / eigenvalue - once).square()) / image_mean(once * once)
    return eigenvalue if (misfit.sqrt() < _ROUNDINGS * torch.finfo(like.dtype).eps).all() else None


def probed_eigenvalues(normal: Callable[[Tensor], Tensor], like: Tensor, bound: Tensor) -> Eigenvalues:
    """A quadrature at Chebyshev points, from the moments of one probe. It is exact for the null space."""

    def centred(x: Tensor) -> Tensor:
        return 2 * normal(x) / bound - x

    before = _probe(like)
    latest = centred(before)
    first = image_mean(before * latest)
    moments = [torch.ones_like(first), first]
    for _ in range(_MOMENT_STEPS - 1):
        before, latest = latest, 2 * centred(latest) - before
        moments += [2 * image_mean(before * before) - 1, 2 * image_mean(before * latest) - first]
    degree = len(moments) - 1
    index = torch.arange(degree + 1, dtype=like.dtype, device=like.device)
    ends_halved = 1 - (index % degree == 0).to(like.dtype) / 2
    transform = torch.cos(math.pi / degree * index[:, None] * index) * ends_halved[:, None] * ends_halved * 2 / degree
    values = (1 + torch.cos(math.pi / degree * index)) / 2
    return Eigenvalues(values[None, None], torch.cat(moments, 3)[:, :, 0] @ transform)

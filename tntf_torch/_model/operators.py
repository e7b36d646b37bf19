"""Linear operators other than blur, for the data term."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._checks import check_count, check_option, kernel_for
from .blur import Blur
from .grid import Grid
from .kernels import box

_POWER_STEPS = 20
# Power iteration approaches the norm from below.
_MARGIN = 1.1


class LinearOperator(NamedTuple):
    """A linear map from (B, C, H, W) images to measurements (B, ...), and its adjoint.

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

        def blur_for(images: Tensor) -> Blur:
            checked = kernel_for(taps, images)
            return Blur(checked, Grid.around(images.shape, checked, boundary), reflect=boundary == "reflect")

        def forward(images: Tensor) -> Tensor:
            if images.shape[-2] % factor or images.shape[-1] % factor:
                raise ValueError(f"images must have sides that are multiples of {factor}; got {tuple(images.shape)}")
            blur = blur_for(images)
            return blur.forward(blur.grid.embed(images))[..., first::factor, first::factor]

        def adjoint(z: Tensor) -> Tensor:
            spread = F.pad(z[..., None, :, None], (first, factor - 1 - first, 0, 0, first, factor - 1 - first))
            images = spread.flatten(-2).flatten(2, 3)
            blur = blur_for(images)
            return blur.grid.crop(blur.adjoint(images))

        return LinearOperator(forward, adjoint)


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

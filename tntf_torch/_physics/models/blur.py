"""Blur by a kernel that is the same across the picture."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._checks import check_dims, check_images, check_option, kernel_like
from ..._tensors.host import to_device
from ..._tensors.modes import full_precision, working_dtype
from ..convolution import Convolution
from ..kernels.field import KernelField
from ..measurements import Measurements, select_planes
from ..steps.base import DataProblem, LeastSquaresStep
from ..steps.fourier import FourierStep, WeightedFourierStep
from .base import ForwardModel, StepOptions
from .convolutional import ConvolutionModel
from .identity import Identity
from .varying_blur import VaryingBlur


@dataclass(eq=False)
class Blur(ConvolutionModel):
    kernel: Tensor
    boundary: str | None = None

    def prepare(self, z: Tensor, initial: Tensor | None) -> ForwardModel:
        return type(self)(kernel_like(self.kernel, z), self.boundary)

    def map_kernels(self, change: Callable[[Tensor], Tensor]) -> ForwardModel:
        return replace(self, kernel=change(self.kernel))

    def select(self, images: slice, channels: slice | list[int]) -> ForwardModel:
        return replace(self, kernel=select_planes(self.kernel, images, channels))

    @classmethod
    def stack(cls, models: Sequence[ForwardModel], like: Tensor) -> ForwardModel:
        kernels = [model.kernel for model in models if model.kernel is not None]
        stacked = kernels[0] if all(kernel is kernels[0] for kernel in kernels) else torch.cat(kernels)
        return cls(to_device(stacked, like.device, like.dtype), models[0].boundary)

    def _make_fourier_step(
        self, extended: Tensor, weight: Tensor | None, convolution: Convolution, options: StepOptions, refills: int
    ) -> LeastSquaresStep:
        if weight is None:
            return FourierStep(extended, convolution, options.backend, refills)
        return WeightedFourierStep(extended, convolution.grid.embed(weight), convolution, options.backend, refills)


@dataclass(eq=False)
class ValidBlur(Blur):
    """Only the pixels that the whole kernel covers are measured, so the image is larger than its measurements."""

    boundary: str | None = "unknown"

    @property
    def _overhang(self) -> tuple[tuple[int, int], ...]:
        return tuple(((size - 1) // 2, size // 2) for size in self.kernel.shape[2:])

    def forward(self, u: Tensor) -> Tensor:
        return F.pad(Blur(self.kernel, "circular").forward(u), [-pad for pads in self._overhang[::-1] for pad in pads])

    def adjoint(self, z: Tensor) -> Tensor:
        return Blur(self.kernel, "circular").adjoint(F.pad(z, [pad for pads in self._overhang[::-1] for pad in pads]))

    def set_up(self, data: Measurements, options: StepOptions) -> DataProblem:
        return super().set_up(data, options)._replace(overhang=self._overhang)


def make_model(kernel: Any, boundary: str | None = None) -> ForwardModel:
    """The forward model of a `kernel` argument."""
    if isinstance(kernel, ForwardModel):
        return kernel
    if isinstance(kernel, KernelField):
        return VaryingBlur(kernel.kernels, boundary)
    return Identity() if kernel is None else Blur(kernel, boundary)


def blur(images: Tensor, kernel: Any, boundary: str = "reflect", *, dims: int = 2) -> Tensor:
    """Convolve real or complex (B, C, H, W) images with a kernel as the layers model it, differentiably.

    `kernel` may be a `KernelField`. `boundary` is "reflect" (about the edge pixels) or "circular".
    With `dims=3` it takes (B, C, D, H, W) volumes.

    Examples:
        >>> point = torch.zeros(1, 1, 1, 5).index_fill(3, torch.tensor(2), 1)
        >>> blur(point, [[1, 2, 3]], "circular").round().int().flatten().tolist()
        [0, 1, 2, 3, 0]
    """
    check_dims(dims)
    check_images("images", images, allow_complex=True, dims=dims)
    check_option("boundary", boundary, ("reflect", "circular"))
    if kernel is None:
        raise TypeError("kernel must be a tensor, an array or a KernelField; got None")
    if len(images) == 0:
        return images.clone()
    with full_precision(images):
        return make_model(kernel, boundary).forward(images.to(working_dtype(images))).to(images.dtype)

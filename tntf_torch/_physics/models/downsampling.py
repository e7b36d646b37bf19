"""A blur followed by downsampling: the model for super-resolution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ..._checks import check_images, kernel_like
from ..measurements import Measurements, select_planes
from ..steps.base import DataProblem
from ..steps.decimated import DecimatedStep, decimate, insert_zeros
from .base import ForwardModel, StepOptions
from .blur import Blur


@dataclass(eq=False)
class Downsampling(ForwardModel):
    factor: int
    first: int
    """The first row and column that are kept."""
    kernel: Any
    padding: str = "reflect"
    """How the blur sees beyond the frame: "reflect" or "circular"."""
    boundary: str | None = None

    is_channelwise = True

    def forward(self, u: Tensor) -> Tensor:
        if any(size % self.factor for size in u.shape[2:]):
            raise ValueError(f"images must have sides that are multiples of {self.factor}; got {tuple(u.shape)}")
        return decimate(Blur(self.kernel, self.padding).forward(u), self.factor, [self.first] * (u.ndim - 2))

    def adjoint(self, z: Tensor) -> Tensor:
        return Blur(self.kernel, self.padding).adjoint(insert_zeros(z, self.factor, [self.first] * (z.ndim - 2)))

    def prepare(self, z: Tensor, initial: Tensor | None) -> ForwardModel:
        check_images("z", z, allow_complex=True)
        return Downsampling(self.factor, self.first, kernel_like(self.kernel, z), self.padding, self.boundary)

    def select(self, images: slice, channels: slice | list[int]) -> ForwardModel:
        return replace(self, kernel=select_planes(self.kernel, images, channels))

    def crop(self, rows: range, columns: range, size: Sequence[int]) -> ForwardModel:
        """The ranges are of the measurements, so a tile starts in the same phase as the picture."""
        return replace(self, padding="reflect")

    def set_up(self, data: Measurements, options: StepOptions) -> DataProblem:
        is_periodic = self.padding == options.boundary == "circular"
        is_white = data.combine_weights() is None and data.spectrum is None
        # The exact step takes a mirrored border for an unknown one, which only the learned layer is meant to do.
        if not (is_white and (is_periodic or options.few_steps)):
            return super().set_up(data, options)
        step = DecimatedStep(data.z, self.kernel, self.factor, self.first, "circular" if is_periodic else "unknown")
        problem = DataProblem(step, step.grid, step.interpolate(), step.gain, eigenvalues=step.eigenvalues)
        return problem._replace(is_super_resolution=self.factor > 1)

"""Blur by a `KernelField`."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from ..._checks import as_kernel
from ..._tensors.constants import move_setting
from ..._tensors.host import to_device
from ..convolution import Convolution
from ..grid import Grid
from ..kernels.sizes import shrink_kernels
from ..measurements import Measurements
from ..steps.base import LeastSquaresStep
from ..steps.conjugate_gradients import ConjugateGradientStep
from ..varying_convolution import Placement, VaryingConvolution
from .base import ForwardModel, StepOptions
from .convolutional import ConvolutionModel, make_chebyshev_step


@dataclass(eq=False)
class VaryingBlur(ConvolutionModel):
    field: Tensor
    """(rows, columns, h, w)"""
    boundary: str | None = None
    placements: tuple[Placement, ...] | None = None
    """Of a tile. None is the whole picture."""

    @property
    def kernels(self) -> Tensor:
        return self.field.flatten(0, 1)[:, None, None]

    def __post_init__(self) -> None:
        # The sharpest stands for them all, so that no point of light seems too sharp for the blur.
        sharpest = self.kernels.square().sum((1, 2, 3, 4)).argmax(0, keepdim=True)
        self.kernel = self.kernels.index_select(0, sharpest)[0]

    def convolve_on(self, grid: Grid, like: Tensor, reflect: bool, prefilter: Tensor | None = None) -> Convolution:
        placements = self.placements or [Placement(0, size) for size in grid.picture]
        return VaryingConvolution(self.field, grid, placements, reflect=reflect, prefilter=prefilter)

    def prepare(self, z: Tensor, initial: Tensor | None) -> ForwardModel:
        if z.ndim != 4:
            raise ValueError("a KernelField is for pictures, so dims must be 2")
        return replace(self, field=move_setting(as_kernel(self.field), z))

    def map_kernels(self, change: Callable[[Tensor], Tensor]) -> ForwardModel:
        return replace(self, field=change(self.field))

    def crop(self, rows: range, columns: range, size: Sequence[int]) -> ForwardModel:
        placements = (
            Placement(span.start, whole, is_periodic=span.start < 0 or span.stop > whole)
            for span, whole in zip((rows, columns), size, strict=True)
        )
        return replace(self, placements=tuple(placements))

    def halve(self) -> ForwardModel:
        placements = self.placements and tuple(
            Placement(first // 2, (whole + 1) // 2, is_periodic) for first, whole, is_periodic in self.placements
        )
        return replace(self, field=shrink_kernels(self.field), placements=placements)

    @property
    def batch_key(self) -> Hashable:
        return id(self.field), self.placements

    @classmethod
    def stack(cls, models: Sequence[ForwardModel], like: Tensor) -> ForwardModel:
        first = models[0]
        assert isinstance(first, VaryingBlur)
        return replace(first, field=to_device(first.field, like.device, like.dtype))

    def _make_step(
        self, data: Measurements, extended: Tensor, convolution: Convolution, options: StepOptions
    ) -> LeastSquaresStep:
        assert isinstance(convolution, VaryingConvolution)
        if options.linear_steps:
            return make_chebyshev_step(data, convolution)
        return ConjugateGradientStep(extended, data, convolution, iterations=2 if options.few_steps else 1)

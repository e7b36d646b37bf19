"""No blur: denoising and inpainting."""

from dataclasses import dataclass

from torch import Tensor

from ..convolution import Convolution
from ..grid import Grid
from ..measurements import Measurements
from ..steps.base import DataProblem, LeastSquaresStep
from ..steps.fourier import FourierStep, WeightedFourierStep
from ..steps.pointwise import PointwiseStep
from .base import StepOptions
from .convolutional import ConvolutionModel


@dataclass(eq=False)
class Identity(ConvolutionModel):
    boundary: str | None = None

    def forward(self, u: Tensor) -> Tensor:
        return u

    def adjoint(self, z: Tensor) -> Tensor:
        return z

    def set_up(self, data: Measurements, options: StepOptions) -> DataProblem:
        if data.spectrum is not None:
            return super().set_up(data, options)
        grid, extended = self._extend_data(data, options)
        step = PointwiseStep(data.z, data.combine_weights(is_pointwise=True), grid)
        return DataProblem(step, grid, extended, extended.new_ones([1] * extended.ndim))

    def _make_fourier_step(
        self, extended: Tensor, weight: Tensor | None, convolution: Convolution, options: StepOptions, refills: int
    ) -> LeastSquaresStep:
        """With no blur the mirror image serves as data, which saves the transforms that would refill the margins."""
        grid = convolution.grid
        if weight is not None:
            return WeightedFourierStep(extended, grid.extend(weight), convolution, options.backend, refills)
        whole = Convolution(convolution.kernel, Grid.periodic(grid.shape), prefilter=convolution.prefilter)
        return FourierStep(extended, whole, options.backend)

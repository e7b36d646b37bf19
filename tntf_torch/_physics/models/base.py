"""`ForwardModel`, whose defaults serve any linear map. A subclass overrides what it can do better."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._backends.conv import Conv
from ..._tensors.constants import constant
from ..._tensors.linear_maps import (
    LinearMap,
    adjoint_by_autograd,
    eigenvalue_bound,
    estimate_eigenvalues,
    mean_eigenvalue,
    projection_eigenvalue,
)
from ..grid import Grid
from ..measurements import Measurements
from ..noise import noise_amplitude
from ..steps.base import DataProblem
from ..steps.chebyshev import ChebyshevStep, ProjectionStep
from ..steps.first_guess import solve_smoothly

# Chebyshev iterations in each data step: usually, and where the steps are too few to wait for them to settle.
_DEGREE, _DEGREE_FOR_FEW_STEPS = 6, 20


class StepOptions(NamedTuple):
    """What a layer asks of a data step."""

    boundary: str
    backend: Conv
    few_steps: bool = False
    """Each step must go further, as in a learned layer."""
    few_gaps: bool = False
    """Few data weights are zero, so a convolution may keep its Fourier step. That is several times quicker."""
    equal_steps: bool = True
    """Whether all channels of an image take steps of the same size."""
    linear_steps: bool = False
    """Whether each step must be linear in its input, as the implicit gradient needs."""


class ForwardModel:
    """A linear map K from (B, C, H, W) images to measurements (B, ...). Only `forward` must be overridden."""

    kernel: Tensor | None = None
    """(B or 1, C or 1, h, w): the blur, or a typical one. `restore` sizes its tiles and judges sharpness by it."""
    boundary: str | None = None
    """What lies beyond the frame. None leaves that to the layer."""
    is_channelwise = False
    """Whether it maps each plane of an image to a plane by itself, so that `select` can pick planes."""
    grey: tuple[float, ...] = (1.0,)
    """The channels of a grey pixel, in the basis of its images."""
    is_convolution = False
    """Whether it is a convolution about each place, and the measurements lie on the image's own pixels."""

    @property
    def kernels(self) -> Tensor:
        """(n, B or 1, C or 1, h, w): the blur at places across the picture. It is for a model that has a `kernel`."""
        assert self.kernel is not None
        return self.kernel[None]

    def map_kernels(self, change: Callable[[Tensor], Tensor]) -> "ForwardModel":
        """The same model with each of its kernels changed. They lie along the last two of four axes."""
        return self

    def forward(self, u: Tensor) -> Tensor:
        raise NotImplementedError

    def __call__(self, u: Tensor) -> Tensor:
        return self.forward(u)

    def adjoint(self, z: Tensor) -> Tensor:
        """By default from autograd, for measurements of the image's own shape."""
        return adjoint_by_autograd(self.forward, z)(z)

    def prepare(self, z: Tensor, initial: Tensor | None) -> "ForwardModel":
        """Check the model against the measurements, and give it their dtype and device."""
        return self

    def select(self, images: slice, channels: slice | list[int]) -> "ForwardModel":
        """The model of some of the images and channels. By default it is the same for all."""
        return self

    def crop(self, rows: range, columns: range, size: Sequence[int]) -> "ForwardModel":
        """The model of a tile of a picture of this size. The ranges go beyond it only where it is periodic."""
        raise ValueError(f"a {type(self).__name__} cannot be cut into tiles, so the picture must fit the device whole")

    @property
    def batch_key(self) -> Hashable:
        """Models with equal keys can be stacked."""
        return id(self)

    @classmethod
    def stack(cls, models: Sequence["ForwardModel"], like: Tensor) -> "ForwardModel":
        """The model of a batch on the device of `like`, from that of each image, without waiting for the device."""
        return models[0]

    def set_up(self, data: Measurements, options: StepOptions) -> DataProblem:
        """The best data step that this model has, with the grid that it works on and a first guess."""
        precision = _make_precision(data)
        target = self.adjoint(precision(data.z))
        grid = Grid.around(target.shape[2:], None, options.boundary)

        def normal(u: Tensor) -> Tensor:
            return self.adjoint(precision(self.forward(u)))

        lipschitz = eigenvalue_bound(normal, target)
        step = ChebyshevStep(
            data.z,
            lambda u: self.forward(grid.crop(u)),
            lambda z: grid.embed(self.adjoint(z)),
            precision,
            lipschitz,
            degree=_DEGREE_FOR_FEW_STEPS if options.few_steps else _DEGREE,
            mixes_channels=not (options.equal_steps or self.is_channelwise),
        )
        eigenvalue = None if step.mixes_channels else projection_eigenvalue(normal, target)
        grey = torch.ones_like(target) * constant(self.grey, target).view(-1, *[1] * len(grid.axes))
        return DataProblem(
            step if eigenvalue is None else ProjectionStep(step, eigenvalue),
            grid,
            grid.extend(solve_smoothly(lambda u: normal(u) / lipschitz, target / lipschitz, grid, grey)),
            lipschitz.sqrt(),
            eigenvalues=estimate_eigenvalues(normal, target, lipschitz) if options.few_steps else None,
        )

    def measure_conditioning(self, data: Measurements, problem: DataProblem, has_gaps: bool) -> tuple[Tensor, Tensor]:
        """How hard K is to invert, in the two figures that the classical layer's defaults depend on.

        They are the root mean square of its singular values over the largest, and their mean over their root mean
        square. Only a blur's defaults use the second.
        """
        precision, like, gain = _make_precision(data), problem.grid.crop(problem.first_guess), problem.gain
        mean = mean_eigenvalue(lambda u: self.adjoint(precision(self.forward(u))), like, gain**2)
        return mean.sqrt() / gain, gain.new_ones(gain.shape)


def _make_precision(data: Measurements) -> LinearMap:
    """The inverse covariance of the noise, over σ⁻²."""
    weight = data.combine_weights()
    if data.spectrum is None:
        return lambda residual: residual if weight is None else weight * residual
    grid = Grid.periodic(data.z.shape[2:])
    inverse_power = noise_amplitude(data.spectrum, grid).pow(-2)
    # A missing value must not leak into its neighbours, so the weights come before the filter as well as after it.
    root = 1 if weight is None else weight / weight.clamp_min(1e-12).sqrt()
    return lambda residual: root * grid.filter(root * residual, inverse_power)

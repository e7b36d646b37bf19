"""What the identity and a blur share: on the Fourier side, correlated noise makes either of them one more filter."""

from collections.abc import Hashable

import torch
from torch import Tensor

from ..._tensors.complex import power
from ..._tensors.linear_maps import image_mean
from ..._tensors.padding import mirror
from ..convolution import Convolution
from ..grid import Grid, follow_slope
from ..measurements import Measurements
from ..noise import noise_amplitude
from ..steps.base import DataProblem, LeastSquaresStep
from ..steps.chebyshev import ChebyshevStep
from ..steps.first_guess import fill_gaps
from .base import ForwardModel, StepOptions

# Up to this size the guess beyond the frame hardly matters, and the mirror image keeps stored layers' results
# as they are. Past it, a mirror image takes many steps to undo.
_NARROW_KERNEL = 5
# A few steps cannot wait for the data beyond the frame to settle, so each refills it this many times.
_REFILLS_FOR_FEW_STEPS = 2


class ShiftInvariantModel(ForwardModel):
    is_channelwise = is_convolution = True

    def crop(self, rows: range, columns: range) -> ForwardModel:
        return self

    @property
    def batch_key(self) -> Hashable:
        return type(self).__name__, None if self.kernel is None else tuple(self.kernel.shape)

    def _make_fourier_step(
        self, extended: Tensor, weight: Tensor | None, convolution: Convolution, options: StepOptions, refills: int
    ) -> LeastSquaresStep:
        raise NotImplementedError

    def _extend_data(self, data: Measurements, options: StepOptions) -> tuple[Grid, Tensor]:
        """The data on the whole grid, with a guess in its gaps and beyond its frame."""
        z, kernel = data.z, self.kernel
        grid = Grid.around(z.shape[2:], kernel, options.boundary)
        stands_for_data = options.few_gaps or data.spectrum is not None
        filled = z if data.data_weights is None else fill_gaps(z, data.data_weights, exact=stands_for_data)
        is_wide = options.boundary == "unknown" and kernel is not None and max(kernel.shape[2:]) > _NARROW_KERNEL
        return grid, grid.extend(filled, follow_slope if is_wide else mirror)

    def set_up(self, data: Measurements, options: StepOptions) -> DataProblem:
        z, weight = data.z, data.combine_weights()
        grid, extended = self._extend_data(data, options)
        guess, prefilter = extended, None
        if data.spectrum is not None:
            # Filters commute, so half of the whitening can go into the variable and half into the blur. The regulariser
            # then sees nearly white noise in a nearly natural picture, which did better than either extreme.
            prefilter = noise_amplitude(data.spectrum, grid).rsqrt()
            guess, extended = grid.filter(extended, prefilter), grid.filter(extended, prefilter.square())
            z = grid.crop(extended)
        kernel = z.new_ones([1] * z.ndim) if self.kernel is None else self.kernel
        reflect = options.boundary == "reflect" and self.kernel is not None
        convolution = Convolution(kernel, grid, reflect=reflect, prefilter=prefilter)
        gain = convolution.gain
        if reflect or (data.data_weights is not None and not options.few_gaps):
            step = _make_chebyshev_step(z, weight, convolution)
        else:
            refills = _REFILLS_FOR_FEW_STEPS if options.few_steps else 1
            step = self._make_fourier_step(extended, weight, convolution, options, refills)
        return DataProblem(step, grid, guess * (kernel.sum(grid.axes, keepdim=True) / gain**2), gain, prefilter)

    def measure_conditioning(self, data: Measurements, problem: DataProblem, has_gaps: bool) -> tuple[Tensor, Tensor]:
        kernel, gain, axes, weights = self.kernel, problem.gain, problem.grid.axes, data.data_weights
        rms_gain = gain if kernel is None else kernel.square().sum(axes, keepdim=True).sqrt() / gain
        if weights is not None and has_gaps:
            greatest = weights.amax((1, *axes), keepdim=True).clamp_min(1e-12)
            rms_gain = rms_gain * (image_mean(weights) / greatest).clamp_min(1e-6).sqrt()
        return rms_gain, torch.ones_like(gain) if kernel is None else _spectral_flatness(kernel / gain)


def _make_chebyshev_step(z: Tensor, weight: Tensor | None, convolution: Convolution) -> LeastSquaresStep:
    weights = z.new_ones([1] * z.ndim) if weight is None else weight
    lipschitz = convolution.norm_bound() ** 2 * weights.amax(convolution.grid.axes, keepdim=True).clamp_min(1e-12)
    return ChebyshevStep(z, convolution.forward, convolution.adjoint, weights.mul, lipschitz)


def _spectral_flatness(kernel: Tensor) -> Tensor:
    """High for shake, and low for a Gaussian."""
    # On a grid of the kernel's own, so that tiles of any size get the same setting.
    grid = Grid.periodic([size + 32 for size in kernel.shape[2:]])
    passed = power(grid.fft(kernel)) + 1e-6
    return grid.mean_over_frequencies(passed.sqrt()) / grid.mean_over_frequencies(passed).sqrt()

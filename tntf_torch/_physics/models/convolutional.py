"""What the identity and blurs share: on the Fourier side, correlated noise makes any of them one more filter."""

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from ..._tensors.complex import apply_to_parts, power
from ..._tensors.linear_maps import image_mean
from ..._tensors.padding import mirror
from ..convolution import Convolution
from ..grid import Grid, follow_slope
from ..kernels.sizes import shrink_kernels
from ..measurements import Measurements
from ..noise import noise_amplitude
from ..steps.base import DataProblem, LeastSquaresStep
from ..steps.chebyshev import ChebyshevStep
from ..steps.first_guess import fill_gaps
from ..steps.margins import predict_margins
from .base import ForwardModel, StepOptions

# Up to this size the guess beyond the frame hardly matters, and the mirror image keeps stored layers' results
# as they are. Past it, a mirror image takes many steps to undo.
_NARROW_KERNEL = 5
# Past this size, no smooth guess is near enough for the steps to correct.
_WIDE_KERNEL = 24
# A few steps cannot wait for the data beyond the frame to settle, so each refills it this many times.
_REFILLS_FOR_FEW_STEPS = 2


class ConvolutionModel(ForwardModel):
    """Applied by itself, it mirrors the picture beyond any border that is not periodic."""

    is_channelwise = is_convolution = True

    def convolve_on(self, grid: Grid, like: Tensor, reflect: bool, prefilter: Tensor | None = None) -> Convolution:
        kernel = like.new_ones([1] * like.ndim) if self.kernel is None else self.kernel
        return Convolution(kernel, grid, reflect=reflect, prefilter=prefilter)

    def _make_convolution(self, like: Tensor) -> Convolution:
        model, is_periodic = self.prepare(like, None), self.boundary == "circular"
        assert isinstance(model, ConvolutionModel)
        grid = Grid.around(like.shape[2:], model.kernel, "circular" if is_periodic else "reflect")
        return model.convolve_on(grid, like, not is_periodic)

    def forward(self, u: Tensor) -> Tensor:
        convolution = self._make_convolution(u)
        return apply_to_parts(lambda x: convolution.forward(convolution.grid.embed(x.contiguous())), u)

    def adjoint(self, z: Tensor) -> Tensor:
        convolution = self._make_convolution(z)
        return apply_to_parts(lambda x: convolution.grid.crop(convolution.adjoint(x.contiguous())), z)

    def crop(self, rows: range, columns: range, size: Sequence[int]) -> ForwardModel:
        return self

    def halve(self) -> ForwardModel:
        """The model of the picture at half its resolution."""
        return self.map_kernels(shrink_kernels)

    @property
    def batch_key(self) -> Hashable:
        return type(self).__name__, None if self.kernel is None else tuple(self.kernel.shape)

    def _make_fourier_step(
        self, extended: Tensor, weight: Tensor | None, convolution: Convolution, options: StepOptions, refills: int
    ) -> LeastSquaresStep:
        raise NotImplementedError

    def _make_step(
        self, data: Measurements, extended: Tensor, convolution: Convolution, options: StepOptions
    ) -> LeastSquaresStep:
        if convolution.reflect or (data.data_weights is not None and not options.few_gaps):
            return make_chebyshev_step(data, convolution)
        refills = _REFILLS_FOR_FEW_STEPS if options.few_steps else 1
        return self._make_fourier_step(extended, data.combine_weights(), convolution, options, refills)

    def _extend_data(self, data: Measurements, options: StepOptions) -> tuple[Grid, Tensor]:
        """The data on the whole grid, with a guess in its gaps and beyond its frame."""
        z, kernel = data.z, self.kernel
        grid = Grid.around(z.shape[2:], kernel, options.boundary)
        stands_for_data = options.few_gaps or data.spectrum is not None
        filled = z if data.data_weights is None else fill_gaps(z, data.data_weights, exact=stands_for_data)
        side = max(kernel.shape[2:]) if kernel is not None and options.boundary == "unknown" else 1
        extended = grid.extend(filled, follow_slope if side > _NARROW_KERNEL else mirror)
        return grid, predict_margins(extended, self.kernels, grid) if side > _WIDE_KERNEL and z.ndim == 4 else extended

    def set_up(self, data: Measurements, options: StepOptions) -> DataProblem:
        grid, extended = self._extend_data(data, options)
        guess, prefilter = extended, None
        if data.spectrum is not None:
            # Filters commute, so half of the whitening can go into the variable and half into the blur. The regulariser
            # then sees nearly white noise in a nearly natural picture, which did better than either extreme.
            prefilter = noise_amplitude(data.spectrum, grid).rsqrt()
            guess, extended = grid.filter(extended, prefilter), grid.filter(extended, prefilter.square())
            data = data._replace(z=grid.crop(extended))
        reflect = options.boundary == "reflect" and self.kernel is not None
        convolution = self.convolve_on(grid, extended, reflect, prefilter)
        step, gain = self._make_step(data, extended, convolution, options), convolution.gain
        total = 1 if self.kernel is None else self.kernels.sum(grid.axes, keepdim=True).mean(0)
        return DataProblem(step, grid, guess * (total / gain**2), gain, prefilter)

    def measure_conditioning(self, data: Measurements, problem: DataProblem, has_gaps: bool) -> tuple[Tensor, Tensor]:
        gain, axes, weights = problem.gain, problem.grid.axes, data.data_weights
        rms_gain, flatness = gain, torch.ones_like(gain)
        if self.kernel is not None:
            rms_gain = self.kernels.square().sum(axes, keepdim=True).mean(0).sqrt() / gain
            flatness = _spectral_flatness(self.kernels / gain).mean(0)
        if weights is not None and has_gaps:
            greatest = weights.amax((1, *axes), keepdim=True).clamp_min(1e-12)
            rms_gain = rms_gain * (image_mean(weights) / greatest).clamp_min(1e-6).sqrt()
        return rms_gain, flatness


def make_chebyshev_step(data: Measurements, convolution: Convolution) -> LeastSquaresStep:
    z, weight = data.z, data.combine_weights()
    weights = z.new_ones([1] * z.ndim) if weight is None else weight
    lipschitz = convolution.norm_bound() ** 2 * weights.amax(convolution.grid.axes, keepdim=True).clamp_min(1e-12)
    return ChebyshevStep(z, convolution.forward, convolution.adjoint, weights.mul, lipschitz)


def _spectral_flatness(kernels: Tensor) -> Tensor:
    """High for shake, and low for a Gaussian."""
    # On a grid of the kernel's own, so that tiles of any size get the same setting.
    grid = Grid.periodic([size + 32 for size in kernels.shape[3:]])
    passed = power(grid.fft(kernels)) + 1e-6
    return grid.mean_over_frequencies(passed.sqrt()) / grid.mean_over_frequencies(passed).sqrt()

"""How well a kernel explains a picture's power spectrum, by Whittle's likelihood.

The scene's own spectrum is smooth, and is fitted anew for each kernel. So what counts is the pattern of the kernel's
notches, which the edges that it was fitted to say little about.
"""

import math

import torch
from torch import Tensor

from ..._physics.grid import Grid
from ..._physics.smoothing import gaussian_smooth
from ..._tensors.complex import power
from ..._tensors.host import find_nonzero
from .fourier import angular_frequencies, central_taps, gradient, gradient_power
from .least_squares import non_negative_fit
from .pyramid import Level, edge_taper, gradient_weights
from .windows import covariance

_LEAST_TILE, _WINDOWS_A_TILE = 128, 4
# The frequencies that count, in radians a pixel. Past the last figure, their weight falls as their number grows.
_LOWEST, _HIGHEST, _FULL_WEIGHT_BELOW = 0.06, 2.9, 0.6
# The mean and the deviation of each term of `_scene_terms` over sharp crops of the training pictures.
_SCENE_MEANS = (0.0, -0.17, -0.65, 0.0, 0.0, 0.17, 0.0, 0.4, 0.4)
_SCENE_DEVIATIONS = (100.0, 0.31, 0.37, 0.37, 0.27, 0.31, 0.2, 1.0, 1.0)
# The noise may be stronger than was measured, and may fall with the frequency.
_NOISE_DEVIATIONS = (0.5, 1.0)
_PRIOR_WEIGHT, _SCORING_ROUNDS = 0.003, 4
# A regular pattern is a spike in the spectrum. Past this many times the expected power, it counts for less.
_SPIKE = 9
# No kernel's notches are exact, so this share of its power is smoothed.
_USUAL_SMOOTHING, _STRONG_SMOOTHING = 0.02, 0.4
# What each tap costs in a picture of one pixel, and the damping of a polishing step.
_PENALTY_PER_TAP, _DAMPING = 5, 2


def _scene_terms(down: Tensor, across: Tensor) -> Tensor:
    """The logarithm of a scene's gradient power is a sum of these: level, slope, softness, directions, and the axes."""
    radius, angle = torch.hypot(down, across), torch.atan2(down, across)
    waves = [wave(alternations * angle) for alternations in (2, 4) for wave in (torch.cos, torch.sin)]
    axes = [(-((part / radius / 0.06) ** 2)).exp() for part in (down, across)]
    return torch.stack([torch.ones_like(radius), radius.log(), (radius / 2) ** 2, *waves, *axes], 1)


def _tiles(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """(P, ..., H, W) as tiles that overlap by about half, along the first axis."""
    tops, lefts = (
        torch.linspace(0, size - side, math.ceil(2 * size / side - 1.05)).round().int().tolist()
        for size, side in zip(x.shape[-2:], shape, strict=True)
    )
    return torch.cat([x[..., top : top + shape[0], left : left + shape[1]] for top in tops for left in lefts])


class Likelihood:
    """For kernels with windows of up to about this side."""

    def __init__(self, level: Level, window: int) -> None:
        like, self._pixels = level.planes, level.planes.numel()
        steps = (gradient(like) * gradient_weights(level)[:, None])[..., :-1, :-1]
        height, width = (min(max(_LEAST_TILE, _WINDOWS_A_TILE * window), size) for size in steps.shape[-2:])
        down, across = ((math.pi / 2 * edge_taper(side, side / 6, like)).sin() ** 2 for side in (height, width))
        taper, self.grid = down[:, None] * across, Grid.periodic([-(-side // 16) * 16 for side in (height, width)])
        observed = power(self.grid.fft(_tiles(steps, taper.shape) * taper)).sum(1).mean(0) / taper.square().sum()
        overlap = self.grid.ifft(power(self.grid.fft(taper)))
        self._overlap = overlap / overlap[0, 0]

        down, across = angular_frequencies(self.grid, like)
        down, across = torch.meshgrid(down, across, indexing="ij")
        radius = torch.hypot(down, across)
        # As indices, since a mask would make the host wait each time that it is used.
        self._counted = tuple(find_nonzero((radius > _LOWEST) & (radius < _HIGHEST)))
        self._observed, self._radius = observed[self._counted] + 1e-12, radius[self._counted]
        self._terms = _scene_terms(down[self._counted], across[self._counted])
        self._noise = level.sigma**2 * gradient_power(self.grid, like)[self._counted] + 1e-12
        self._weights = 1 / (1 + self._radius / _FULL_WEIGHT_BELOW)
        self._weights /= self._weights.sum()
        self._usual = like.new_tensor([*_SCENE_MEANS, 0, 0])
        self._precision = _PRIOR_WEIGHT / like.new_tensor([*_SCENE_DEVIATIONS, *_NOISE_DEVIATIONS]) ** 2

    def _transfer_power(self, kernel: Tensor, smoothing: float) -> Tensor:
        """The share of each frequency's power that the kernel lets through, as a tile shows it."""
        lags = self.grid.ifft(power(self.grid.transfer_function(kernel))) * self._overlap
        down, across = (
            torch.fft.fftfreq(side, 1 / side, device=kernel.device).float() ** 2 for side in self.grid.shape
        )
        near = (-(down[:, None] + across) / (covariance(kernel).trace() + 2)).exp()
        return self.grid.fft(lags * (1 - smoothing + smoothing * near)).real[self._counted].clamp_min(1e-7)

    def _fit_powers(self, passed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The power of the scene's gradient and of the noise's, by Fisher scoring, and the prior's penalty."""
        noise_terms, count = self._terms[:, :3:2], self._terms.shape[1]

        def powers(values: Tensor) -> tuple[Tensor, Tensor]:
            return (self._terms @ values[:count]).exp(), self._noise * (noise_terms @ values[count:]).exp()

        values, low = self._usual.clone(), (self._radius + 0.1) ** -4
        values[0] = (low @ self._observed / (low @ (passed * powers(values)[0]))).log()
        for _ in range(_SCORING_ROUNDS):
            scene, noise = powers(values)
            expected = passed * scene + noise
            share = (noise / expected)[:, None]
            slopes = torch.cat([self._terms * (1 - share), noise_terms * share], 1)
            weighted, excess = slopes.T * self._weights, (self._observed / expected).clamp_max(_SPIKE) - 1
            pull = weighted @ excess - self._precision * (values - self._usual)
            values = values + torch.linalg.solve_ex(weighted @ slopes + self._precision.diag(), pull).result.clamp(
                -2, 2
            )
        return *powers(values), self._precision @ (values - self._usual) ** 2 / 2

    def measure_cost(self, kernel: Tensor, smoothing: float = _USUAL_SMOOTHING) -> Tensor:
        """In nats for each frequency, and on the device."""
        passed = self._transfer_power(kernel, smoothing)
        scene, noise, complexity_penalty = self._fit_powers(passed)
        expected = passed * scene + noise
        ratio = self._observed / expected
        misfit = torch.where(ratio > _SPIKE, _SPIKE * (1 + (ratio / _SPIKE).log()), ratio)
        return self._weights @ (expected.log() + misfit) + complexity_penalty

    def cost(self, kernel: Tensor) -> float:
        """In hundredths of a nat for each frequency. Only differences mean anything, and less is better."""
        return 100 * float(self.measure_cost(kernel))

    def measure_notch_depth(self, kernel: Tensor) -> Tensor:
        """How much better the kernel explains the spectrum with its notches as they are than partly filled."""
        return self.measure_cost(kernel, _STRONG_SMOOTHING) - self.measure_cost(kernel)

    def measure_penalty(self, kernel: Tensor) -> Tensor:
        """What a kernel of free form adds to `measure_cost`, since its many taps can also fit the scene's pattern."""
        return _PENALTY_PER_TAP * torch.special.entr(kernel).sum().exp() / self._pixels

    def deepest_echo(self, largest: int) -> tuple[int, int]:
        """The lag at which the cepstrum is lowest. That of a straight streak is the streak itself."""
        scene, noise, _ = self._fit_powers(passed := self._transfer_power(self._observed.new_ones(1, 1), 0))
        surprise = torch.zeros_like(self.grid.fft(self._overlap).real)
        surprise[self._counted] = (self._observed / (passed * scene + noise)).log()
        window = (min(2 * largest, *self.grid.shape) - 1) | 1
        cepstrum, middle = central_taps(surprise + 0j, self.grid, window), window // 2
        cepstrum[middle - 3 : middle + 4, middle - 3 : middle + 4] = 0
        row, column = divmod(int(cepstrum.argmin()), window)
        return row - middle, column - middle

    def polish(self, kernel: Tensor) -> Tensor:
        """One damped scoring step on the taps themselves."""
        passed, blur = self._transfer_power(kernel, _USUAL_SMOOTHING), self.grid.transfer_function(kernel)
        scene, noise, _ = self._fit_powers(passed)
        expected = passed * scene + noise
        slope, curvature = torch.zeros_like(blur.real), torch.zeros_like(blur.real)
        slope[self._counted] = self._weights * scene / expected * ((self._observed / expected).clamp_max(3) - 1)
        curvature[self._counted] = self._weights * scene / expected
        fit = non_negative_fit(kernel, _DAMPING * (curvature + curvature.mean()), slope * blur, self.grid)
        fit = fit * (gaussian_smooth(kernel, 1.0) > 0.01 * kernel.max())
        return fit / fit.sum()

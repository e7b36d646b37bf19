"""How well a kernel explains a picture's power spectrum, by Whittle's likelihood.

The scene's own spectrum is smooth, and is fitted anew for each kernel. So what counts is the pattern of the kernel's
notches, which the edges that it was fitted to say little about.
"""

import math

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from .._model.blur import power
from .._model.smoothing import smoothed
from .fitting import non_negative_fit
from .fourier import central_taps, frequencies, gradient, roughness, transfer
from .views import Level, believed, fading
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
_USUAL_VAGUENESS, _GREAT_VAGUENESS = 0.02, 0.25
# What each tap costs in a picture of one pixel, and the damping of a polishing step.
_PRICE_OF_TAP, _DAMPING = 500, 2


def _scene_terms(down: Tensor, across: Tensor) -> Tensor:
    """The logarithm of a scene's gradient power is a sum of these: level, slope, softness, directions, and the axes."""
    radius, angle = torch.hypot(down, across), torch.atan2(down, across)
    waves = [wave(turns * angle) for turns in (2, 4) for wave in (torch.cos, torch.sin)]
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
        steps = (gradient(like) * believed(level)[:, None])[..., :-1, :-1]
        height, width = (min(max(_LEAST_TILE, _WINDOWS_A_TILE * window), size) for size in steps.shape[-2:])
        down, across = ((math.pi / 2 * fading(side, side / 6, like)).sin() ** 2 for side in (height, width))
        taper, self.grid = down[:, None] * across, (-(-height // 16) * 16, -(-width // 16) * 16)
        observed = power(rfft2(_tiles(steps, taper.shape) * taper, s=self.grid)).sum(1).mean(0) / taper.square().sum()
        overlap = irfft2(power(rfft2(taper, s=self.grid)), s=self.grid)
        self._overlap = overlap / overlap[0, 0]

        down, across = frequencies(self.grid, like)
        down, across = torch.meshgrid(down, across, indexing="ij")
        radius = torch.hypot(down, across)
        self._counted = (radius > _LOWEST) & (radius < _HIGHEST)
        self._observed, self._radius = observed[self._counted] + 1e-12, radius[self._counted]
        self._terms = _scene_terms(down[self._counted], across[self._counted])
        self._noise = level.sigma**2 * roughness(self.grid, like)[self._counted] + 1e-12
        self._weights = 1 / (1 + self._radius / _FULL_WEIGHT_BELOW)
        self._weights /= self._weights.sum()
        self._usual = like.new_tensor([*_SCENE_MEANS, 0, 0])
        self._precision = _PRIOR_WEIGHT / like.new_tensor([*_SCENE_DEVIATIONS, *_NOISE_DEVIATIONS]) ** 2

    def _passed(self, kernel: Tensor, vagueness: float) -> Tensor:
        """The share of each frequency's power that the kernel lets through, as a tile shows it."""
        lags = irfft2(power(transfer(kernel, self.grid)), s=self.grid) * self._overlap
        down, across = (torch.fft.fftfreq(side, 1 / side, device=kernel.device).float() ** 2 for side in self.grid)
        near = (-(down[:, None] + across) / (covariance(kernel).trace() + 2)).exp()
        return rfft2(lags * (1 - vagueness + vagueness * near)).real[self._counted].clamp_min(1e-7)

    def _fitted(self, passed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The power of the scene's gradient and of the noise's, by Fisher scoring, and what the prior charges."""
        noise_terms, count = self._terms[:, [0, 2]], self._terms.shape[1]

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
            values = values + torch.linalg.solve(weighted @ slopes + self._precision.diag(), pull).clamp(-2, 2)
        return *powers(values), self._precision @ (values - self._usual) ** 2 / 2

    def cost(self, kernel: Tensor, vagueness: float = _USUAL_VAGUENESS) -> float:
        """In hundredths of a nat for each frequency. Only differences mean anything, and less is better."""
        passed = self._passed(kernel, vagueness)
        scene, noise, charge = self._fitted(passed)
        expected = passed * scene + noise
        ratio = self._observed / expected
        misfit = torch.where(ratio > _SPIKE, _SPIKE * (1 + (ratio / _SPIKE).log()), ratio)
        return 100 * float(self._weights @ (expected.log() + misfit) + charge)

    def doubt(self, kernel: Tensor) -> float:
        """How much better the spectrum is explained with the notches partly filled. A true kernel has less than 0."""
        return self.cost(kernel) - self.cost(kernel, _GREAT_VAGUENESS)

    def charge(self, kernel: Tensor) -> float:
        """What a kernel of free form adds to its cost, since its many taps can also fit the scene's own pattern."""
        return _PRICE_OF_TAP * float(torch.special.entr(kernel).sum().exp()) / self._pixels

    def deepest_echo(self, largest: int) -> tuple[int, int]:
        """The lag at which the cepstrum is lowest. That of a straight streak is the streak itself."""
        scene, noise, _ = self._fitted(passed := self._passed(self._observed.new_ones(1, 1), 0))
        surprise = torch.zeros_like(self._counted, dtype=scene.dtype)
        surprise[self._counted] = (self._observed / (passed * scene + noise)).log()
        window = (min(2 * largest, *self.grid) - 1) | 1
        cepstrum, middle = central_taps(surprise + 0j, self.grid, window), window // 2
        cepstrum[middle - 3 : middle + 4, middle - 3 : middle + 4] = 0
        row, column = divmod(int(cepstrum.argmin()), window)
        return row - middle, column - middle

    def polished(self, kernel: Tensor) -> Tensor:
        """One damped scoring step on the taps themselves."""
        passed, blur = self._passed(kernel, _USUAL_VAGUENESS), transfer(kernel, self.grid)
        scene, noise, _ = self._fitted(passed)
        expected = passed * scene + noise
        slope, curvature = torch.zeros_like(blur.real), torch.zeros_like(blur.real)
        slope[self._counted] = self._weights * scene / expected * ((self._observed / expected).clamp_max(3) - 1)
        curvature[self._counted] = self._weights * scene / expected
        fit = non_negative_fit(kernel, _DAMPING * (curvature + curvature.mean()), slope * blur, self.grid)
        fit = fit * (smoothed(kernel, 1.0) > 0.01 * kernel.max())
        return fit / fit.sum()

"""How far a kernel is from the picture's true blur. Its error acts as noise that grows with the picture's contrast."""

import math

import numpy as np
import torch
from torch import Tensor

from .._model.blur import power
from .._model.smoothing import trusted_mean
from .scale import Scale

_PATCH, _PATCHES_A_SIDE, _RINGS = 128, 5, 24
_SMALLEST_PATCH, _MOST_GAPS = 48, 0.001
# The power of a sharp photograph falls about as the square of the frequency. That of points does not fall at all,
# so the decay is read from the rings that the kernel lets through, less a margin.
_STEEPEST_DECAY, _DECAY_MARGIN, _PASSED = 1.8, 0.3, 0.15
# A notch is where the kernel leaves less than this share of a ring's usual power.
_NOTCH, _SMALLEST_NOTCH = 0.2, 6
# A picture is not the same in all directions, so an exact kernel's notches may hold this many times too much.
_SLACK = 4
# What is left after that slack is less than the error. The best σ in validation was at least this much more.
_UNDERSTATEMENT = 1.5


def _grey_patches(pixels: np.ndarray, trusted: np.ndarray | None, scale: Scale, side: int) -> list[Tensor]:
    """Evenly spread, on the working scale, and only those with hardly any gaps."""
    tops, lefts = (
        np.linspace(0, size - side, min(math.ceil(2 * size / side) - 1, _PATCHES_A_SIDE)).round().astype(int)
        for size in pixels.shape[1:]
    )
    patches = []
    for window in (np.s_[top : top + side, left : left + side] for top in tops for left in lefts):
        if trusted is None or trusted[window].all():
            patches.append(torch.from_numpy(scale.working(pixels[:, *window])).mean(0))
        elif trusted[window].mean() > 1 - _MOST_GAPS:
            believed = torch.from_numpy(trusted[window].copy())
            patch = torch.where(believed, torch.from_numpy(scale.working(pixels[:, *window])), 0).mean(0)
            patches.append(torch.where(believed, patch, trusted_mean(patch, believed.float(), 1.0)))
    return patches


def _spectra(patches: Tensor, kernel: Tensor) -> tuple[Tensor, Tensor]:
    """The mean power of the picture's patches, and the share of a scene's power that the kernel lets through."""
    bell = torch.hann_window(patches.shape[1], dtype=torch.float64)
    window = torch.outer(bell, bell) / bell.square().sum()
    patches = patches - (patches * window).sum((1, 2), keepdim=True) / window.sum()

    def autocorrelation(x: Tensor) -> Tensor:
        return torch.fft.irfft2(power(torch.fft.rfft2(x.double(), s=window.shape)), s=window.shape)

    # The window blurs the spectrum, and so fills the notches a little.
    passed = torch.fft.rfft2(autocorrelation(kernel) * autocorrelation(window)).real
    return power(torch.fft.rfft2(patches * window)).mean(0), passed.clamp_min(1e-10)


def _decay(rings: list[tuple[int, Tensor, Tensor]]) -> float:
    """The power of the frequency by which the sharp scene's spectrum falls, at the least."""
    clear = [(ring, float((data / gains).median())) for ring, data, gains in rings if gains.median() > _PASSED]
    if len(clear) < 2 or min(clear[0][1], clear[-1][1]) <= 0:
        return 0.0
    slope = math.log(clear[0][1] / clear[-1][1]) / math.log(clear[-1][0] / clear[0][0])
    return min(max(slope - _DECAY_MARGIN, 0), _STEEPEST_DECAY)


def unexplained_deviation(
    pixels: np.ndarray, trusted: np.ndarray | None, scale: Scale, kernel: Tensor, variance: float
) -> float:
    """What the mean of a picture's channels holds at the frequencies that its kernel removes, beyond its noise.

    The result and the noise's `variance` are on the working scale.
    """
    side = min(max(_PATCH, 4 * max(kernel.shape)), *pixels.shape[1:])
    if side < max(2 * max(kernel.shape), _SMALLEST_PATCH) or not (
        patches := _grey_patches(pixels, trusted, scale, side)
    ):
        return 0.0
    observed, passed = _spectra(torch.stack(patches).double(), kernel)
    radius = (2 * _RINGS * torch.hypot(torch.fft.fftfreq(side)[:, None], torch.fft.rfftfreq(side))).round()
    rings = [(ring, observed[radius == ring], passed[radius == ring]) for ring in range(1, _RINGS)]
    decay, scene, excesses = _decay(rings), math.inf, [0.0, 0.0]
    for ring, data, gains in rings[1:]:
        # The mean counts the few strong frequencies of a regular pattern, which the median overlooks.
        signal = data - variance / 2
        scene = min(
            scene * (1 - 1 / ring) ** decay, float(max((signal / gains).median(), signal.sum().relu() / gains.sum()))
        )
        notches = scene * gains < _NOTCH * data.median()
        if notches.sum() >= _SMALLEST_NOTCH:
            excesses.append(float((data - _SLACK * (scene * gains + variance))[notches].median().relu()))
    # One ring alone may be chance.
    highest, second = sorted(excesses, reverse=True)[:2]
    return _UNDERSTATEMENT * math.sqrt(min(highest, 4 * second))

"""The disk, the Gaussian, the glow and the straight streak that explain a picture best."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from ...._physics import kernels
from ..likelihood import Likelihood
from ..windows import covariance, pad_to_square
from .softness import moffat_kernel

# From, to, and the ratio of one size to the next. A disk's notches are narrow, so its sizes lie closer.
_RADII, _DEVIATIONS, _GLOWS = (1.2, 12, 1.1), (0.6, 4, 1.3), (0.5, 1.3, 1.3)
# A kernel is tried as a streak if its variance is this many times greater one way than the other.
_ELONGATED, _SHORTEST_STREAK = 5, 4
# A variance, in px².
_OWN_SOFTNESS = 0.3


def _choose(cost: Callable[[float], Tensor], options: Sequence[float]) -> float:
    """The first of those that cost least. The host waits once for them all."""
    return options[int(torch.stack([cost(option) for option in options]).argmin())]


def _best_size(
    likelihood: Likelihood, build: Callable[[float], Tensor], least: float, most: float, ratio: float
) -> Tensor:
    cost = cache(lambda size: likelihood.measure_cost(build(size)))
    size = _choose(cost, [least * ratio**step for step in range(max(int(math.log(most / least, ratio)), 0) + 1)])
    for finer in (ratio ** (1 / 2), ratio ** (1 / 4), ratio ** (1 / 8)):
        size = _choose(cost, [size, min(size * finer, max(most, least)), max(size / finer, least)])
    return build(size)


def round_shapes(likelihood: Likelihood, largest: int, like: Tensor) -> list[Tensor]:
    """The best disk, Gaussian and glow, with windows of at most `largest`."""

    def gaussian(deviation: float) -> Tensor:
        half = min(math.ceil(3.5 * deviation), (largest - 1) // 2)
        bell = (-((torch.arange(-half, half + 1).to(like) / deviation) ** 2) / 2).exp()
        return torch.outer(bell, bell) / bell.sum() ** 2

    return [
        _best_size(
            likelihood,
            lambda radius: kernels.disk(radius).to(like),
            _RADII[0],
            min(_RADII[1], (largest - 1) / 2),
            _RADII[2],
        ),
        _best_size(likelihood, gaussian, _DEVIATIONS[0], min(_DEVIATIONS[1], largest / 5), _DEVIATIONS[2]),
        _best_size(likelihood, lambda deviation: moffat_kernel(deviation**2, like), *_GLOWS),
    ]


def narrow_gaussian(gaussian: Tensor) -> Tensor:
    """Some softness is the scene's own, and too wide a Gaussian does more harm than one too narrow."""
    variance = float(covariance(gaussian)[0, 0])
    taps = gaussian ** (variance / max(variance - _OWN_SOFTNESS, variance / 2))
    return taps / taps.sum()


def streaks(likelihood: Likelihood, kernel: Tensor, largest: int) -> list[Tensor]:
    """The best straight motion near the cepstrum's echo, and near this kernel if it is at all like one."""
    down, across = likelihood.deepest_echo(largest)
    guesses = [(math.hypot(down, across), math.degrees(math.atan2(-down, across)))]
    (narrow, wide), axes = np.linalg.eigh(covariance(kernel).cpu().numpy())
    if wide > _ELONGATED * narrow:
        guesses.append((math.sqrt(12 * max(wide, 0)), math.degrees(math.atan2(-axes[0, 1], axes[1, 1]))))
    return [
        _best_streak(likelihood, *guess, largest, kernel) for guess in guesses if _SHORTEST_STREAK <= guess[0] < largest
    ]


def _best_streak(likelihood: Likelihood, length: float, angle: float, largest: int, like: Tensor) -> Tensor:
    def build(length: float, angle: float) -> Tensor:
        return pad_to_square(kernels.motion(min(length, largest - 2), angle).to(like))

    cost = cache(lambda *shape: likelihood.measure_cost(build(*shape)))

    def choose_length(options: Sequence[float]) -> float:
        return _choose(lambda each: cost(each, angle), options)

    length = choose_length([length * 1.05**step for step in range(-2, 3)])
    for pixels in (1, 0.5, 0.25):
        turn = math.degrees(pixels / length)
        angle = _choose(partial(cost, length), [angle, angle - turn, angle + turn])
        length = choose_length([length, length - pixels / 2, length + pixels / 2])
    return build(length, angle)

"""Training pairs with white noise of a known level, and what may be added to any pair: lamps and gaps."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from torch import Tensor

from ..._physics.models import blur
from .sensors import log_uniform


class Pair(NamedTuple):
    clean: Tensor
    degraded: Tensor
    sigma: float


def add_lamps(random: Generator, scene: Tensor, brightest: float) -> Tensor:
    """A few points and small discs, up to `brightest` times white."""
    rows, columns, scene = *np.indices(scene.shape[1:]), scene.clone()
    for _ in range(random.integers(1, 2 + scene[0].numel() // 3000)):
        distance = np.hypot(rows - random.integers(len(rows)), columns - random.integers(len(rows)))
        lamp = np.exp(-((distance / log_uniform(random, 0.6, 3)) ** random.choice([2, 2, 8])))
        colour = log_uniform(random, 1.5, brightest) * random.uniform(0.5, 1, (len(scene), 1, 1))
        scene += torch.from_numpy(colour * lamp).float()
    return scene


def blur_scene(scene: Tensor, kernel: Tensor | None) -> Tensor:
    return scene if kernel is None else blur(scene[None], kernel, "circular")[0]


def _noise_level(random: Generator, has_blur: bool) -> float:
    if random.random() < 0.3:
        return log_uniform(random, 0.0015, 0.25)
    return log_uniform(random, 0.005, 0.05) if has_blur else random.uniform(0.035, 0.21)


def with_known_noise(random: Generator, scene: Tensor, kernel: Tensor | None) -> Pair:
    """White Gaussian noise whose σ is given, sometimes clipped and rounded to 8 bits."""
    sigma, sharp = _noise_level(random, kernel is not None), blur_scene(scene, kernel)
    image = sharp + sigma * torch.from_numpy(random.standard_normal(scene.shape, dtype=np.float32))
    if random.random() < 0.08 and scene.max() <= 1:
        image, sigma = (image.clamp(0, 1) * 255).round() / 255, math.hypot(sigma, 1 / 255 / 12**0.5)
    return Pair(scene, image, sigma)


def random_mask(random: Generator, size: int) -> Tensor:
    """(1, size, size), and zero at scattered pixels, in blots, along lines or in a margin."""
    draw, lost = random.random(), np.zeros((size, size), bool)
    if draw < 0.65:
        lost = random.random(lost.shape) < (random.uniform(0.2, 0.8) if draw < 0.5 else log_uniform(random, 0.001, 0.2))
    elif draw < 0.84:
        field = gaussian_filter(random.normal(size=lost.shape), log_uniform(random, 1, 8))
        lost = field > np.quantile(field, 1 - log_uniform(random, 0.005, 0.15))
    elif draw < 0.92:
        lost[random.integers(size, size=random.integers(1, 5))] = True
    else:
        rows, columns = np.indices(lost.shape)
        lost = rows < random.uniform(2, size / 4) + random.normal(0, 0.1) * (columns - size / 2)
    return torch.from_numpy(~np.rot90(lost, int(random.integers(4)))[None]).float()

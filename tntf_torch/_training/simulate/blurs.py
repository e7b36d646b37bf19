"""Random kernels, and the errors that measuring leaves in them."""

import math
from functools import partial

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from torch import Tensor

from ..._physics import kernels
from ..._physics.kernels.interpolation import cubic_weights
from ..._physics.linear_operator import LinearOperator
from ..._tensors.constants import move_setting
from .sensors import log_uniform


def _shake(random: Generator, reach: float) -> Tensor:
    """A hand's path: a smooth random velocity, traced and softened by the lens."""
    velocity = gaussian_filter(random.normal(size=(200, 2)), (random.uniform(4, 30), 0))
    path = velocity.cumsum(0)
    path -= path.mean(0)
    kernel = kernels.trace(path * random.uniform(0.25, 1) * (reach - 1) / np.abs(path).max()).numpy()
    return torch.from_numpy(gaussian_filter(np.pad(kernel, 1), random.uniform(0.1, 0.7), mode="constant"))


def _gaussian(random: Generator, reach: int) -> Tensor:
    wide = log_uniform(random, 0.45, reach / 3.5)
    narrow = wide if random.random() < 0.7 else wide * random.uniform(0.4, 1)
    offsets, angle = np.arange(-(extent := math.ceil(3.5 * wide)), extent + 1), random.uniform(0, math.pi)
    along = math.cos(angle) * offsets + math.sin(angle) * offsets[:, None]
    across = math.cos(angle) * offsets[:, None] - math.sin(angle) * offsets
    return torch.from_numpy(np.exp(-0.5 * ((along / wide) ** 2 + (across / narrow) ** 2)))


def random_kernel(random: Generator, reach: int) -> Tensor:
    """A kernel of sum 1 that extends at most `reach` pixels from its centre."""
    draw = random.random()
    if draw < 0.4:
        kernel = _shake(random, reach)
    elif draw < 0.65:
        kernel = _gaussian(random, reach)
    elif draw < 0.82:
        kernel = kernels.box(round(log_uniform(random, 2.4, 0.8 * reach)))
    elif draw < 0.93:
        kernel = kernels.disk(log_uniform(random, 1, 0.55 * reach))
    else:
        kernel = kernels.motion(random.uniform(3, 1.8 * reach), random.choice([0, 90, *random.uniform(0, 180, 4)]))
    return (kernel / kernel.sum()).float()


def perturb_kernel(random: Generator, kernel: Tensor) -> Tensor:
    """The kernel a little softer or sharper, uneven along its path, and without its faintest taps."""
    taps, error = np.pad(kernel.numpy(), 1), log_uniform(random, 0.03, 0.3)
    taps = taps + error * random.uniform(-2, 2) * (gaussian_filter(taps, 0.8, mode="constant") - taps)
    unevenness = gaussian_filter(random.normal(size=taps.shape), random.uniform(0.5, 2.5))
    taps = taps * np.exp(error * random.random() * unevenness / unevenness.std())
    taps = (taps - 0.1 * error * random.random() * taps.max()).clip(0)
    return torch.from_numpy(taps / taps.sum()).float()


def _bicubic(factor: int) -> Tensor:
    """Keys's cubic, with which most programs shrink a picture."""
    count = 4 * factor - factor % 2
    taps = cubic_weights((torch.arange(count) - (count - 1) / 2).abs() / factor) / factor
    return torch.outer(taps, taps)


def random_downsampling(random: Generator, factor: int, boundary: str) -> LinearOperator:
    draw = random.random()
    if draw < 0.66:
        kernel = None
    elif draw < 0.84:
        kernel = kernels.gaussian(factor * random.uniform(0.25, 0.8))
    elif draw < 0.95:
        kernel = _bicubic(factor)
    else:
        kernel = random_kernel(random, 4 * factor)
    return LinearOperator.downsampling(factor, kernel, boundary)


def _filter(transfer: Tensor, x: Tensor) -> Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(x) * move_setting(transfer, x), s=x.shape[-2:])


def random_projection(random: Generator, size: int) -> LinearOperator:
    """Measures some frequencies only: whole lines of them as in MRI, spokes as in tomography, or scattered ones."""
    down, across = np.fft.fftfreq(size)[:, None], np.fft.rfftfreq(size)
    radius, share, draw = np.hypot(down, across), log_uniform(random, 0.12, 0.5), random.random()
    if draw < 0.45:
        gains = (random.random(len(across)) < 0.7 * share) | (across <= 0.16 * share) | (radius < 0)
    elif draw < 0.8:
        spacing = math.pi / round(share * size)
        off_spoke = (np.arctan2(down, across) + random.uniform(0, spacing)) % spacing - spacing / 2
        gains = (abs(off_spoke) * radius < 0.5 / size) * (1 + size * radius) ** -random.choice([0, 0.5])
    else:
        gains = random.random(radius.shape) < share * 0.3 / (radius + 0.02)
    filtered = partial(_filter, torch.from_numpy(gains.astype(np.float32)))
    return LinearOperator(filtered, filtered)

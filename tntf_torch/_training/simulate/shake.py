"""Simulated blurred photographs, on which the kernel search is fitted."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage, signal
from torch import Tensor

from ..._estimation.kernel.pyramid import Level
from ..._estimation.kernel.windows import pad_to_square, stack_kernels
from ..._physics import kernels
from .scenes import Scenes
from .sensors import jpeg, log_uniform


class Shot(NamedTuple):
    picture: Level
    scene: Tensor
    """(1, H, W)"""
    kernel: Tensor
    """Square, with an odd side."""


def _draw_path(random: Generator, extent: float) -> np.ndarray:
    """A hand that drifts, trembles, and sometimes lingers."""
    path = ndimage.gaussian_filter(random.normal(size=(300, 2)), (log_uniform(random, 5, 60), 0)).cumsum(0)
    if random.random() < 0.35:
        tremor = ndimage.gaussian_filter(random.normal(size=(300, 2)), (random.uniform(12, 35), 0))
        path = path / path.std() + random.uniform(0.3, 2) * tremor / tremor.std()
    if random.random() < 0.4:
        haste = ndimage.gaussian_filter(random.normal(size=400), random.uniform(10, 50))
        times = np.exp(random.uniform(0.3, 1.3) * haste / haste.std()).cumsum()
        path = np.stack([np.interp(299 * times / times[-1], np.arange(300), axis) for axis in path.T], 1)
    return (path - path.mean(0)) * max(extent - 2, 1) / np.ptp(path, axis=0).max()


def _soften(kernel: Tensor, softness: float) -> Tensor:
    padded = np.pad(pad_to_square(kernel).numpy(), round(2.5 * softness))
    soft = ndimage.gaussian_filter(padded, softness, mode="constant")
    return torch.from_numpy(soft / soft.sum()).float()


def _draw_kernels(random: Generator, extent: float) -> list[Tensor]:
    """The blur at the two sides of the picture. A camera that also turns makes them differ."""
    draw, softness = random.random(), log_uniform(random, 0.25, 0.7 if random.random() < 0.7 else 1.6)
    if draw < 0.76:
        path = _draw_path(random, extent)
        twist = random.normal(0, 0.05, (2, 2)) * (random.random() < 0.2)
        return [_soften(kernels.trace(path + sign * path @ twist), softness) for sign in (-1, 1)]
    if draw < 0.83:
        shape = kernels.motion(extent, random.choice([0, 90, *random.uniform(0, 180, 6)]))
    elif draw < 0.89:
        shape = kernels.disk(random.uniform(1, min(extent / 2, 9)))
    elif draw < 0.95:
        shape, softness = kernels.box(1), random.uniform(0.7, min(extent / 5 + 0.7, 3.5))
    else:
        shape, softness = kernels.box(1), 0.1
    return [_soften(shape, softness)] * 2


def _blur_unevenly(light: np.ndarray, pair: list[Tensor]) -> np.ndarray:
    first = signal.fftconvolve(light, pair[0].numpy(), "same")
    if torch.equal(*pair):
        return first
    return first + np.linspace(0, 1, len(light)) * (signal.fftconvolve(light, pair[1].numpy(), "same") - first)


def simulate_shot(random: Generator, scenes: Scenes, side: int, extent: float) -> Shot:
    """A grey picture whose blur is about `extent` pixels across, with a camera's faults some of the time."""
    pair = _draw_kernels(random, extent)
    window = max(len(kernel) for kernel in pair)
    kernel = stack_kernels(pair).mean(0)
    scene = scenes.any_kind(random, side + window, 1).planes[0].float().numpy()
    gamma = 2.2 if random.random() < 0.3 else 1
    light = scene**gamma
    if gamma > 1 and random.random() < 0.35:
        light = light * np.where(scene >= np.quantile(scene, random.uniform(0.97, 0.999)), random.uniform(2, 10), 1)
    inner = np.s_[window // 2 : window // 2 + side, window // 2 : window // 2 + side]
    picture, scene = (each[inner].clip(0, 1) ** (1 / gamma) for each in (_blur_unevenly(light, pair), light))

    sigma, noise = log_uniform(random, 0.002, 0.025), random.standard_normal(picture.shape, np.float32)
    if random.random() < 0.2:
        noise = ndimage.gaussian_filter(noise, random.uniform(0.4, 0.9))
    picture = picture + sigma * noise / noise.std()
    if random.random() < 0.1:
        picture = picture + random.uniform(0, 0.8) * (picture - ndimage.gaussian_filter(picture, 1))
    if random.random() < 0.2:
        picture = jpeg(picture[None], int(random.integers(75, 97)), 0)[0]
    planes = torch.from_numpy(picture).float()[None]
    clipped = (planes > 0.99).float() * (light.max() > 1)
    level = Level(planes, torch.ones_like(planes), clipped, sigma * log_uniform(random, 0.75, 1.3))
    return Shot(level, torch.from_numpy(scene).float()[None], kernel)

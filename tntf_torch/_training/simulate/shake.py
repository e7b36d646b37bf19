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
from . import drawings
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


def draw_kernels(random: Generator, extent: float) -> list[Tensor]:
    """The blur at the two sides of the picture. A camera that also turns makes them differ."""
    draw, softness = random.random(), log_uniform(random, 0.25, 0.7 if random.random() < 0.7 else 1.6)
    if draw < 0.76:
        path = _draw_path(random, extent)
        twist = random.normal(0, log_uniform(random, 0.02, 0.09), (2, 2)) * (random.random() < 0.35)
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


def blur_unevenly(light: np.ndarray, pair: list[Tensor]) -> np.ndarray:
    first = signal.fftconvolve(light, pair[0].numpy(), "same")
    if torch.equal(*pair):
        return first
    return first + np.linspace(0, 1, len(light)) * (signal.fftconvolve(light, pair[1].numpy(), "same") - first)


def _draw_scene(random: Generator, scenes: Scenes, side: int) -> np.ndarray:
    """Dense texture and text are hard for the search, so they come more often than for the restoring network."""
    draw = random.random()
    if draw < 0.2:
        crops = [scenes.photograph(random, side, 1, random.choice([1, 1, 0.7])) for _ in range(4)]
        return max(crops, key=lambda crop: float(crop.diff().abs().mean()))[0].float().numpy()
    if draw < 0.24:
        return (drawings.page if draw < 0.225 else drawings.heap)(random, side)[0]
    return scenes.any_kind(random, side, 1).planes[0].float().numpy()


def draw_lamps(random: Generator, side: int, extent: float) -> np.ndarray:
    """Their streaks go from faint to far above white."""
    lamps, strength = np.zeros((side, side), np.float32), log_uniform(random, 0.2, 8) * extent
    for radius in (0.5, log_uniform(random, 0.8, 2), log_uniform(random, 2, 7)):
        count = random.poisson(log_uniform(random, 0.3, 12) * (side / 200) ** 2 / radius)
        points, disk = np.zeros_like(lamps), kernels.disk(radius).numpy()
        points[*random.integers(side, size=(2, count))] = strength * radius * random.lognormal(0, 1, count)
        lamps += signal.fftconvolve(points, disk, "same").clip(0)
    return lamps


def draw_light(random: Generator, scenes: Scenes, side: int, extent: float) -> tuple[np.ndarray, float]:
    """What reaches a camera by day or by night, with white at 1, and the power that undoes the camera's tone curve."""
    scene, is_night = _draw_scene(random, scenes, side), random.random() < 0.2
    gamma = 2.2 if random.random() < (0.85 if is_night else 0.35) else 1
    light = scene**gamma * (log_uniform(random, 0.2, 0.8) ** gamma if is_night else 1)
    if gamma > 1 and random.random() < (0.6 if is_night else 0.3):
        is_lit = scene >= np.quantile(scene, random.uniform(0.96, 0.999))
        light = light * np.where(is_lit, log_uniform(random, 2, 60 if is_night else 10), 1)
    return light + draw_lamps(random, side, extent) * (1 if gamma > 1 else 0.5) if is_night else light, gamma


def record_light(random: Generator, light: np.ndarray, gamma: float) -> Level:
    """With a camera's faults some of the time."""
    sigma, noise = log_uniform(random, 0.0015, 0.025), random.standard_normal(light.shape, np.float32)
    if random.random() < 0.25:
        noise = ndimage.gaussian_filter(noise, random.uniform(0.4, 0.9))
    picture = light.clip(0, 1) ** (1 / gamma) + sigma * noise / noise.std()
    if random.random() < 0.12:
        picture = picture + random.uniform(0, 0.8) * (picture - ndimage.gaussian_filter(picture, 1))
    picture = np.where(light > 1, 1, picture)
    is_compressed = random.random() < 0.25
    if is_compressed:
        picture = jpeg(picture[None], int(random.integers(70, 97)), 0)[0]
    planes = torch.from_numpy(picture).float()[None]
    clipped = (planes > 0.99).float() * (light.max() > 1)
    # Compression hides much of the noise from its estimate.
    return Level(
        planes, torch.ones_like(planes), clipped, sigma * log_uniform(random, 0.4 if is_compressed else 0.75, 1.3)
    )


def simulate_shot(random: Generator, scenes: Scenes, side: int, extent: float) -> Shot:
    """A grey picture whose blur is about `extent` pixels across."""
    pair = draw_kernels(random, extent)
    window = max(len(kernel) for kernel in pair)
    light, gamma = draw_light(random, scenes, side + window, extent)
    inner = np.s_[window // 2 : window // 2 + side, window // 2 : window // 2 + side]
    scene = torch.from_numpy(light[inner].clip(0, 1) ** (1 / gamma)).float()[None]
    return Shot(record_light(random, blur_unevenly(light, pair)[inner], gamma), scene, stack_kernels(pair).mean(0))

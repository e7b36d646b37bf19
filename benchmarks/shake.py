"""Simulated camera shake on the pictures that the recipes hold out, and a score that allows for any shift."""

from collections.abc import Iterator
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from scipy import ndimage, signal
from torch import Tensor

from tntf_torch import KernelField, blur
from tntf_torch._physics import kernels
from tntf_torch._training.loader import list_pictures, split_pictures
from tntf_torch._training.simulate.shake import draw_lamps

from common import read

KINDS = {"dense texture": (20, 256), "a turning camera": (8, 512), "60 to 130 pixels": (8, 640), "night": (12, 320)}
"""The number of pictures of each kind, and their side."""


class Shot(NamedTuple):
    picture: np.ndarray
    scene: np.ndarray
    kernel: Any
    gamma: float


def draw_path(random: Generator, size: float) -> np.ndarray:
    """Smooth, and `size` pixels across."""
    path = ndimage.gaussian_filter(random.normal(size=(300, 2)), (random.uniform(8, 40), 0)).cumsum(0)
    return (path - path.mean(0)) * (size - 3) / np.ptp(path, axis=0).max()


def trace_softly(path: np.ndarray) -> Tensor:
    return torch.from_numpy(ndimage.gaussian_filter(np.pad(kernels.trace(path).numpy(), 1), 0.4)).float()


def draw_turning_field(random: Generator, size: float, side: int) -> KernelField:
    """The turn moves a corner by about half as much as the shift does."""
    path, turn, places = draw_path(random, size), draw_path(random, size / 2)[:, :1], np.linspace(-1, 1, side)
    each = [trace_softly(path + turn * [across, -down] * 0.7) for down, across in product(places, places)]
    taps = kernels.stack_centred(each)[:, 0].unflatten(0, (side, side))
    return KernelField(taps / taps.sum((2, 3), keepdim=True))


@cache
def read_held_out(data: Path) -> list[Tensor]:
    files = [file for folder in sorted(data.glob("train-*")) for file in list_pictures(folder)]
    return [read(file) for file in split_pictures(files)[1] if file.parent.name != "train-microscopy"]


def cut_busiest(picture: Tensor, side: int) -> tuple[float, Tensor]:
    """The mean step between the pixels of the crop that has the greatest, and that crop."""
    steps = F.avg_pool2d(F.avg_pool2d(F.pad(picture.diff().abs(), (0, 1)), 8), side // 8, 1)[0]
    top, left = (8 * each for each in divmod(int(steps.argmax()), steps.shape[1]))
    return float(steps.max()), picture[None, :, top : top + side, left : left + side]


def simulate(data: Path, kind: str) -> Iterator[Shot]:
    """What lies beyond each frame is real where the picture has room for that, and otherwise its mirror image."""
    (count, side), random, rim = KINDS[kind], np.random.default_rng(list(KINDS).index(kind)), 16
    crops = [cut_busiest(each, side + 2 * rim) for each in read_held_out(data) if min(each.shape[1:]) >= side + 2 * rim]
    crops.sort(key=lambda crop: -crop[0] if kind == "dense texture" else 0)
    for index in range(count):
        scene = crops[index % len(crops)][1]
        size = random.uniform(60, 130) if kind == "60 to 130 pixels" else random.uniform(15, 41)
        gamma, sigma = (1, 0.01) if kind == "dense texture" else (2.2 if kind == "night" or index % 2 else 1, 0.005)
        kernel: Any = trace_softly(draw_path(random, size))
        kernel = draw_turning_field(random, 0.7 * size, 9) if kind == "a turning camera" else kernel / kernel.sum()
        light = scene**gamma
        if kind == "night":
            light = 0.25 * light + torch.from_numpy(draw_lamps(random, scene.shape[2], size))
        picture = blur(light, kernel).relu() ** (1 / gamma) + torch.from_numpy(random.normal(0, sigma, scene.shape))
        inner = (each[0, 0, rim:-rim, rim:-rim].float().clamp(0, 1).numpy() for each in (picture, light ** (1 / gamma)))
        yield Shot(*inner, kernel, gamma)


def score_after_shift(picture: np.ndarray, truth: np.ndarray, rim: int) -> float:
    """PSNR for values from 0 to 1. The shift is found by correlation, and then in quarters of a pixel."""
    picture, truth = (np.atleast_3d(each.clip(0, 1)).astype(np.float32) for each in (picture, truth))
    inner, grey = truth[rim:-rim, rim:-rim], picture.mean(2)
    window = inner.mean(2)[::-1, ::-1]
    errors = signal.fftconvolve(grey**2, np.ones_like(window), "valid") - 2 * signal.fftconvolve(grey, window, "valid")
    best = np.array(np.unravel_index(errors.argmin(), errors.shape)).clip(1, 2 * rim - 1)

    def take(x: np.ndarray, axis: int, start: float) -> np.ndarray:
        first, second = (x.take(range(n, n + inner.shape[axis]), axis) for n in (int(start), int(start) + 1))
        return first + (start % 1) * (second - first)

    quarters = np.arange(-3, 4) / 4
    rows = (take(picture, 0, best[0] + down) for down in quarters)
    least = min(np.square(take(each, 1, best[1] + across) - inner).mean() for each in rows for across in quarters)
    return float(-10 * np.log10(least + 1e-12))

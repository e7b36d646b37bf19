"""Simulated pictures whose noise `restore` has measured, errors and all."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from ..._physics.smoothing import gaussian_smooth
from ..._pipeline.verify.result_check import from_cells, to_cells
from ..examples import Example, prepare_examples
from . import sensors
from .blurs import perturb_kernel, random_kernel
from .degradations import count_photons, degrade_at_random
from .pairs import add_lamps, blur_scene
from .patterns import add_stripes
from .scenes import Scenes
from .sensors import log_uniform

_CAMERAS = sensors.camera, partial(sensors.camera, high_iso=True)
# Each source's share of the pictures without a blur, and of those with one, for 1 and for 3 channels.
_SOURCES: dict[str, dict[int, tuple[float, float]]] = {
    "any": {1: (0.44, 0.3), 3: (0.41, 0.3)},
    "camera": {1: (0.04, 0.05), 3: (0.3, 0.18)},
    "microscope": {1: (0.2, 0.12), 3: (0, 0)},
    "linear light": {1: (0.03, 0.15), 3: (0.02, 0.1)},
    "compressed": {1: (0.24, 0.02), 3: (0.22, 0.05)},
    "pixel art": {1: (0.05, 0), 3: (0.05, 0)},
    "well lit": {1: (0, 0.26), 3: (0, 0.2)},
    "lamps": {1: (0, 0.1), 3: (0, 0.17)},
}
_REACH, _MISMEASURED_SHARE, _DISCOUNTED_SHARE, _STRIPED_SHARE = 14, 0.6, 0.25, 0.15


class _Picture(NamedTuple):
    clean: np.ndarray
    degraded: np.ndarray


def _photograph(
    random: Generator, scenes: Scenes, source: str, size: int, channels: int, kernel: Tensor | None
) -> _Picture:
    sensor: Callable[[Generator, np.ndarray], sensors.Capture]
    sensor, margin = sensors.well_lit, 0 if kernel is None else max(kernel.shape) // 2
    if source == "microscope":
        sensor, scene = partial(sensors.microscope, is_metered=False), scenes.micrograph(random, size + 2 * margin)
    elif source == "linear light":
        sensor, scene = count_photons, scenes.photograph(random, size + 2 * margin, channels) ** random.uniform(1, 3)
    elif source == "pixel art":
        sensor, scene = partial(sensors.white_noise, most=0.05), scenes.pixel_art(random, size + 2 * margin, channels)
    elif source == "camera":
        # A large sensor's picture is soft at full size.
        zoom = log_uniform(random, 1, 2.6) if random.random() < 0.7 else None
        sensor, scene = (
            _CAMERAS[random.integers(2)],
            scenes.photograph(random, size + 2 * margin, channels, zoom).expand(3, -1, -1),
        )
    else:
        scene = scenes.any_kind(random, size + 2 * margin, channels).planes
        sensor = sensors.plain_jpeg if source == "compressed" else sensor
    if source in ("well lit", "camera") and random.random() < _STRIPED_SHARE:
        scene = torch.from_numpy(add_stripes(random, scene.numpy()))
    scene = add_lamps(random, scene * random.uniform(0.2, 1), brightest=200) if source == "lamps" else scene
    inner = np.s_[:, margin : margin + size, margin : margin + size]
    twin = deepcopy(random)  # So that the sharp scene meets the same sensor.
    capture = sensor(random, blur_scene(scene, kernel)[inner].clamp(0, 1).numpy())
    sharp = scene[inner].numpy()
    truth = capture.truth() if kernel is None else sensor(twin, sharp.clip(0, 1)).truth()
    # No one can tell how bright a light was that the sensor clipped.
    pair = np.where(sharp > 1, np.nan, truth), capture.picture.clip(None, 1 if source == "lamps" else np.inf)
    return _Picture._make(each if len(each) == channels else each.mean(0, keepdims=True) for each in pair)


def _discount(random: Generator, example: Example) -> Example:
    """As for a second solve: some busy cells have far less weight, and perhaps were never blurred."""
    degraded, clean = example.degraded[None], example.clean.where(example.clean.isfinite(), example.degraded)[None]
    misfit = gaussian_smooth(to_cells((degraded - clean).square().mean(1, keepdim=True)), 0.5)
    misfit *= torch.from_numpy(random.lognormal(0, 0.5, misfit.shape)).float()
    excess = (misfit / (misfit.quantile(1 - log_uniform(random, 0.005, 0.15)) + 1e-12) - 1).clamp(0, 4)
    factor = gaussian_smooth(from_cells(1 + log_uniform(random, 5, 200) * excess, degraded), 1.0)
    if random.random() < 0.4:
        degraded = degraded.where(from_cells(excess, degraded) < 1, clean)
    return example._replace(degraded=degraded[0], data_weights=example.data_weights / factor[0])


def simulate_example(random: Generator, scenes: Scenes, size: int, channels: int, has_blur: bool) -> Example:
    """With a blur, the layer is often told a kernel that is slightly wrong."""
    while True:
        source = random.choice(list(_SOURCES), p=[shares[channels][has_blur] for shares in _SOURCES.values()])
        kernel = told = random_kernel(random, _REACH) if has_blur else None
        if kernel is not None and random.random() < _MISMEASURED_SHARE:
            told = perturb_kernel(random, kernel)
        if source == "any" and scenes.pools[3]:
            taps = None if kernel is None else kernel.numpy()
            degraded, clean, *_ = degrade_at_random(random, scenes, size, channels, kernel=taps)
        else:
            clean, degraded = _photograph(random, scenes, source, size, channels, kernel)
        original, picture = (torch.from_numpy(np.asarray(each, np.float32)) for each in (clean, degraded))
        for example in prepare_examples(original, picture, None if told is None else told[None, None].double()):
            # `restore` takes some pictures apart, and deblurs far values by themselves.
            is_as_asked = example.kind == (channels, has_blur) and example.clean.shape[1:] == (size, size)
            if is_as_asked and not (has_blur and example.job.has_far_values):
                return _discount(random, example) if has_blur and random.random() < _DISCOUNTED_SHARE else example

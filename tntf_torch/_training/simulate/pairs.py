"""One training pair: a scene, and what a sensor makes of it."""

import math
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from torch import Tensor

from ..._estimation.noise.algebra import rescale_noise, white_noise_model
from ..._estimation.noise.model import NoiseModel
from ..._physics.models import Blur, Identity, blur
from ..._pipeline.analyse.noise import PictureContext
from ..._pipeline.analyse.planning import plan_jobs
from ..._pipeline.analyse.screening import Screening
from ..._pipeline.jobs import Findings
from ..._pipeline.settings import Settings
from . import sensors
from .sensors import Capture, log_uniform

Sensor = Callable[[Generator, np.ndarray], Capture]
high_iso_camera = partial(sensors.camera, high_iso=True)


class Pair(NamedTuple):
    clean: Tensor
    degraded: Tensor
    noise: NoiseModel
    """What the layer is told."""
    sigma: float
    """The root mean square of the true noise."""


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
    if random.random() < 0.08:
        image, sigma = (image.clamp(0, 1) * 255).round() / 255, math.hypot(sigma, 1 / 255 / 12**0.5)
    return Pair(scene, image, white_noise_model(sigma, luma_chroma=len(scene) == 3), sigma)


def with_measured_noise(
    random: Generator, scene: Tensor, sensor: Sensor, kernel: Tensor | None, told: Tensor | None, channels: int
) -> Pair:
    """The noise is what `restore` would find, errors and all, when it is given the kernel `told`."""
    twin = deepcopy(random)  # So that the sharp scene meets the same sensor.
    capture = sensor(random, blur_scene(scene, kernel).clamp(0, 1).numpy())
    noiseless = capture.truth()
    truth = noiseless if kernel is None else sensor(twin, scene.numpy()).truth()
    picture, noiseless, truth = (
        np.asarray(each if len(each) == channels else each.mean(0, keepdims=True), np.float32)
        for each in (capture.picture, noiseless, truth)
    )
    model = Identity() if told is None else Blur(told[None, None].double())
    (job,) = plan_jobs(
        Screening.all_valid(torch.from_numpy(picture)[None]), [PictureContext(Findings(), 1, model)], Settings()
    )
    noise = rescale_noise(job.noise, job.scale.zero, 1 / job.scale.unit)
    return Pair(torch.from_numpy(truth), torch.from_numpy(picture), noise, float(np.std(picture - noiseless)))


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

"""Examples for the noise network: the features of a simulated picture's blocks, and its true noise."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage, signal
from torch import Tensor

from ...._estimation.noise.blocks import NEGLIGIBLE, cell_energies, cut_blocks, describe_blocks
from ...._physics.colour import to_luma_chroma
from .. import drawings, sensors
from ..blurs import random_kernel
from ..scenes import Scenes
from ..sensors import log_uniform

BLOCKS = 144
# For grey and for colour: how many examples of each kind there are, relatively. The mixture has all the sensors below.
KINDS = {
    3: {"mixture": 1, "pages": 1 / 8, "high-iso": 1 / 3},
    1: {"mixture": 1.5, "pages": 1 / 6, "photographs": 1.25, "grainy": 1 / 3},
}
# These two kinds are of grey photographs, where noise is hardest to tell from detail.
PHOTOGRAPH_SENSORS = {
    "photographs": {"monochrome": 0.5, "white_noise": 0.15, "microscope": 0.1, "noiseless": 0.25},
    "grainy": {"grain": 0.8, "noiseless": 0.2},
}
SENSORS = {
    3: {"camera": 0.48, "white_noise": 0.15, "grain": 0.07, "microscope": 0.04, "noiseless": 0.26},
    1: {"camera": 0.12, "white_noise": 0.2, "grain": 0.03, "microscope": 0.35, "noiseless": 0.3},
}


class NoiseExample(NamedTuple):
    """Variances are in units of the blocks' reference."""

    features: Tensor
    shares: Tensor
    curve: Tensor
    spectrum: Tensor
    negligible: Tensor


def draw_photograph(random: Generator, scenes: Scenes, size: int, zoom: float) -> np.ndarray:
    """A `zoom` of 2 or 3 is as soft as a large sensor's picture at full size."""
    scene = scenes.photograph(random, size, 3, zoom).numpy()
    return ndimage.gaussian_filter(scene, random.uniform(0, 0.35) * zoom, axes=(1, 2)) if zoom > 1 else scene


def draw_grey_photograph(random: Generator, scenes: Scenes, size: int) -> np.ndarray:
    """As varied as a few photographs can be made, and often shrunk until there is detail everywhere."""
    scene = draw_photograph(random, scenes, size, log_uniform(random, 0.45, 1.25))
    scene = np.tensordot(random.dirichlet([2, 3, 1]), scene, 1)[None]
    if random.random() < 0.3:
        other = draw_photograph(random, scenes, size, log_uniform(random, 0.45, 1.25)).mean(0, keepdims=True)
        scene = np.where(ndimage.zoom(random.normal(size=(3, 3)), size / 3, order=1) > 0, scene, other)
    return 1 - scene if random.random() < 0.2 else scene


def blur_at_random(random: Generator, scene: np.ndarray) -> np.ndarray:
    kernel = random_kernel(random, 14).numpy()
    margins = [(0, 0)] + [((taps - 1) // 2, taps // 2) for taps in kernel.shape]
    return signal.fftconvolve(np.pad(scene, margins, "reflect"), kernel[None], "valid", (1, 2))


def _draw_scene(random: Generator, scenes: Scenes, sensor: str, planes: int, size: int) -> np.ndarray:
    draw = random.random()
    if planes == 1 and sensor in ("microscope", "white_noise") and draw < 0.08:
        return drawings.stars(random, size) * (1 if sensor == "microscope" else log_uniform(random, 1, 30))
    if planes == 1 and sensor == "microscope" and draw < 0.75:
        return scenes.micrograph(random, size).numpy()
    if planes == 1 and sensor == "camera" and draw < 0.35:  # A colour camera on a microscope.
        return (scenes.micrograph(random, size).numpy() + random.uniform(0, 0.3)).clip(0, 1) * random.uniform(
            0.1, 1, (3, 1, 1)
        )
    if draw > 0.94:
        scene = drawings.drawing(random, size)
    else:
        is_soft = random.random() < (0.7 if sensor == "camera" else 0.15)
        scene = draw_photograph(
            random, scenes, size, log_uniform(random, 1, 3) if is_soft else random.choice([1, 1, 0.7])
        )
    if sensor == "camera":
        return scene * (random.uniform(0.3, 1) if random.random() < 0.4 else 1)
    return scene.mean(0, keepdims=True) if planes == 1 else scene


def _capture(random: Generator, scenes: Scenes, sensor: str, planes: int, kind: str) -> np.ndarray:
    """A picture and a sample of its noise, as (2, planes, H, W)."""
    size = round(log_uniform(random, 80, 250 if sensor == "camera" or planes == 3 else 360))
    if kind == "high-iso":
        scene = draw_photograph(random, scenes, max(size, 160), log_uniform(random, 1, 2.5)) * random.uniform(0.6, 1)
        captured = sensors.camera(random, scene, high_iso=True)
        return np.stack([captured.picture, captured.noise()])
    if kind == "pages":
        scene = drawings.page(random, size := max(round(0.7 * size), 72))
        scene = scene.mean(0, keepdims=True) if planes == 1 and sensor != "camera" else scene
    elif kind in PHOTOGRAPH_SENSORS:
        scene = draw_grey_photograph(random, scenes, min(size, 256))
        size = scene.shape[-1]
    else:
        scene = _draw_scene(random, scenes, sensor, planes, size)
    if random.random() < (0.4 if sensor == "white_noise" else 0.15):
        scene = blur_at_random(random, scene)
    captured = getattr(sensors, sensor)(random, scene.astype(np.float32))
    both = np.stack([captured.picture, captured.noise()])
    if both.shape[1] > planes:
        both = both[:, [random.integers(3)]] if random.random() < 0.4 else both.mean(1, keepdims=True)
    if random.random() < 0.05:  # A label or a frame, added after the exposure.
        rows = int(random.integers(size // 3))
        both[0, :, :rows], both[1, :, :rows] = random.choice([0, 1]), 0
    return both


def simulate_noise_example(random: Generator, scenes: Scenes, planes: int, kind: str) -> NoiseExample:
    shares = PHOTOGRAPH_SENSORS.get(kind, SENSORS[planes])
    sensor = str(random.choice(list(shares), p=list(shares.values())))
    sensor = "noiseless" if kind == "pages" and random.random() < 0.6 else sensor
    both = cut_blocks(torch.from_numpy(_capture(random, scenes, sensor, planes, kind)).float(), BLOCKS)
    picture, noise = to_luma_chroma(both.flatten(3)).unflatten(3, both.shape[3:]) if planes == 3 else both
    blocks = describe_blocks(picture[None])
    energies, levels = cell_energies(noise) / blocks.reference, blocks.shares[0]
    totals = energies.mean((2, 3)) + 1e-9
    curve = totals @ levels / (levels.sum(0) + 1e-9) / totals.mean(1, keepdim=True)
    negligible = (NEGLIGIBLE * blocks.contrast[0]) ** 2 / blocks.reference[0]
    return NoiseExample(blocks.features[0].half(), levels.half(), curve, energies.mean(1), negligible)

"""Degradations whose steps are composed at random: a scene, a source of noise, and what is done to it afterwards.

The families in `HELD_OUT` are never fitted on, so that results on them show how a fit does on the unforeseen.
"""

import io
from collections.abc import Callable
from copy import deepcopy
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from scipy import ndimage

from ..._physics.colour import to_luma_chroma, to_rgb
from . import drawings, sensors
from .examples.noise import blur_at_random, draw_grey_photograph, draw_photograph
from .patterns import draw_pattern, draw_terrain
from .scenes import Scenes
from .sensors import Capture, log_uniform

Step = Callable[[np.ndarray], np.ndarray]


class Degraded(NamedTuple):
    """The arrays are (C, H, W)."""

    picture: np.ndarray
    truth: np.ndarray
    again: np.ndarray
    """Another exposure, whose difference from the first is a sample of the random noise."""
    families: tuple[str, ...]


def _draw_smooth_field(random: Generator, size: int, cells: int) -> np.ndarray:
    """On [0, 1]."""
    field = ndimage.zoom(random.normal(size=(cells, cells)), size / cells, order=3, mode="nearest")
    return ((field - field.min()) / np.ptp(field)).astype(np.float32)


def draw_galaxy(random: Generator, size: int) -> np.ndarray:
    """A disc with clumps of every size, whose peak is 1."""
    frequencies = np.hypot(np.fft.fftfreq(size)[:, None], np.fft.rfftfreq(size)) + 2 / size
    spectrum = np.fft.rfft2(random.normal(size=(size, size))) * frequencies ** -random.uniform(1.2, 1.8)
    clumps = np.fft.irfft2(spectrum, (size, size))
    offsets = np.indices((size, size)) / size - random.uniform(0.3, 0.7, (2, 1, 1))
    radius = np.hypot(*offsets / log_uniform(random, 0.05, 0.3) / random.uniform(0.5, 1, (2, 1, 1)))
    galaxy = np.exp(random.uniform(0.2, 0.7) * clumps / clumps.std() - radius ** random.uniform(0.5, 1))
    return galaxy / galaxy.max()


def _draw_sky(random: Generator, size: int) -> np.ndarray:
    """From a few stars to a field that is all stars, over clouds. The brightest may be far above 1."""
    count, sky = round(log_uniform(random, 1, size**2 / 4)), np.zeros((size, size), np.float32)
    np.add.at(sky, tuple(random.integers(size, size=(2, count))), random.random(count) ** -random.uniform(0.5, 1.5))
    width = log_uniform(random, 0.6, 2.2)
    sky = ndimage.gaussian_filter(sky, width) + random.uniform(0, 0.3) * ndimage.gaussian_filter(sky, 2.5 * width)
    clouds = sum(_draw_smooth_field(random, size, cells) ** 3 / cells**0.7 for cells in (3, 8, 24))
    if random.random() < 0.3:
        clouds = 3 * ndimage.gaussian_filter(draw_galaxy(random, size), width)
    usual_star = max(np.quantile(sky, 0.995), sky.max() * 1e-4)
    return (sky / usual_star * log_uniform(random, 0.2, 3) + log_uniform(random, 0.01, 1.5) * clouds)[None]


def _draw_texture(random: Generator, scenes: Scenes, size: int) -> np.ndarray:
    """With no plain part to show the noise: a heap of things, or the busiest of a few photographs."""
    if random.random() < 0.4:
        return drawings.heap(random, size)

    def measure_least_contrast(scene: np.ndarray) -> float:
        steps = np.abs(np.diff(scene[1], 2))[::4]
        return float(np.quantile(ndimage.uniform_filter(steps, (4, 16)), 0.1) / (scene.std() + 0.01))

    crops = [draw_photograph(random, scenes, size, log_uniform(random, 0.35, 1)) for _ in range(6)]
    scene = max(crops, key=measure_least_contrast)
    if random.random() < 0.4:
        return scene
    # The same contrast all over.
    width = random.uniform(4, 12)
    detail = scene - ndimage.gaussian_filter(scene, width, axes=(1, 2))
    power = ndimage.gaussian_filter(np.square(detail).mean(0), width)
    detail = detail / np.sqrt(power + power.mean() / 20 + 1e-6)
    return scene.mean((1, 2), keepdims=True) + log_uniform(random, 0.04, 0.2) * detail


def _add_lattice(random: Generator, scene: np.ndarray) -> np.ndarray:
    """A regular pattern all over, as of cloth, a screen or a crystal."""
    phases = np.tensordot(random.uniform(-3, 3, (random.integers(1, 4), 2)), np.indices(scene.shape[1:]), 1)
    return scene + log_uniform(random, 0.01, 0.15) * np.sin(phases).sum(0)


def _draw_scene(random: Generator, scenes: Scenes, size: int, planes: int, kind: str) -> np.ndarray:
    if kind in ("sky", "micrograph"):
        scene = _draw_sky(random, size) if kind == "sky" else scenes.micrograph(random, size).numpy()
        return scene * random.uniform(0.5, 1, (planes, 1, 1))
    if kind == "drawing":
        scene = (drawings.drawing, drawings.page, drawings.shapes)[random.integers(3)](random, size)
    elif kind == "pattern":
        scene = draw_pattern(random, size, draw_photograph(random, scenes, size, 1))
    elif kind == "terrain":
        scene = draw_terrain(random, size)
        scene = blur_at_random(random, scene) if random.random() < 0.3 else scene
    elif kind == "plain":
        scene = draw_photograph(random, scenes, size, log_uniform(random, 1, 8))
        scene = scene + (scene.mean((1, 2), keepdims=True) - scene) * (1 - log_uniform(random, 0.003, 0.3))
    elif kind == "texture":
        step = 2 if random.random() < 0.25 else 1  # Aliased, as below.
        scene = _draw_texture(random, scenes, step * size)[:, ::step, ::step]
    elif random.random() < 0.1:  # Aliased, as a plane of a mosaic is.
        scene = draw_photograph(random, scenes, 2 * size, log_uniform(random, 0.7, 1.5))[:, ::2, ::2]
    elif planes == 1 and random.random() < 0.5:
        scene = draw_grey_photograph(random, scenes, size)
    else:
        scene = draw_photograph(
            random, scenes, size, random.choice([1, log_uniform(random, 0.35, 1), log_uniform(random, 0.7, 3)])
        )
    scene = _add_lattice(random, scene) if random.random() < 0.04 else scene
    return scene if planes == 3 else scene.mean(0, keepdims=True)


def _add_noise(random: Generator, scene: np.ndarray, draw: Callable[[tuple[int, ...]], np.ndarray]) -> Capture:
    sigma = log_uniform(random, 0.004, 0.25)
    return sensors.capture(lambda: scene + sigma * draw(scene.shape), lambda: scene)


def _white(random: Generator, scene: np.ndarray) -> Capture:
    return _add_noise(random, scene, random.standard_normal)


def _heavy_tails(random: Generator, scene: np.ndarray) -> Capture:
    freedom = random.uniform(3, 8)
    return _add_noise(random, scene, lambda shape: random.standard_t(freedom, shape))


def _shared_noise(random: Generator, scene: np.ndarray) -> Capture:
    """The channels have much the same noise, which may follow the brightness, as in a render."""
    own = log_uniform(random, 0.01, 1) * (random.random() < 0.7)
    level = (2 * scene.clip(0) + 0.02) ** random.choice([0, 0.5, 1])
    return _add_noise(
        random, scene, lambda shape: level * (random.standard_normal(shape[1:]) + own * random.standard_normal(shape))
    )


def _draw_amplitude(random: Generator, size: int) -> np.ndarray:
    """Over the frequencies of `rfft2`: a low-pass of any width and steepness, with bumps, on a white floor."""
    down, across = abs(np.fft.fftfreq(size))[:, None], np.fft.rfftfreq(size)
    norm = log_uniform(random, 1, 4)
    radius = (down**norm + across**norm) ** (1 / norm)
    low_pass = (1 + (radius / log_uniform(random, 0.1, 0.7)) ** random.uniform(2, 10)) ** -0.5
    bumps = random.normal(0, random.uniform(0, 0.3), (4, 4))
    bumps = ndimage.map_coordinates(bumps + bumps.T, 6 * np.stack(np.broadcast_arrays(down, across)), order=1)
    return (low_pass + log_uniform(random, 0.01, 0.4)) * np.exp(bumps)


def _any_spectrum(random: Generator, scene: np.ndarray) -> Capture:
    """Luma and chroma each have a spectrum of their own, so that no shape can be taken for granted."""
    size, planes = scene.shape[-1], len(scene)
    amplitudes = np.stack([_draw_amplitude(random, size) * log_uniform(random, 0.5, 1.5) for _ in range(planes)])
    mixing = to_rgb(torch.eye(3)[..., None, None])[..., 0, 0].T.numpy() if planes == 3 else np.eye(1)
    mixing = mixing + random.normal(0, random.uniform(0, 0.25), mixing.shape)
    # Dim and plain scenes too, where the noise is all that there is to see.
    scene = scene * log_uniform(random, 0.1, 1.5) + random.uniform(0, 0.4) * random.random((planes, 1, 1)) ** 3
    level, is_clipped = (2 * scene + 0.1) ** random.uniform(-0.5, 0.5), random.random() < 0.6
    level = level * log_uniform(random, 0.01, 0.25)

    def expose() -> np.ndarray:
        noise = np.fft.irfft2(np.fft.rfft2(random.standard_normal(scene.shape)) * amplitudes, scene.shape[1:])
        picture = scene + level * np.tensordot(mixing, noise, 1)
        return picture.clip(0, 1) if is_clipped else picture

    return sensors.capture(expose, lambda: scene.clip(0, 1) if is_clipped else scene)


def count_photons(random: Generator, scene: np.ndarray) -> Capture:
    photons, read = log_uniform(random, 0.1, 5000), log_uniform(random, 0.1, 10) * (random.random() < 0.6)
    light, read = photons * (scene.clip(0) + log_uniform(random, 0.002, 1)), read * min(1, photons / 30)
    white = max(photons, 12)  # No sensor clips at a count or two.
    return sensors.capture(
        lambda: (random.poisson(light) + read * random.standard_normal(light.shape)) / white, lambda: light / white
    )


def _speckle(random: Generator, scene: np.ndarray) -> Capture:
    looks, light = log_uniform(random, 1, 400), (scene.clip(0) + 0.05) ** random.uniform(1, 2.5)
    return sensors.capture(lambda: light * random.gamma(looks, 1 / looks, light.shape), lambda: light)


def _noiseless(random: Generator, scene: np.ndarray) -> Capture:
    return sensors.capture(lambda: scene, lambda: scene)


def _light_a_window(random: Generator, scene: np.ndarray) -> np.ndarray:
    """A part of it is up to thousands of times as bright as the rest."""
    field = _draw_smooth_field(random, scene.shape[-1], 3)
    is_lit = field > np.quantile(field, random.uniform(0.5, 0.97))
    return (scene + 0.02) * np.where(is_lit, np.float32(log_uniform(random, 5, 3000)), 1)


def _filter_noise(random: Generator, size: int, planes: int) -> Step:
    """Smooth gains at random for luma and for chroma, so that no sensor's noise can be learned by heart."""
    radius = np.hypot(np.fft.fftfreq(size)[:, None], np.fft.rfftfreq(size))
    luma, chroma = (random.normal(0, 0.3) + random.normal(0, 0.25, 4) for _ in range(2))
    logarithms = [each + random.normal(0, 0.06, 4) for each in (luma, chroma, chroma)[:planes]]
    gains = np.exp([np.interp(radius, (0.05, 0.2, 0.35, 0.55), each) for each in logarithms])

    def apply_gains(noise: np.ndarray) -> np.ndarray:
        own = torch.from_numpy(noise)[None]
        own = to_luma_chroma(own) if planes == 3 else own
        own = torch.from_numpy(np.fft.irfft2(np.fft.rfft2(own.numpy()) * gains, (size, size)))
        return (to_rgb(own) if planes == 3 else own)[0].numpy()

    return apply_gains


def _enlarge(random: Generator) -> Step:
    factor = 2 if random.random() < 0.6 else random.uniform(1.15, 3)
    resample = Image.Resampling[random.choice(["NEAREST", "BILINEAR", "BICUBIC", "LANCZOS"])]

    def enlarge(plane: np.ndarray) -> np.ndarray:
        box = (0, 0, plane.shape[1] / factor, plane.shape[0] / factor)
        return np.array(Image.fromarray(plane.astype(np.float32)).resize(plane.shape[::-1], resample, box))

    return lambda planes: np.stack([enlarge(plane) for plane in planes])


def _rotate(random: Generator) -> Step:
    angle, order = random.uniform(1, 45), int(random.choice([1, 3]))
    return lambda planes: ndimage.rotate(planes, angle, (1, 2), reshape=False, order=order, mode="mirror")


def _sharpen(random: Generator) -> Step:
    amount, width = random.uniform(0.5, 2.5), random.uniform(0.7, 2.5)
    return lambda planes: planes + amount * (planes - ndimage.gaussian_filter(planes, width, axes=(1, 2)))


def _smooth(random: Generator) -> Step:
    widths = log_uniform(random, 0.4, 1.4) * np.array([(1, 1), (1, 1), (0, 1), (1, 0)][random.integers(4)])
    return lambda planes: ndimage.gaussian_filter(planes, widths, axes=(1, 2))


def _jpeg(random: Generator) -> Step:
    quality, subsampling = int(100 - log_uniform(random, 3, 55)), int(random.choice([0, 2, 2]))
    return lambda planes: sensors.jpeg(planes, quality, subsampling)


def _webp(random: Generator) -> Step:
    quality = int(random.integers(60, 98))

    def compress(planes: np.ndarray) -> np.ndarray:
        pixels = np.moveaxis((planes.clip(0, 1) * 255).round().astype(np.uint8), 0, 2).squeeze()
        Image.fromarray(pixels).save(file := io.BytesIO(), "WEBP", quality=quality)
        return np.moveaxis(np.array(Image.open(file).convert("RGB")), 2, 0)[: len(planes)] / np.float32(255)

    return compress


SCENES = {"photograph": 0.68, "texture": 0.1, "sky": 0.2, "micrograph": 0.09, "drawing": 0.06, "high range": 0.03}
# Each with its relative chance. Those that make their own mosaic need three planes.
SOURCES: dict[str, tuple[Callable[[Generator, np.ndarray], Capture], float]] = {
    "white": (_white, 0.17),
    "any spectrum": (_any_spectrum, 0.2),
    "photons": (count_photons, 0.11),
    "speckle": (_speckle, 0.04),
    "shared": (_shared_noise, 0.05),
    "microscope": (sensors.microscope, 0.09),
    "monochrome": (sensors.monochrome, 0.03),
    "grain": (sensors.grain, 0.04),
    "camera": (sensors.camera, 0.16),
    "high ISO": (lambda random, scene: sensors.camera(random, scene, high_iso=True), 0.12),
    "phone": (sensors.phone, 0.18),
    "none": (_noiseless, 0.17),
    "heavy tails": (_heavy_tails, 0.08),
}
# These are linear in the scene's values, so a blur stays a blur.
_LINEAR = ("white", "photons", "shared", "grain", "heavy tails")
_CAMERAS = ("camera", "high ISO", "phone")
_FILTERED = (*_CAMERAS, "grain")
# Each with its chance, in the order in which they come.
RESAMPLINGS = {
    "enlarged": (_enlarge, 0.11),
    "smoothed": (_smooth, 0.05),
    "rotated": (_rotate, 0.12),
    "sharpened": (_sharpen, 0.12),
}
COMPRESSIONS = {"JPEG": (_jpeg, 0.2), "WebP": (_webp, 0.12)}
HELD_OUT = frozenset({"heavy tails", "rotated", "sharpened", "WebP"})


def _choose(random: Generator, chances: dict[str, float]) -> str:
    return str(random.choice(list(chances), p=np.array([*chances.values()]) / sum(chances.values())))


def degrade_at_random(
    random: Generator,
    scenes: Scenes,
    size: int,
    planes: int,
    left_out: frozenset[str] = HELD_OUT,
    kernel: np.ndarray | None = None,
    kinds: dict[str, float] = SCENES,
) -> Degraded:
    """With a `kernel`, the truth is the scene before that blur, and nothing is resampled."""
    kind = _choose(random, kinds)
    chances = {name: chance for name, (_, chance) in SOURCES.items() if name not in left_out}
    if kind in ("sky", "micrograph"):
        chances = {"photons": 3, "microscope": 1 if kind == "sky" else 4, "white": 1, "none": 0.2}
    elif kind == "high range":
        chances = {"photons": 2, "speckle": 1}
    elif planes == 1:
        chances |= {name: chances[name] / 4 for name in _CAMERAS}
    chances |= {"none": 3 * chances["none"]} if kind == "texture" else {}
    if kernel is not None:
        left_out = left_out.union(RESAMPLINGS)
        chances = {name: chance for name, chance in chances.items() if name in _LINEAR}
    source = _choose(random, chances)
    scene = _draw_scene(random, scenes, size, 3 if source in _CAMERAS else planes, kind)
    if kind != "sky" and random.random() < 0.17:
        scene = blur_at_random(random, scene)
    scene = scene.astype(np.float32) if kind == "sky" else scene.astype(np.float32).clip(0, 1)
    scene = _light_a_window(random, scene) if kind == "high range" else scene
    sharp, scene = scene, scene if kernel is None else ndimage.convolve(scene, kernel[None], mode="mirror").clip(0)
    sensor, twin = SOURCES[source][0], deepcopy(random)  # So that the sharp scene can meet the same sensor.
    capture, families = sensor(random, scene), [kind, source]
    truth, pair = capture.truth(), [capture.picture, capture.expose()]
    if source != "none" and source not in _CAMERAS and random.random() < 0.14:
        factor = log_uniform(random, 2, 8) ** -_draw_smooth_field(random, size, int(random.integers(2, 5)))
        pair = [truth + factor * (each - truth) for each in pair]
        families.append("by place")
    if source in _FILTERED and random.random() < 0.4:
        step = _filter_noise(random, size, len(truth))
        pair = [(truth + step(each - truth)).clip(0, 1) for each in pair]
        families.append("filtered")
    truth = truth if kernel is None else sensor(twin, sharp).truth()
    if len(truth) > planes:
        truth, *pair = (each.mean(0, keepdims=True) for each in (truth, *pair))
    for name, (make, chance) in (RESAMPLINGS | COMPRESSIONS).items():
        is_possible = name in RESAMPLINGS or (truth.max() <= 1 and source not in _CAMERAS)
        if name not in left_out and is_possible and random.random() < chance:
            step = make(random)
            pair, truth = [step(each) for each in pair], step(truth) if name in RESAMPLINGS else truth
            families.append(name)
    if truth.max() <= 1 and random.random() < 0.5:
        pair = [sensors.round_to_eight_bits(each) for each in pair]
    picture, again, truth = (each.astype(np.float32) for each in (*pair, truth))
    return Degraded(picture, truth, again, tuple(families))

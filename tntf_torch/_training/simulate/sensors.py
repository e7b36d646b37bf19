"""Simulated cameras and microscopes: what the learned layer and the noise estimate are trained on.

Each sensor is drawn at random. It takes a (C, H, W) scene on [0, 1] and returns a `Capture`.
"""

import io
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from scipy import ndimage

from ..._physics.tone import ToneCurve

_YCC = np.array([[0.299, 0.587, 0.114], [-0.169, -0.331, 0.5], [0.5, -0.419, -0.081]], np.float32)


class Capture(NamedTuple):
    picture: np.ndarray
    truth: Callable[[], np.ndarray]
    """Gives the same exposure without noise."""
    expose: Callable[[], np.ndarray]
    """Gives another picture of the same scene."""

    def noise(self) -> np.ndarray:
        """A sample of the picture's random noise, without the errors that every exposure shares."""
        return (self.picture - self.expose()) / np.float32(2**0.5)


def log_uniform(random: Generator, low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))


def _smooth(planes: np.ndarray, width: float | tuple[float, float]) -> np.ndarray:
    return ndimage.gaussian_filter(planes, width, axes=(-2, -1), truncate=3)


def _mix(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    return np.tensordot(matrix.astype(np.float32), planes, 1)


def _normal(random: Generator, like: np.ndarray) -> np.ndarray:
    return random.standard_normal(like.shape, np.float32)


def round_to_eight_bits(planes: np.ndarray) -> np.ndarray:
    return (planes.clip(0, 1) * 255).round() / 255


def jpeg(planes: np.ndarray, quality: int, subsampling: int) -> np.ndarray:
    pixels = np.moveaxis((planes.clip(0, 1) * 255).round().astype(np.uint8), 0, 2)
    Image.fromarray(pixels.squeeze()).save(file := io.BytesIO(), "JPEG", quality=quality, subsampling=subsampling)
    return np.moveaxis(np.atleast_3d(np.array(Image.open(file))), 2, 0) / np.float32(255)


def capture(expose: Callable[[], np.ndarray], truth: Callable[[], np.ndarray]) -> Capture:
    return Capture(expose(), truth, expose)


def _bayer(shape: tuple[int, ...]) -> np.ndarray:
    sites = np.zeros((3, *shape[-2:]), np.float32)
    sites[0, ::2, ::2] = sites[1, ::2, 1::2] = sites[1, 1::2, ::2] = sites[2, 1::2, 1::2] = 1
    return sites


def _tent(planes: np.ndarray) -> np.ndarray:
    return ndimage.correlate1d(
        ndimage.correlate1d(planes, [0.5, 1, 0.5], -1, mode="mirror"), [0.5, 1, 0.5], -2, mode="mirror"
    )


def _interpolate_along_edges(raw: np.ndarray) -> np.ndarray:
    """Green at the other sites, along the smoother axis, with the site's own curvature added."""
    guesses, roughness = [], []
    for axis in (0, 1):
        mean, step, bend = (
            ndimage.correlate1d(raw, taps, axis, mode="mirror")
            for taps in ([0.5, 0, 0.5], [1, 0, -1], [-1, 0, 2, 0, -1])
        )
        guesses.append(mean + bend / 4)
        roughness.append(abs(step) + abs(bend))
    return np.where(roughness[0] < roughness[1], *guesses)


def _demosaic(raw: np.ndarray, sites: np.ndarray, coupling: float, follows_edges: bool = False) -> np.ndarray:
    """Bilinear at a `coupling` of 0. At 1, red and blue take their detail from green, as in better cameras."""
    green = np.where(sites[1], raw, _interpolate_along_edges(raw) if follows_edges else _tent(raw * sites[1]) / 2)
    red, blue = _tent((raw - coupling * green) * sites[::2]) + coupling * green
    return np.stack([red, green, blue])


def _adaptive_reduction(random: Generator, shot: float) -> Callable[[np.ndarray], np.ndarray]:
    """Smooths luma and chroma where the picture is plain, and leaves the noise wherever there is detail."""
    strengths = np.array([random.uniform(0.3, 0.9), *[random.uniform(0.3, 0.95)] * 2], np.float32)[:, None, None]
    luma_width, chroma_width = random.uniform(1, 3), random.uniform(2, 6)
    plain = shot * log_uniform(random, 0.05, 1.5)

    def reduce(planes: np.ndarray) -> np.ndarray:
        activity = _smooth((_smooth(planes[0], 1.2) - _smooth(planes[0], 3)) ** 2, 2)
        smoothed = np.concatenate([_smooth(planes[:1], luma_width), _smooth(planes[1:], chroma_width)])
        return planes + strengths / (1 + activity / plain) * (smoothed - planes)

    return reduce


def camera(random: Generator, scene: np.ndarray, *, high_iso: bool = False) -> Capture:
    """Mosaic, shot and read noise, demosaicing, colour, tone curve, noise reduction, sharpening and JPEG."""
    balance = np.array([random.uniform(1.2, 2.6), 1, random.uniform(1.2, 2.6)], np.float32)[:, None, None]
    crosstalk = random.uniform(0, 0.45) * random.uniform(0.3, 1, (3, 3)) * [[0, 1, 0.3], [0.5, 0, 0.7], [0.2, 1, 0]]
    to_sensor = (np.eye(3) + crosstalk) / (1 + crosstalk.sum(1, keepdims=True))
    gamma, toe, contrast = random.uniform(1.8, 2.4), log_uniform(random, 0.002, 0.04), random.uniform(0, 0.6)
    black, white = toe ** (1 / gamma), (1 + toe) ** (1 / gamma)
    sites, coupling = _bayer(scene.shape), random.choice([0, 0.7, 1, 1])
    light = (_mix(to_sensor, (scene * (white - black) + black) ** gamma - toe) * sites / balance).sum(0).clip(0)
    shot = log_uniform(random, 8e-4 if high_iso else 8e-5, 2e-2)
    read = shot * log_uniform(random, 0.5, 8)
    luma_smoothing, luma_width = random.uniform(0.2, 1) * (random.random() < 0.8), log_uniform(random, 0.5, 2)
    faint, softness = shot * log_uniform(random, 1, 30), random.uniform(0.3, 0.9) * (random.random() < 0.4)
    chroma_width = log_uniform(random, 0.4, 5)
    sharpening, sharpening_width = random.uniform(0, 1.5) * (random.random() < 0.7), random.uniform(0.6, 1.8)
    quality, subsampling = int(100 - log_uniform(random, 1, 30)), int(random.integers(3))
    is_jpeg = random.random() < 0.65
    reduce = _adaptive_reduction(random, shot) if high_iso else None

    def develop(raw: np.ndarray) -> np.ndarray:
        linear = _mix(np.linalg.inv(to_sensor), _demosaic(raw * (sites * balance).sum(0), sites, coupling))
        toned = ((linear.clip(-0.9 * toe, 1) + toe) ** (1 / gamma) - black) / (white - black)
        planes = _mix(_YCC, toned + contrast * toned * (1 - toned) * (2 * toned - 1))
        planes = planes if reduce is None else reduce(planes)
        # Noise reduction smooths faint detail and spares edges.
        detail = planes[0] - _smooth(planes[0], luma_width)
        planes[0] -= luma_smoothing * detail / (1 + detail**2 / faint)
        planes[0] = _smooth(planes[0], softness)
        planes[0] += sharpening * (planes[0] - _smooth(planes[0], sharpening_width))
        planes[1:] = _smooth(planes[1:], chroma_width)
        return _mix(np.linalg.inv(_YCC), planes).clip(0, 1)

    def expose() -> np.ndarray:
        picture = develop(light + np.sqrt(shot * light + read**2) * _normal(random, light))
        return jpeg(picture, quality, subsampling) if is_jpeg else round_to_eight_bits(picture)

    return capture(expose, lambda: develop(light))


def phone(random: Generator, scene: np.ndarray) -> Capture:
    """A small sensor in dim light with no noise reduction. Values are clipped before and after demosaicing."""
    balance = np.array([random.uniform(1.2, 2.6), 1, random.uniform(1.2, 2.6)], np.float32)[:, None, None]
    crosstalk = random.uniform(0.1, 0.7) * random.uniform(0.3, 1, (3, 3)) * [[0, 1, 0.3], [0.5, 0, 0.7], [0.2, 1, 0]]
    to_sensor = (np.eye(3) + crosstalk) / (1 + crosstalk.sum(1, keepdims=True))
    curve, sites, coupling = ToneCurve("srgb", 1), _bayer(scene.shape), random.choice([0, 0.7, 1, 1])
    linear = curve.light(torch.from_numpy(scene)).numpy() * log_uniform(random, 0.04, 1)
    light = (_mix(to_sensor, linear) * sites / balance).sum(0).clip(0)
    shot, contrast = log_uniform(random, 1e-4, 2e-2), random.uniform(0, 0.6)
    read, lowest = shot * log_uniform(random, 0.3, 5), random.choice([0, 0, -1])
    follows_edges = random.random() < 0.6

    def develop(raw: np.ndarray) -> np.ndarray:
        planes = _demosaic((raw.clip(lowest) * (sites * balance).sum(0)).clip(None, 1), sites, coupling, follows_edges)
        toned = curve.stored(torch.from_numpy(_mix(np.linalg.inv(to_sensor), planes).clip(0, 1))).numpy()
        return toned + contrast * toned * (1 - toned) * (2 * toned - 1)

    return capture(
        lambda: round_to_eight_bits(develop(light + np.sqrt(shot * light + read**2) * _normal(random, light))),
        lambda: develop(light),
    )


def _spread(random: Generator, shape: tuple[int, ...]) -> Callable[[np.ndarray], np.ndarray]:
    """How a detector shares each reading among pixels: not at all, along the scan, evenly, or by a colour mosaic."""
    draw, width = random.random(), log_uniform(random, 0.3, 1.6)
    if draw < 0.5:
        return lambda planes: planes
    if draw < 0.9:
        widths = (width, width) if draw < 0.78 else (0, width) if draw < 0.86 else (width, 0)
        return lambda planes: _smooth(planes, widths)
    sites = _bayer(shape)[random.integers(2)]
    return lambda planes: _tent(planes * sites) / _tent(sites)


def microscope(random: Generator, scene: np.ndarray, is_metered: bool = True) -> Capture:
    """Photon counts, through an amplifier and a detector with noise of their own.

    If it `is_metered`, the exposure follows the scene's peak, and so differs between a scene and its blurred copy.
    """
    photons = log_uniform(random, 1.5, 300) if random.random() < 0.8 else log_uniform(random, 300, 10000)
    light = photons * (scene.clip(0) + log_uniform(random, 0.001, 0.3))
    excess = random.uniform(0, 0.9) * (random.random() < 0.5)
    read = log_uniform(random, 0.03, 4) * min(1, photons / 20)
    spread, stripes = _spread(random, scene.shape), random.uniform(0, 0.25) * (random.random() < 0.15)
    peak = light.max().clip(photons / 4) if is_metered else 1.3 * photons
    is_eight_bits, exposure = random.random() < 0.5, log_uniform(random, 0.15, 1.2) / peak
    offset = random.uniform(-0.01, 0.05) if random.random() < 0.8 else random.uniform(0.05, 0.3)
    # Some of the detector's noise comes after the spreading, and so stays white.
    late = log_uniform(random, 0.02, 0.5) * math.sqrt(light.mean() + read**2) * (random.random() < 0.5)

    def expose() -> np.ndarray:
        counts = random.poisson(light).astype(np.float32)
        readings = counts + np.sqrt(excess**2 * counts + read**2) * _normal(random, light)
        added = late * _normal(random, light) + stripes * read * _normal(random, light[..., :1])
        picture = exposure * (spread(readings) + added) + offset
        return round_to_eight_bits(picture) if is_eight_bits else picture

    truth = exposure * spread(light) + offset
    return capture(expose, lambda: truth.clip(0, 1) if is_eight_bits else truth)


def monochrome(random: Generator, scene: np.ndarray) -> Capture:
    """A sensor with no mosaic and no processing: shot and read noise, perhaps under a tone curve."""
    gamma = 1 if random.random() < 0.45 else random.uniform(1.5, 2.4)
    light = (scene.clip(0) + log_uniform(random, 0.003, 0.2)) ** gamma
    light /= max(1, light.max())
    share_of_shot = random.choice([0, 1, 1, random.random()]) if gamma > 1 else random.uniform(0.8, 1)
    variance = log_uniform(random, 0.006, 0.12) ** 2 * (share_of_shot * light / 0.4 + 1 - share_of_shot)
    is_eight_bits = random.random() < 0.5

    def expose() -> np.ndarray:
        picture = light + np.sqrt(variance) * _normal(random, light)
        picture = picture if gamma == 1 else picture.clip(0) ** (1 / gamma)
        return round_to_eight_bits(picture) if is_eight_bits else picture

    return capture(expose, lambda: light ** (1 / gamma))


def white_noise(random: Generator, scene: np.ndarray, most: float = 0.25) -> Capture:
    """Gaussian noise of one level, as in most papers; sometimes saved in 8 bits, or as JPEG."""
    sigma, draw, quality = log_uniform(random, 0.002, most), random.random(), int(random.integers(60, 98))

    def expose() -> np.ndarray:
        picture = scene + sigma * _normal(random, scene)
        return picture if draw < 0.65 else round_to_eight_bits(picture) if draw < 0.88 else jpeg(picture, quality, 2)

    return capture(expose, lambda: scene)


def well_lit(random: Generator, scene: np.ndarray) -> Capture:
    """So little noise that a kernel's errors matter more."""
    return white_noise(random, scene, most=0.015)


def grain(random: Generator, scene: np.ndarray) -> Capture:
    """Noise that was smoothed or enlarged after it was made, and that the channels partly share, as in scanned film."""
    sigma, width, shared = log_uniform(random, 0.008, 0.1), log_uniform(random, 0.35, 1.3), random.random()
    widths = ((width, width), (0, width), (width, 0))[random.choice(3, p=[0.6, 0.2, 0.2])]
    by_channel = np.exp(random.normal(0, 0.2, (len(scene), 1, 1))).astype(np.float32)

    def expose() -> np.ndarray:
        noise = _smooth(shared * _normal(random, scene[:1]) + (1 - shared) * _normal(random, scene), widths)
        return round_to_eight_bits(scene + sigma * by_channel * noise / noise.std())

    return capture(expose, lambda: scene)


def plain_jpeg(random: Generator, scene: np.ndarray) -> Capture:
    """A JPEG with no other noise."""
    picture = jpeg(scene, round(log_uniform(random, 8, 70)), int(random.choice([0, 2, 2, 2])))
    return Capture(picture, lambda: scene, lambda: picture)


def noiseless(random: Generator, scene: np.ndarray) -> Capture:
    draw, quality = random.random(), int(random.integers(40, 98))
    picture = scene if draw < 0.15 else round_to_eight_bits(scene) if draw < 0.8 else jpeg(scene, quality, 2)
    return Capture(picture, lambda: scene, lambda: picture)

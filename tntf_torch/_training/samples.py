"""Training pairs: crops of the user's pictures, degraded in seeded random ways."""

import io
import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from scipy.ndimage import gaussian_filter
from torch import Tensor

from .._model import kernels
from .._model.blur import blur
from . import DENOISING_SHARE

_COLOUR_SHARE, _CROPPED_SHARE = 0.16, 0.25


class Batch(NamedTuple):
    clean: Tensor
    degraded: Tensor
    kernel: Tensor | None
    sigma: Tensor
    boundary: str


def _log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))


def _shake(random: np.random.Generator, reach: float) -> Tensor:
    """A hand's path: a smooth random velocity, traced and softened by the lens."""
    velocity = gaussian_filter(random.normal(size=(200, 2)), (random.uniform(4, 30), 0))
    path = velocity.cumsum(0)
    path -= path.mean(0)
    kernel = kernels.trace(path * random.uniform(0.25, 1) * (reach - 1) / np.abs(path).max()).numpy()
    return torch.from_numpy(gaussian_filter(np.pad(kernel, 1), random.uniform(0.1, 0.7), mode="constant"))


def _gaussian(random: np.random.Generator, reach: int) -> Tensor:
    wide = _log_uniform(random, 0.45, reach / 3.5)
    narrow = wide if random.random() < 0.7 else wide * random.uniform(0.4, 1)
    offsets, angle = np.arange(-(extent := math.ceil(3.5 * wide)), extent + 1), random.uniform(0, math.pi)
    along = math.cos(angle) * offsets + math.sin(angle) * offsets[:, None]
    across = math.cos(angle) * offsets[:, None] - math.sin(angle) * offsets
    return torch.from_numpy(np.exp(-0.5 * ((along / wide) ** 2 + (across / narrow) ** 2)))


def random_kernel(random: np.random.Generator, reach: int) -> Tensor:
    """A kernel of sum 1 that extends at most `reach` pixels from its centre."""
    draw = random.random()
    if draw < 0.4:
        kernel = _shake(random, reach)
    elif draw < 0.65:
        kernel = _gaussian(random, reach)
    elif draw < 0.82:
        kernel = kernels.box(round(_log_uniform(random, 2.4, 0.8 * reach)))
    elif draw < 0.93:
        kernel = kernels.disk(_log_uniform(random, 1, 0.55 * reach))
    else:
        kernel = kernels.motion(random.uniform(3, 1.8 * reach), random.choice([0, 90, *random.uniform(0, 180, 4)]))
    return (kernel / kernel.sum()).float()


def _stack_kernels(drawn: list[Tensor]) -> Tensor:
    reach = max(max(kernel.shape) // 2 for kernel in drawn)
    margins = [[m for n in kernel.shape[::-1] for m in (reach - n // 2, reach - (n - 1) // 2)] for kernel in drawn]
    return torch.stack([F.pad(kernel, margin) for kernel, margin in zip(drawn, margins, strict=True)])[:, None]


def _posterise(random: np.random.Generator, crop: Tensor) -> Tensor:
    """A few flat tones with hard edges, which photographs lack and text and drawings are made of."""
    zoom = int(random.choice([1, 2, 2]))
    grey = F.interpolate(crop.mean(0)[None, None], scale_factor=zoom, mode="bicubic")[0, 0].numpy()
    grey = gaussian_filter(grey, zoom * random.uniform(0.5, 2))
    if random.random() < 0.5:  # Thin strokes.
        grey = grey - gaussian_filter(grey, zoom * random.uniform(1, 3))
        cuts = np.quantile(grey, [random.uniform(0.05, 0.3)])
    else:
        cuts = np.quantile(grey, np.sort(random.uniform(0.05, 0.95, random.integers(1, 4))))
    tones = torch.from_numpy(random.beta(0.6, 0.6, (len(crop), len(cuts) + 1))).float()
    return F.avg_pool2d(tones[:, np.digitize(grey, cuts)], zoom)


def _crop(random: np.random.Generator, picture: Tensor, size: int, channels: int) -> Tensor:
    shortest = min(picture.shape[1:])
    span = min(shortest, size if random.random() < 0.6 else round(size * _log_uniform(random, 0.7, 2.2)))
    top, left = (int(random.integers(side - span + 1)) for side in picture.shape[1:])
    crop = picture[:, top : top + span, left : left + span].float()
    if span != size:
        crop = F.interpolate(crop[None], (size, size), mode="bicubic", antialias=True)[0]
    crop = crop.mean(0, keepdim=True) if channels == 1 else crop[random.permutation(3)]
    crop = crop.rot90(int(random.integers(4)), (1, 2))
    crop = crop.flip(2) if random.random() < 0.5 else crop
    draw = random.random()
    if draw < 0.1:
        return _posterise(random, crop)
    if draw < 0.3:
        return ((crop - crop.mean()) * _log_uniform(random, 0.5, 2.2) + random.uniform(0.2, 0.8)).clamp(0, 1)
    return crop.clamp(0, 1)


def _as_saved(random: np.random.Generator, blurred: Tensor, sigma: float) -> tuple[Tensor, float]:
    """Add noise, and sometimes do what a camera does: clip, round to 8 bits, compress. Also gives σ."""
    image = blurred + sigma * torch.from_numpy(random.standard_normal(blurred.shape, dtype=np.float32))
    draw = random.random()
    if draw > 0.2:
        return image, sigma
    pixels = (image.clamp(0, 1) * 255).round().byte()
    if draw > 0.07 or sigma > 0.03:
        return pixels / 255, math.hypot(sigma, 1 / 255 / 12**0.5)
    file, quality = io.BytesIO(), int(random.integers(50, 98))
    Image.fromarray(pixels.permute(1, 2, 0).squeeze(2).numpy()).save(file, "JPEG", quality=quality)
    image = torch.from_numpy(np.atleast_3d(np.array(Image.open(file)))).permute(2, 0, 1) / 255
    return image, max(float((image - blurred).square().mean().sqrt()), 0.002)


def _noise_level(random: np.random.Generator, blurred: bool) -> float:
    if random.random() < 0.35:
        return _log_uniform(random, 0.0015, 0.25)
    return _log_uniform(random, 0.006, 0.05) if blurred else random.uniform(0.04, 0.16)


class Samples:
    """`batch(step, rank)` depends on nothing else, so a resumed run sees the same data."""

    def __init__(
        self, pictures: list[Tensor], seed: int, batch_size: int, patch: int, denoising_share: float = DENOISING_SHARE
    ) -> None:
        self.denoising_share = denoising_share
        self.pictures, self.seed, self.batch_size, self.patch = pictures, seed, batch_size, patch
        self.coloured = [picture for picture in pictures if len(picture) == 3]

    def batch(self, step: int, rank: int = 0) -> Batch:
        # All ranks draw the same kind of batch, so none waits for another.
        kind = np.random.default_rng([self.seed, step]).random(4)
        random = np.random.default_rng([self.seed, step, rank + 1])
        channels = 3 if self.coloured and kind[0] < _COLOUR_SHARE else 1
        cropped, blurred, reach = kind[1] < _CROPPED_SHARE, kind[2] > self.denoising_share, 25 if kind[3] < 0.12 else 14
        count = max(1, self.batch_size // 2) if channels == 3 or (blurred and reach > 14) else self.batch_size
        patch = self.patch * 5 // 16 * 4 if blurred and reach > 14 else self.patch

        kernel = _stack_kernels([random_kernel(random, reach) for _ in range(count)]) if blurred else None
        margin = kernel.shape[-1] // 2 if kernel is not None and cropped else 0
        pool = self.coloured if channels == 3 else self.pictures
        scenes = [_crop(random, pool[random.integers(len(pool))], patch + 2 * margin, channels) for _ in range(count)]
        clean = torch.stack(scenes)
        degraded = clean if kernel is None else blur(clean, kernel, "circular")
        clean, degraded = (x[..., margin : margin + patch, margin : margin + patch] for x in (clean, degraded))

        images, sigmas = zip(*[_as_saved(random, x, _noise_level(random, blurred)) for x in degraded], strict=True)
        return Batch(clean, torch.stack(images), kernel, torch.tensor(sigmas), "unknown" if cropped else "circular")

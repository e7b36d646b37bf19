"""Scenes for the simulated sensors, cut from the training folders. Every fifth picture is for validation."""

from pathlib import Path

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import ndimage, signal

from tntf_torch._training.blurs import random_kernel
from tntf_torch._training.sensors import log_uniform

_HELD_OUT_EVERY = 5


def _pictures(folder: Path, validation: bool) -> list[Image.Image]:
    paths = sorted(path for path in folder.rglob("*") if path.suffix in (".png", ".webp", ".jpg"))
    return [Image.open(path).copy() for index, path in enumerate(paths) if validation == (index % _HELD_OUT_EVERY == 0)]


def _crop(random: Generator, picture: Image.Image, size: int, zoom: float) -> np.ndarray:
    span = min(round(size / zoom), *picture.size)
    left, top = (int(random.integers(side - span + 1)) for side in picture.size)
    crop = picture.crop((left, top, left + span, top + span)).resize((size, size), Image.Resampling.LANCZOS)
    planes = np.moveaxis(np.atleast_3d(np.asarray(crop, np.float32)), 2, 0)
    return np.rot90(planes, random.integers(4), (1, 2))[:, :: random.choice([-1, 1])].copy()


class Scenes:
    """Each method gives a (C, size, size) scene on [0, 1]."""

    def __init__(self, data: Path, validation: bool) -> None:
        lossless = _pictures(data / "train-lossless", validation) + _pictures(data / "train-colour", validation)
        # Shrinking hides the compression.
        shrunk = [
            picture.resize((picture.width * 4 // 5, picture.height * 4 // 5), Image.Resampling.LANCZOS)
            for picture in _pictures(data / "train-berkeley", validation)
        ]
        self.photographs = [picture.convert("RGB") for picture in 2 * lossless + shrunk]
        self.micrographs = [picture.convert("F") for picture in _pictures(data / "train-microscopy", validation)]

    def photograph(self, random: Generator, size: int, zoom: float = 1) -> np.ndarray:
        """A `zoom` of 2 or 3 is as soft as a large sensor's picture at full size."""
        scene = _crop(random, self.photographs[random.integers(len(self.photographs))], size, zoom) / 255
        if random.random() < 0.3:  # There are few photographs, and they must not be learned by heart.
            scene = scene[random.permutation(3)] ** log_uniform(random, 0.6, 1.6)
        return ndimage.gaussian_filter(scene, random.uniform(0, 0.35) * zoom, axes=(1, 2)) if zoom > 1 else scene

    def grey_photograph(self, random: Generator, size: int) -> np.ndarray:
        """As varied as a few photographs can be made, and often shrunk until there is detail everywhere."""
        scene = self.photograph(random, size, log_uniform(random, 0.45, 1.25))
        scene = np.tensordot(random.dirichlet([2, 3, 1]), scene, 1)[None]
        if random.random() < 0.3:
            other = self.photograph(random, size, log_uniform(random, 0.45, 1.25)).mean(0, keepdims=True)
            divide = ndimage.zoom(random.normal(size=(3, 3)), size / 3, order=1)
            scene = np.where(divide > 0, scene, other)
        return 1 - scene if random.random() < 0.2 else scene

    def micrograph(self, random: Generator, size: int) -> np.ndarray:
        """Cells, or a photograph made as dark and sparse as they are."""
        if random.random() < 0.55:
            picture = self.micrographs[random.integers(len(self.micrographs))]
            scene = _crop(random, picture, size, log_uniform(random, 0.6, 2))
        else:
            scene = self.photograph(random, size, log_uniform(random, 0.8, 2)).mean(0, keepdims=True)
            scene = (scene if random.random() < 0.5 else 1 - scene).clip(0) ** random.uniform(1, 4)
        scene = ndimage.gaussian_filter(scene, random.uniform(0.5, 1.2), axes=(1, 2))
        return (scene - scene.min()) / (np.ptp(scene) + 1e-6)


def blurred(random: Generator, scene: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scene under a random kernel, and that kernel."""
    kernel = random_kernel(random, 14).numpy()
    margins = [(0, 0)] + [((taps - 1) // 2, taps // 2) for taps in kernel.shape]
    return signal.fftconvolve(np.pad(scene, margins, "reflect"), kernel[None], "valid", (1, 2)), kernel

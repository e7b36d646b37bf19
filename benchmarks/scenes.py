"""Scenes for the simulated sensors, cut from the training folders or drawn. Every fifth picture is for validation."""

from pathlib import Path

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal
from sensors import log_uniform

from tntf_torch._training.samples import random_kernel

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

    def stars(self, random: Generator, size: int) -> np.ndarray:
        count, sky = round(log_uniform(random, 1, size**2 / 150)), np.zeros((1, size, size), np.float32)
        sky[0, *random.integers(size, size=(2, count))] = np.exp(random.uniform(-random.uniform(0, 7), 0, count))
        sky = ndimage.gaussian_filter(sky, random.uniform(0.7, 2.5), axes=(1, 2))
        return sky / sky.max()

    def drawing(self, random: Generator, size: int) -> np.ndarray:
        """Text, lines and discs in flat colours."""

        def colour() -> tuple[int, ...]:
            return tuple((255 * random.beta(0.4, 0.4, random.choice([1, 3])) * np.ones(3)).astype(int))

        pen = ImageDraw.Draw(page := Image.new("RGB", (size, size), colour()))
        for _ in range(random.integers(12)):
            pen.circle(tuple(random.uniform(0, size, 2)), random.uniform(2, size / 3), colour())
            pen.line(tuple(random.uniform(0, size, 4)), colour(), int(random.integers(1, 4)))
        if random.random() < 0.7:
            letters = random.choice(list("etaoinshrdlu  MW.,123"), (size // 8, size // 4))
            font = ImageFont.load_default(int(random.integers(8, 28)))
            pen.text((0, 0), "\n".join(map("".join, letters)), colour(), font)
        return np.moveaxis(np.asarray(page, np.float32), 2, 0) / 255

    def page(self, random: Generator, size: int) -> np.ndarray:
        """A few words, boxes and lines on a plain ground, as in a chart or a screenshot."""
        ink, ground = 255 * random.beta(0.3, 1, (2, random.choice([1, 1, 3]))) * np.ones(3)
        ink, ground = (ink, 255 - ground / 4) if random.random() < 0.65 else (255 - ink, ground / 4)
        pen = ImageDraw.Draw(page := Image.new("RGB", (size, size), tuple(ground.astype(int))))
        pen.fontmode = random.choice(["L", "L", "L", "1"])
        for _ in range(round(log_uniform(random, 1, 40))):
            colour = tuple((ink if random.random() < 0.7 else random.uniform(0, 255, 3)).astype(int))
            corner, draw = random.uniform(-10, 0.9 * size, 2), random.random()
            if draw < 0.6:
                words = "".join(random.choice(list("etaoinshrdlucmfg   NTMW.,0123\n"), random.integers(5, 60)))
                pen.text(tuple(corner), words, colour, ImageFont.load_default(round(log_uniform(random, 7, 40))))
            elif draw < 0.8:
                pen.rectangle(
                    (*corner, *corner + random.uniform(3, size / 2, 2)), colour if draw < 0.66 else None, colour
                )
            else:
                path = corner + np.cumsum(random.normal((3, 0), log_uniform(random, 0.5, 8), (40, 2)), 0)
                pen.line(path.ravel().tolist(), colour, int(random.integers(1, 3)))
        return np.moveaxis(np.asarray(page, np.float32), 2, 0) / 255


def blurred(random: Generator, scene: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scene under a random kernel, and that kernel."""
    kernel = random_kernel(random, 14).numpy()
    margins = [(0, 0)] + [((taps - 1) // 2, taps // 2) for taps in kernel.shape]
    return signal.fftconvolve(np.pad(scene, margins, "reflect"), kernel[None], "valid", (1, 2)), kernel

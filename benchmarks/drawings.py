"""Test pictures that are not photographs, as (1, 1, 256, 256) tensors."""

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import gaussian_filter
from torch import Tensor

_WORDS = "A tight framelet keeps the energy of a picture, so its adjoint is its inverse. Edges stay sharp. "


def _tensor(pixels: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(pixels, np.float32))[None, None]


def square_circle() -> Tensor:
    """A stand-in for the paper's third picture, of which no copy is known: ramps, a disc, squares, thin lines."""
    rows, columns = np.indices((256, 256))
    pixels = 0.2 + 0.4 * columns / 255
    square = (abs(rows - 128) < 84) & (abs(columns - 128) < 84)
    pixels[square] = (0.85 - 0.5 * rows / 255)[square]
    radius = np.hypot(rows - 128, columns - 128)
    pixels[radius < 52] = (0.1 + 0.3 * (radius / 52) ** 2)[radius < 52]
    pixels[116:140, 116:140], pixels[12:30, 12:30], pixels[228:230, 30:226], pixels[30:226, 234] = 0.9, 0.75, 0.9, 0.1
    return _tensor(pixels)


def text() -> Tensor:
    pen = ImageDraw.Draw(page := Image.new("L", (256, 256), 235))
    top = 2
    for line in range(13):
        size = 10 + line
        pen.text((4, top), (_WORDS * 3)[17 * line :][:70], 25, ImageFont.load_default(size))
        top += size + 3
    return _tensor(np.array(page) / 255)


def fluorescence() -> Tensor:
    """Cells, filaments and spots on a dark ground."""
    random = np.random.default_rng(0)
    pen = ImageDraw.Draw(cells := Image.new("F", (256, 256)))
    for x, y, radius in random.uniform((0, 0, 8), (256, 256, 20), (14, 3)):
        pen.ellipse((x - radius, y - 0.7 * radius, x + radius, y + 0.7 * radius), random.uniform(0.2, 0.6))
    pixels = np.array(cells) * (1 + gaussian_filter(random.normal(size=(256, 256)), 1.5))
    for _ in range(12):
        path = gaussian_filter(random.normal(size=(300, 2)), (40, 0))
        rows, columns = ((path / np.hypot(*path.T)[:, None]).cumsum(0) / 2 + random.uniform(0, 256, 2)).T.astype(
            int
        ) % 256
        pixels[rows, columns] += 0.6
    pixels[tuple(random.integers(256, size=(2, 60)))] += 2.5
    return _tensor((0.03 + gaussian_filter(pixels, 0.8)).clip(0, 1))

"""Clean scenes to train on: crops of the user's pictures, and drawn ones."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from torch import Tensor

from . import drawings
from .sensors import log_uniform

# A grey picture whose median is below this share of its range is taken for a micrograph.
_DARK_FIELD = 0.13


class Scene(NamedTuple):
    planes: Tensor
    """(C, size, size) on [0, 1]."""
    is_drawn: bool = False


def _posterise(random: Generator, crop: Tensor) -> Tensor:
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


def _cut(random: Generator, picture: Tensor, size: int, zoom: float, antialias: bool = True) -> Tensor:
    """Half of the time the busier of two crops, since plain sky teaches little."""
    span = min(round(size / zoom), *picture.shape[1:])
    corners = random.integers(np.array(picture.shape[1:]) - span + 1, size=(random.integers(1, 3), 2))
    crops = [picture[:, top : top + span, left : left + span].float() for top, left in corners]
    crop = max(crops, key=lambda each: float(each[0].diff().abs().mean()))
    if span != size:
        crop = F.interpolate(crop[None], (size, size), mode="bicubic", antialias=antialias)[0]
    crop = crop.rot90(int(random.integers(4)), (1, 2))
    return crop.flip(2) if random.random() < 0.5 else crop


def _is_dark_field(picture: Tensor) -> bool:
    values = picture[0, ::4, ::4].float()
    return len(picture) == 1 and bool(values.median() - values.min() < _DARK_FIELD * (values.max() - values.min()))


class Scenes:
    def __init__(self, pictures: list[Tensor]) -> None:
        self.micrographs = [picture for picture in pictures if _is_dark_field(picture)]
        photographs = [picture for picture in pictures if not _is_dark_field(picture)] or pictures
        self.pools = {1: photographs, 3: [picture for picture in photographs if len(picture) == 3]}
        # A larger picture has more to show, but less than its area would say.
        sides = {count: np.sqrt([picture[0].numel() for picture in pool]) for count, pool in self.pools.items()}
        self.chances = {count: each / each.sum() for count, each in sides.items()}

    def photograph(
        self, random: Generator, size: int, channels: int, zoom: float | None = None, antialias: bool = True
    ) -> Tensor:
        pool = self.pools[channels]
        zoom = zoom or (1 if random.random() < 0.6 else log_uniform(random, 0.45, 1.4))
        crop = _cut(random, pool[random.choice(len(pool), p=self.chances[channels])], size, zoom, antialias)
        if channels == 1:
            crop = crop.mean(0, keepdim=True)
        elif random.random() < 0.35:
            crop = crop[random.permutation(3)]
        if random.random() < 0.3:
            crop = (crop - crop.mean()) * log_uniform(random, 0.6, 2.2) + random.uniform(0.25, 0.75)
        return crop.clamp(0, 1)

    def micrograph(self, random: Generator, size: int) -> Tensor:
        """Real cells, drawn ones, stars, or a photograph made as dark and sparse as they are."""
        draw = random.random()
        if draw < 0.05:
            return torch.from_numpy(drawings.stars(random, size))
        if draw < 0.3:
            return torch.from_numpy(drawings.cells(random, size))
        if draw < 0.7 and self.micrographs:
            picture = self.micrographs[random.integers(len(self.micrographs))]
            crop = _cut(random, picture, size, log_uniform(random, 0.5, 2))
        else:
            crop = self.photograph(random, size, 1, log_uniform(random, 0.7, 2))
            crop = (crop if random.random() < 0.5 else 1 - crop) ** random.uniform(1, 4)
        # The optics' own blur, which also hides the noise that real micrographs have.
        planes = gaussian_filter(crop.numpy(), random.uniform(0.6, 1.3), axes=(1, 2))
        return torch.from_numpy((planes - planes.min()) / (np.ptp(planes) + 1e-6))

    def pixel_art(self, random: Generator, size: int, channels: int) -> Tensor:
        """Flat squares. Their edges often lie where those of a JPEG's blocks would, and must stay."""
        side = int(random.choice([2, 3, 4, 6, 8, 8, 8, 16]))
        small = self.photograph(random, max(size // side + 1, 2), channels, log_uniform(random, 0.1, 1))
        return small.repeat_interleave(side, 1).repeat_interleave(side, 2)[:, :size, :size]

    def any_kind(self, random: Generator, size: int, channels: int) -> Scene:
        """Mostly photographs, with some text, drawings and micrographs."""
        draw = random.random()
        if draw < 0.07:
            pen = (drawings.drawing, drawings.page, drawings.shapes, drawings.shapes)[random.integers(4)]
            planes = torch.from_numpy(pen(random, size))
            return Scene(planes if channels == 3 else planes[:1], is_drawn=True)
        if draw < 0.1:
            return Scene(_posterise(random, self.photograph(random, size, channels)))
        if draw < 0.13 and channels == 1:
            return Scene(self.micrograph(random, size))
        return Scene(self.photograph(random, size, channels))

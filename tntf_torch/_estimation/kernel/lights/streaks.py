"""Reads a kernel from the streaks that small lights leave in a photograph."""

from itertools import islice

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from .. import windows
from ..pyramid import Level
from ..tone import ROUGH_GAMMA
from .finding import Light, find_lights

# A streak is at most this wide and at least this long, in pixels, and rises by this share of white.
_WIDEST, _SHORTEST, _FAINTEST = 11, 10, 0.1
# Its rim is at this share of its peak, and it is this many times as long as it is wide.
_RIM, _SLENDER = 0.2, 3.0
_MOST_STREAKS, _COMPANIONS = 24, 2
# Streaks of one blur are at least this alike.
_LEAST_SIMILARITY = 0.7


def _to_kernel(light: Light, background: np.ndarray, largest: int) -> Tensor | None:
    """None if it is no streak."""
    labels = ndimage.label(light.taps > _RIM * light.taps.max(), np.ones((3, 3)))[0]
    inside = labels == labels.flat[light.taps.argmax()]
    length = max(side.stop - side.start for side in ndimage.find_objects(inside.astype(int))[0])
    if (
        not _SHORTEST <= length <= largest
        or _SLENDER * ndimage.distance_transform_edt(np.pad(inside, 1)).max() > length / 2
    ):
        return None
    below = background[light.box].clip(0)
    taps = ((below + light.taps) ** ROUGH_GAMMA - below**ROUGH_GAMMA) * ndimage.binary_dilation(inside)
    return windows.recentre_kernels([windows.pad_to_square(torch.from_numpy(taps / taps.sum()))], 1, largest)[0]


def find_streak(picture: Level, largest: int) -> Tensor | None:
    """The one that is most like some others. Black is 0 in the picture, and white is 1."""
    values = picture.planes[0].cpu().numpy()
    background = ndimage.grey_opening(ndimage.uniform_filter(values, 3), _WIDEST)
    lights = find_lights(values - background, picture.sigma, _FAINTEST)
    # Streaks stand out most on a dark ground.
    lights.sort(key=lambda light: float(background[light.box].mean() / light.taps.max()))
    found = (_to_kernel(light, background, largest) for light in lights)
    streaks = list(islice((kernel for kernel in found if kernel is not None), _MOST_STREAKS))
    if len(streaks) <= _COMPANIONS:
        return None
    # Short ones are alike by chance, and may be the bright parts of longer ones.
    similarity = windows.compare_kernels(streaks).topk(_COMPANIONS + 1).values[:, 1:].mean(1)
    scores = (similarity - _LEAST_SIMILARITY) * torch.tensor([windows.reach(streak) for streak in streaks])
    return streaks[int(scores.argmax())].to(picture.planes) if scores.max() > 0 else None

"""A picture at one scale, on the periodic grid that the steps work on."""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._physics.grid import Grid, fast_size
from ..._physics.smoothing import gaussian_smooth

# Differences this far apart give a picture's contrast, since blur changes them little.
_CONTRAST_LAG = 8
_LEAST_NOISE = 0.01
# Clipped parts are avoided by up to two cells of this side, if that leaves this share of the picture.
_CLEARANCE_CELL, _LEAST_CLEAR = 4, 0.25


class Level(NamedTuple):
    """(P, H, W): a grey picture, or some patches of one."""

    planes: Tensor
    """With plausible values in the gaps."""
    valid: Tensor
    """From 0 to 1."""
    clipped: Tensor
    """From 0 to 1: the share of the channels that may be brighter than they say."""
    sigma: float
    factor: int = 1
    """The side of a pixel, in those of the picture."""

    def map_planes(self, change: Callable[[Tensor], Tensor]) -> "Level":
        """With all three of its maps cut or flipped alike."""
        return self._replace(planes=change(self.planes), valid=change(self.valid), clipped=change(self.clipped))


def _halve(planes: Tensor) -> Tensor:
    even = planes[..., : planes.shape[-2] // 2 * 2, : planes.shape[-1] // 2 * 2]
    return F.interpolate(even[None], scale_factor=0.5, mode="bicubic", antialias=True)[0]


def downsample_level(level: Level, sigma: float) -> Level:
    valid, clipped = F.avg_pool2d(level.valid, 2), F.max_pool2d(level.clipped, 2)
    return Level(_halve(level.planes), valid, clipped, sigma, 2 * level.factor)


class PaddedLevel(NamedTuple):
    """Levels as (B, P, H, W), in units of their contrast, and padded beyond the reach of their kernels."""

    picture: Tensor
    known: Tensor
    clipped: Tensor
    weight: Tensor
    """How far the gradients count."""
    noise: Tensor
    """(B,)"""
    area: Tensor
    """(B,): the sum of the weights."""

    @property
    def grid(self) -> Grid:
        return Grid.periodic(self.picture.shape[-2:])


def concatenate_levels(views: list[PaddedLevel]) -> PaddedLevel:
    return PaddedLevel(*map(torch.cat, zip(*views, strict=True)))


def pad_to(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    return F.pad(x, (0, shape[1] - x.shape[-1], 0, shape[0] - x.shape[-2]))


def _pad_with_ramp(x: Tensor, dim: int, size: int) -> Tensor:
    """Padded with a straight line from the last value to the first."""
    ramp = torch.linspace(0, 1, size - x.shape[dim] + 2, dtype=x.dtype, device=x.device)[1:-1]
    ends = x.narrow(dim, -1, 1), x.narrow(dim, 0, 1)
    return torch.cat([x, torch.lerp(*ends, ramp[:, None] if dim == -2 else ramp)], dim)


def edge_taper(size: int, width: float, like: Tensor) -> Tensor:
    places = torch.arange(size, dtype=like.dtype, device=like.device)
    return (torch.minimum(places + 1, size - 1 - places) / width).clamp_max(1)


def gradient_weights(level: Level) -> Tensor:
    """A lamp's rim outshines the rest and looks sharp, so the weight keeps well clear of it. White paper stays in."""
    weight = gaussian_smooth(level.valid, 1.5) ** 2
    if not level.clipped.any():
        return weight
    marked = F.max_pool2d(level.clipped, max(_CLEARANCE_CELL // level.factor, 1), ceil_mode=True)
    for cells in (5, 3, 1):
        near = gaussian_smooth(F.max_pool2d(marked, cells, 1, cells // 2), cells / 5)
        clear = F.interpolate(1 - near[None], weight.shape[1:], mode="bilinear")[0] ** 2
        if clear.mean() > _LEAST_CLEAR:
            return weight * clear
    return weight


def contrast_of(level: Level) -> float:
    planes, lag = level.planes, min(_CONTRAST_LAG, min(level.planes.shape[-2:]) // 2)
    steps = planes[..., lag:, lag:] - planes[..., :-lag, lag:], planes[..., lag:, lag:] - planes[..., lag:, :-lag]
    return float((float(torch.cat(steps).square().mean()) + level.sigma**2 + 1e-12) ** 0.5)


def pad_level(level: Level, window: int) -> PaddedLevel:
    """`window` is the side of the kernel."""
    planes, (height, width), contrast = level.planes, level.planes.shape[-2:], contrast_of(level)
    grid = fast_size(height + window), fast_size(width + window)
    picture = (planes - planes.mean((1, 2), keepdim=True)) / contrast
    weight = edge_taper(height, window / 4, planes)[:, None] * edge_taper(width, window / 4, planes)
    weight = weight * gradient_weights(level)
    return PaddedLevel(
        picture=_pad_with_ramp(_pad_with_ramp(picture, -2, grid[0]), -1, grid[1])[None],
        known=pad_to(level.valid > 0.5, grid)[None],
        clipped=pad_to(level.clipped, grid)[None],
        weight=pad_to(weight, grid)[None],
        noise=planes.new_full((1,), max(level.sigma / contrast, _LEAST_NOISE)),
        area=weight.sum()[None],
    )

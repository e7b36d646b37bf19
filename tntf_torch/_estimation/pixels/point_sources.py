"""Stars, beads and other small bright things on a dark ground."""

import math
from itertools import pairwise

import torch
from torch import Tensor

from ..._physics.smoothing import max_filter, weighted_local_mean
from .statistics import PixelStatistics

# The peak rises this many times further above the median than nine pixels in ten do, and than the noise does.
_OVER_THE_REST, _OVER_THE_NOISE = 6, 12
# A point has about the flux that the kernel gives to its peak, within these factors.
_POINT_FLUX = (0.5, 1.6)
_REGIONS_A_SIDE, _FAINTEST_POINT = 4, 0.1
# The floor lies below the local sky by this much noise, and by this share of the sky's rise over the darkest.
_NOISE_MARGIN, _STRUCTURE_MARGIN = 0.5, 0.3


def is_sparse(stats: PixelStatistics, sigma: float) -> bool:
    """Whether nearly all of a picture is dark beside its brightest parts. A lone peak counts only on empty ground."""
    sky, is_empty = stats.median, stats.brightest_hundredth - stats.darkest_hundredth < _OVER_THE_NOISE * sigma
    height = (stats.peak if is_empty else stats.high) - sky
    return height > max(_OVER_THE_REST * (stats.brightest_tenth - sky), _OVER_THE_NOISE * sigma)


def _brightest_places(planes: Tensor) -> Tensor:
    """(2, B, regions): the row and the column of each region's peak."""
    counts = [min(_REGIONS_A_SIDE, size) for size in planes.shape[1:]]
    rows, columns = (
        [size * index // count for index in range(count + 1)]
        for size, count in zip(planes.shape[1:], counts, strict=True)
    )
    found = []
    for top, bottom in pairwise(rows):
        for left, right in pairwise(columns):
            index = planes[:, top:bottom, left:right].flatten(1).argmax(1)
            found.append(torch.stack([top + index // (right - left), left + index % (right - left)]))
    return torch.stack(found, 2)


def have_point_sources(values: Tensor, invalid: Tensor | None, kernels: Tensor, greatest_heights: Tensor) -> Tensor:
    """(B,): whether the brightest thing in some region of a (B, 1, H, W) picture is no wider than its (h, w) kernel."""
    planes = (values if invalid is None else values.double().masked_fill(invalid, -math.inf))[:, 0]
    reach = max(kernels.shape[1:]) // 2 + 1
    rows, columns = _brightest_places(planes)[..., None] + torch.arange(-reach, reach + 1, device=values.device)
    near_rows, near_columns = rows.clamp(0, planes.shape[1] - 1), columns.clamp(0, planes.shape[2] - 1)
    is_inside = (rows == near_rows)[..., None] & (columns == near_columns)[..., None, :]
    pictures = torch.arange(len(planes), device=values.device)[:, None, None, None]
    windows = planes[pictures, near_rows[..., None], near_columns[..., None, :]].double()

    sky = torch.cat([windows[..., 0, :], windows[..., -1, :], windows[..., 0], windows[..., -1]], 2).quantile(0.5, 2)
    height = windows.amax((2, 3)) - sky
    # A window with a gap has no finite flux, and so does not count.
    flux = ((windows - sky[..., None, None]) * is_inside).sum((2, 3)) * kernels.amax((1, 2))[:, None] / height
    is_bright = height > _FAINTEST_POINT * greatest_heights[:, None]
    return (is_bright & (flux > _POINT_FLUX[0]) & (flux < _POINT_FLUX[1])).any(1)


def sky_floor(z: Tensor, data_weights: Tensor | None, kernel: Tensor, sigma: Tensor) -> Tensor:
    """Just below the darkest place near each pixel, for pictures whose darkest sky is at 0.

    A point of light only adds to the sky, so this floor stops the dark rings that undoing its blur would leave.
    """
    sky = -max_filter(-weighted_local_mean(z, data_weights, 1.0), max(kernel.shape[-2:]))
    return sky - _NOISE_MARGIN * sigma - _STRUCTURE_MARGIN * sky.relu()

"""Stars, beads and other small bright things on a dark ground."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._physics.smoothing import min_filter, weighted_local_mean
from .statistics import FAR, PixelStatistics

# The peak rises this many times further above the median than nine pixels in ten do.
_OVER_THE_REST = 6
# Without its brightest tenth, empty ground spans less than this many deviations. Noise alone spans 3.6.
_EMPTY = 4.5
# A point, with any beside it, has at most this many times the flux that the kernel gives to its peak.
_MOST_FLUX = 3
# The pixels around its peak have at least this share of what the kernel gives them. A lone photon has none.
_LEAST_SPREAD = 0.5


def is_sparse(stats: PixelStatistics, sigma: float) -> bool:
    """Whether nearly all of a picture is dark beside its brightest parts. A far peak counts only on empty ground."""
    is_empty = stats.brightest_tenth - stats.darkest_hundredth < _EMPTY * sigma
    counts = is_empty or stats.peak - stats.low < FAR * (stats.high - stats.low)
    return (stats.peak if counts else stats.high) - stats.median > _OVER_THE_REST * (
        stats.brightest_tenth - stats.median
    )


def have_point_sources(values: Tensor, invalid: Tensor | None, kernels: Tensor) -> Tensor:
    """(B,): whether the brightest thing in a (B, 1, H, W) picture is about as wide as its (h, w) kernel."""
    planes = (values if invalid is None else values.double().masked_fill(invalid, -math.inf))[:, 0]
    reach, brightest = max(kernels.shape[1:]) // 2 + 1, planes.flatten(1).argmax(1)[:, None]
    offsets = torch.arange(-reach, reach + 1, device=values.device)
    rows = (brightest // planes.shape[2] + offsets).clamp(0, planes.shape[1] - 1)
    columns = (brightest % planes.shape[2] + offsets).clamp(0, planes.shape[2] - 1)
    windows = planes[torch.arange(len(planes), device=values.device)[:, None, None], rows[..., None], columns[:, None]]
    windows = windows.double().nan_to_num(neginf=math.nan)
    sky = torch.cat([windows[:, 0], windows[:, -1], windows[..., 0], windows[..., -1]], 1).nanquantile(0.5, 1)
    # Beyond the frame the window repeats its edge, which must not be counted again.
    is_new = (rows.diff(prepend=rows[:, :1] - 1) > 0)[..., None] & (columns.diff(prepend=columns[:, :1] - 1) > 0)[
        :, None
    ]
    light = windows - sky[:, None, None]
    peak, tallest = light[:, reach, reach], kernels.amax((1, 2))
    around = light[:, reach - 1 : reach + 2, reach - 1 : reach + 2].nansum((1, 2)) - peak
    expected = (F.avg_pool2d(kernels, 3, 1, 1, divisor_override=1) - kernels).where(
        kernels == tallest[:, None, None], 0
    )
    is_spread = around * tallest >= _LEAST_SPREAD * peak * expected.amax((1, 2))
    return is_spread & ((light * is_new).nansum((1, 2)) * tallest < _MOST_FLUX * peak)


def sky_floor(z: Tensor, data_weights: Tensor | None, kernel: Tensor) -> Tensor:
    """The darkest place near each pixel. A point only adds to the sky, so this stops the dark rings around it."""
    return min_filter(weighted_local_mean(z, data_weights, 1.0), max(kernel.shape[-2:]))

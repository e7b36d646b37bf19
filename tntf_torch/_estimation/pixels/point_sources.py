"""Stars, beads and other small bright things on a dark ground."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._physics.grid import Grid
from ..._physics.smoothing import dilate_mask, max_filter, min_filter, weighted_local_mean
from ..._tensors.complex import power
from ..._tensors.dtypes import precise_dtype
from ..._tensors.host import to_per_picture_tensor
from .statistics import FAR, PixelStatistics

# The peak rises this many times further above the median than nine pixels in ten do.
_OVER_THE_REST = 6
# Without its brightest tenth, empty ground spans less than this many deviations. Noise alone spans 3.6.
_EMPTY = 4.5
# This many peaks are looked at. Each counts if it stands out by this many deviations of the noise.
_PEAKS, _CLEAR_PEAK = 5, 10
# A peak's light is measured in two bands, between Gaussians of these widths, in those of the kernel.
_BANDS = (0.0, 0.7, 1.8)
# A point has the same light in both, within this factor. A wider thing has less in the finer, a lone photon more.
_MOST_MISMATCH = 1.15
_SMALLEST_CELL, _RIM = 8, 6


def is_sparse(stats: PixelStatistics, sigma: float) -> bool:
    """Whether nearly all of a picture is dark beside its brightest parts. A far peak counts only on empty ground."""
    is_empty = stats.brightest_tenth - stats.darkest_hundredth < _EMPTY * sigma
    counts = is_empty or stats.peak - stats.low < FAR * (stats.high - stats.low)
    return (stats.peak if counts else stats.high) - stats.median > _OVER_THE_REST * (
        stats.brightest_tenth - stats.median
    )


def _cut_peaks(values: Tensor, invalid: Tensor | None, cell: int, reach: int) -> tuple[Tensor, Tensor]:
    """(B, N, side, side) windows about the pixels that rise most above their cell, and which of them are usable."""
    planes, (height, width) = values.mean(1, keepdim=True, dtype=precise_dtype(values.dtype)), values.shape[2:]
    sides = min(cell, height), min(cell, width)
    planes = planes if invalid is None else planes.masked_fill(invalid, -math.inf)
    peaks, places = F.max_pool2d(planes, sides, ceil_mode=True, return_indices=True)
    rises = peaks + F.max_pool2d(-planes.nan_to_num(neginf=math.inf), sides, ceil_mode=True)
    is_usable = rises == max_filter(rises, 1)
    if invalid is not None:  # The rim of a saturated star is no peak.
        is_usable &= ~dilate_mask(invalid, 1).flatten(1).gather(1, places.flatten(1)).view_as(places)
    rises, cells = rises.where(is_usable, 0).flatten(1).topk(min(_PEAKS, rises[0].numel()))
    places, offsets = (
        places.flatten(1).gather(1, cells)[..., None],
        torch.arange(-reach, reach + 1, device=cells.device),
    )
    rows, columns = (places // width + offsets).clamp(0, height - 1), (places % width + offsets).clamp(0, width - 1)
    windows = planes.flatten(1).gather(1, (rows[..., None] * width + columns[..., None, :]).flatten(1))
    windows = windows.view(-1, 1, len(offsets), len(offsets)).double()
    if invalid is not None:
        is_valid = windows.isfinite()
        windows = windows.where(is_valid, weighted_local_mean(windows.where(is_valid, 0), is_valid.to(windows), 1.0))
    return windows.unflatten(0, rises.shape)[:, :, 0], rises > 0


def have_point_sources(values: Tensor, invalid: Tensor | None, kernels: Tensor, sigmas: Sequence[float]) -> Tensor:
    """(B,): whether most of the clear peaks of a (B, C, H, W) picture are as sharp as one of its (K, h, w) kernels."""
    side = max(kernels.shape[2:])
    windows, is_usable = _cut_peaks(values, invalid, max(side // 2, _SMALLEST_CELL), side + _RIM)
    grid = Grid.periodic(windows.shape[2:])
    # From here on the axes are the band, the kernel, the picture and the peak.
    transfer = grid.transfer_function(kernels.double()).transpose(0, 1)[:, :, None]
    down, across = grid.frequencies(windows)
    # The log spectrum of a Gaussian whose sum of squares is the kernel's.
    exponent = -math.pi / 2 * (down[:, None] ** 2 + across**2) / grid.mean_over_frequencies(power(transfer))
    bands = -torch.stack([(width**2 * exponent).exp() for width in _BANDS]).diff(dim=0)
    responses = grid.mean_over_frequencies(bands * power(transfer))
    # The light of the point that would explain each band, at each place that may have made the peak.
    near = slice(side + _RIM - side // 2, side + _RIM + side // 2 + 1)
    fine, coarse = (grid.ifft(grid.fft(windows) * bands * transfer.conj()) / responses)[..., near, near].flatten(4)
    coarse, place = coarse.max(3)
    is_sharp = (fine.gather(3, place[..., None])[..., 0] / coarse).log().abs() < math.log(_MOST_MISMATCH)
    noise_gain = grid.mean_over_frequencies(power(bands[1] * transfer)).sqrt() / responses[1]
    is_clear = is_usable & (coarse > _CLEAR_PEAK * (to_per_picture_tensor(sigmas, windows) * noise_gain).flatten(2))
    return 2 * (is_clear & is_sharp).any(0).sum(1) > is_clear.any(0).sum(1)


def sky_floor(z: Tensor, data_weights: Tensor | None, kernel: Tensor) -> Tensor:
    """The darkest place near each pixel. A point only adds to the sky, so this stops the dark rings around it."""
    return min_filter(weighted_local_mean(z, data_weights, 1.0), max(kernel.shape[-2:]))

"""What is measured on a volume before it is solved: its noise and its range. All its tiles share both."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..noise.model import NoiseModel
from ..regression import fit_variances

# The noise is measured at these quantiles of the brightness, which crowd towards the few bright voxels.
_EDGES = (0, 0.1, 0.3, 0.5, 0.7, 0.85, 0.93, 0.97, 0.99, 0.997, 1)
# A squared difference counts up to this many times its group's mean, so that hot voxels do not.
_MOST_SQUARE, _ROUNDS = 40, 3
# No kernel is exact. So no voxel is taken to be more precise than this share of the contrast, nor the brightest to have
# more than this many photons.
_LEAST_NOISE, _MOST_PHOTONS = 1e-3, 5000
# From this many values, chance and the scene can make white noise look this much stronger at the coarser scale.
_LEAST_VALUES, _CHANCE_EXCESS = 300, 1.5
# The network expects bright things. A volume is inverted if it reaches this much further below its median than above.
_MOST_SKEW = 2
FAR = 4
"""A local mean is far if it is this many times as high as the rest reach."""
# They reach this many times as high as the brightest hundredth begins, and at least this many deviations of the noise.
_PAST_HUNDREDTH, _LEAST_REACH = 3, 16


class VolumeStatistics(NamedTuple):
    """In the volume's own units. The noise's variance is `dark_variance` + `gain` · (value − `dark`)."""

    dark: float
    """About the lowest local mean. The next three are heights above it."""
    median: float
    contrast: float
    """The root mean square."""
    peak: float
    dark_variance: float
    gain: float
    lowest: float
    """The lowest value itself."""
    is_correlated: bool = False
    """Whether the noise is plainly weaker at the finest scale than at the next."""
    sign: int = 1
    """−1 for dark things on a bright ground, as in transmitted light. All else then describes its negative."""

    @property
    def sigma(self) -> float:
        """The noise where most of the light is."""
        return (self.dark_variance + self.gain * (self.contrast * self.peak) ** 0.5) ** 0.5

    @property
    def floor(self) -> float | None:
        """Light is not negative, unless the volume's own values are. It is on the working scale, as below."""
        return -self.dark / self.sigma if self.lowest >= 0 else None

    def to_working_scale(self, values: Tensor) -> Tensor:
        return (self.sign * values - self.dark) / self.sigma

    def from_working_scale(self, z: Tensor) -> Tensor:
        values = z * self.sigma + self.dark
        return self.sign * (values if self.floor is None else values.relu())  # Rounding may have crossed zero.

    def measure_variance(self, z: Tensor) -> Tensor:
        """On the working scale, which is in units of `sigma` above `dark`."""
        return (self.dark_variance + self.gain * self.sigma * z.relu()) / self.sigma**2

    def to_noise_model(self) -> NoiseModel:
        bright_variance = self.dark_variance + self.gain * self.peak
        levels = [self.sign * self.dark, self.sign * (self.dark + self.peak)]
        return NoiseModel(levels[:: self.sign], [self.dark_variance, bright_variance][:: self.sign])

    def with_noise(self, noise: NoiseModel) -> "VolumeStatistics":
        ends = self.sign * torch.tensor([self.dark, self.dark + self.peak], dtype=torch.float64, device="cpu")
        dark, bright = noise.variance(ends.view(1, 1, 1, 2))[0, 0, 0].tolist()
        least = (_LEAST_NOISE * self.contrast) ** 2
        return self._replace(dark_variance=max(dark, least), gain=max(bright - dark, 0) / self.peak)

    def widen_to(self, heights: Tensor) -> "VolumeStatistics":
        """With the range of these local means, which are on the working scale."""
        contrast, peak = (self.sigma * float(each) for each in (heights.square().mean().sqrt(), heights.max()))
        return self._replace(contrast=contrast, peak=peak).allow_for_model_error()

    def allow_for_model_error(self) -> "VolumeStatistics":
        dark_variance = max(self.dark_variance, (_LEAST_NOISE * self.contrast) ** 2)
        return self._replace(dark_variance=dark_variance, gain=max(self.gain, self.peak / _MOST_PHOTONS))

    def amplify_noise(self, factor: float) -> "VolumeStatistics":
        return self._replace(dark_variance=factor**2 * self.dark_variance, gain=factor**2 * self.gain)


def smooth_volume(x: Tensor) -> Tensor:
    """The mean of 3×5×5 voxels, of those that lie within the (B, C, D, H, W) volume."""
    for axis, reach in ((2, 1), (3, 2), (4, 2)):
        size, padding = x.shape[axis], (0, 0) * (4 - axis) + (reach, reach)
        sums, ones = F.pad(x, padding), F.pad(x.new_ones(size), (reach, reach))
        counts = ones.unfold(0, 2 * reach + 1, 1).sum(1).view(size, *[1] * (4 - axis))
        x = (
            sum((sums.narrow(axis, start, size) for start in range(1, 2 * reach + 1)), sums.narrow(axis, 0, size))
            / counts
        )
    return x


def _difference_twice(blocks: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Along every axis that is long enough, which leaves white noise its variance and little of a blurred scene.

    Also gives the `labels` of the voxels at the middle of each difference.
    """
    for axis in (axis for axis in (2, 3, 4) if blocks.shape[axis] > 2):
        blocks, labels = blocks.diff(2, axis) / 6**0.5, labels.narrow(axis, 1, labels.shape[axis] - 2)
    return blocks, labels


def _average_squares(squares: np.ndarray) -> float:
    for _ in range(_ROUNDS):
        squares = squares.clip(None, _MOST_SQUARE * squares.mean())
    return float(squares.mean())


def _measure_coarse_excess(blocks: Tensor, is_dark: Tensor) -> float:
    """The noise's variance between every second voxel of a plane, over that between neighbours. It is 1 if white."""
    scales = (_difference_twice(blocks[..., ::step, ::step], is_dark[..., ::step, ::step]) for step in (1, 2))
    fine, coarse = (steps[counts & steps.isfinite()].double().square().cpu().numpy() for steps, counts in scales)
    return _average_squares(coarse) / _average_squares(fine) if len(coarse) >= _LEAST_VALUES and fine.any() else 1.0


def measure_volume(
    blocks: Tensor, *, without_far_values: bool = False, may_invert: bool = False
) -> VolumeStatistics | None:
    """From (N, 1, D, H, W) blocks of it, with NaN at invalid voxels. None if it has too few others, or is flat."""
    is_valid = blocks.isfinite()
    if not is_valid.any():
        return None
    lowest = float(blocks[is_valid].min())
    given, blocks = blocks, (blocks - lowest).float()  # Far from zero, single precision would round the noise away.
    means = smooth_volume(blocks.nan_to_num(0, 0, 0)) / smooth_volume(is_valid.float())
    levels = means[is_valid].cpu().numpy()
    dark, dim, median, bright, peak = np.quantile(levels, (0.002, 0.01, 0.5, 0.99, 0.9999)).tolist()
    if may_invert and median - dim > _MOST_SKEW * (bright - median):
        negative = measure_volume(-given, without_far_values=without_far_values)
        return negative and negative._replace(sign=-1)
    contrast = float(np.square(levels.clip(dark, peak) - dark, dtype=float).mean()) ** 0.5
    steps, heights = (each.flatten().cpu().numpy() for each in _difference_twice(blocks, means - dark))
    squares, heights = np.square(steps[np.isfinite(steps)], dtype=float), heights[np.isfinite(steps)].clip(0)
    if contrast == 0 or len(squares) < len(_EDGES) or not squares.any():
        return None
    groups, rows = np.searchsorted(np.quantile(heights, _EDGES[1:-1]), heights), []
    for group in np.unique(groups):
        own = squares[groups == group]
        rows.append((heights[groups == group].mean() / contrast, _average_squares(own) / contrast**2, len(own)))
    excess = _measure_coarse_excess(blocks, means <= median)
    # The frequencies that the kernel passes are lower still, and there the noise is about as much stronger again.
    is_correlated = excess > _CHANCE_EXCESS
    heights, variances, counts = np.array(rows).T
    line = fit_variances(np.stack([np.ones_like(heights), heights], 1), variances, counts)
    base, slope = ((excess**2 if is_correlated else 1) * each for each in line)
    range_and_noise = median - dark, contrast, peak - dark, base * contrast**2, slope * contrast
    whole = VolumeStatistics(dark + lowest, *range_and_noise, lowest, is_correlated).allow_for_model_error()
    reach = max(_PAST_HUNDREDTH * (bright - dark), _LEAST_REACH * whole.dark_variance**0.5)
    if not without_far_values or whole.peak <= FAR * reach:
        return whole
    # A few bright beads would otherwise set the scale, and all else would be smoothed away as noise.
    rest = measure_volume(given.masked_fill(means > dark + reach, torch.nan))
    return whole if rest is None else rest._replace(lowest=lowest)

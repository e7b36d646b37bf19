"""Solves one tile of a volume, and checks the result against the data."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._backends import run_with_fallback
from ..._estimation.volumes.statistics import FAR, VolumeStatistics, smooth_volume
from ..._layers.classical import TNTF
from ..._layers.unrolling.volume import fill_volume_gaps, solve_volume
from ..._networks.shipped import load_volume_networks
from ..._physics.convolution import Convolution
from ..._physics.grid import Grid
from ..._solver.richardson_lucy import run_richardson_lucy

# A residual of up to this many times the noise's variance is no misfit.
_NOISE_ALLOWANCE = 1.5
# The fit is poor when the blurred result misses the data by more than this share of their contrast, beyond the noise.
_MOST_MISFIT = 0.15
# For Richardson–Lucy. With more steps a wrong kernel does more harm, and it would clip a far wider range of values.
_FALLBACK_STEPS, _MOST_RANGE = 12, 100
# Light that is fainter than this, in deviations of the noise, is not corrected, and none by more than this share.
_FAINTEST_LIGHT, _MOST_CORRECTION = 0.05, 0.7
# Far values get or lose at most this share of their light, since the rest may have errors of its own.
_MOST_OWED = 0.15


class SolvedTile(NamedTuple):
    u: Tensor
    """On the grid."""
    fits_poorly: bool
    has_far_values: bool = False
    has_fallen_back: bool = False


def _match_light(u: Tensor, z: Tensor, blurred: Tensor, valid: Tensor, convolution: Convolution) -> Tensor:
    """One smoothed step of Richardson–Lucy. The solver's floor cuts off a bead's rings, and so adds to its light."""
    sums = torch.cat([z - blurred, blurred.relu()]).nan_to_num(0, 0, 0) * valid
    missing, light, seen = map(convolution.adjoint, [*smooth_volume(smooth_volume(sums)).split(1), valid])
    change = u.relu() * (missing / (light.relu() + _FAINTEST_LIGHT)).clamp(-_MOST_CORRECTION, _MOST_CORRECTION)
    # To keep the total, the solver took that light evenly from everywhere.
    return u + change - (seen * change).nansum() / valid.sum().clamp_min(1)


def _fits_poorly(z: Tensor, blurred: Tensor, valid: Tensor, statistics: VolumeStatistics) -> bool:
    """A tile that is brighter than the whole volume is held to its own contrast."""
    variance = statistics.measure_variance(blurred)
    misfit = (((z - blurred).square() - _NOISE_ALLOWANCE * variance) * valid).nansum()
    energy = max(
        ((z.square() - variance) * valid).nansum(), valid.sum() * (statistics.contrast / statistics.sigma) ** 2
    )
    return bool(misfit > _MOST_MISFIT**2 * energy)


@dataclass(frozen=True)
class TileSolver:
    """Values are on the working scale, and `valid` is 1 where there is data. The last fields are `restore`'s."""

    kernel: Tensor
    grid: Grid
    method: str
    boundary: Any
    backend: Any

    @cached_property
    def _convolution(self) -> Convolution:
        return Convolution(self.kernel, self.grid)

    def _solve_on_one_scale(self, z: Tensor, valid: Tensor, statistics: VolumeStatistics) -> SolvedTile:
        weights = None if valid.all() else valid
        if self.method == "tntf":
            layer = TNTF(self.kernel, dims=3, boundary=self.boundary, backend=self.backend)
            layer._few_gaps, peak = True, statistics.peak / statistics.sigma
            u = self.grid.extend(layer(z, 1.0, data_weights=weights, floor=statistics.floor, data_range=peak))
        else:
            solve = partial(
                solve_volume, load_volume_networks(z.device), z, self.kernel, statistics, weights, self.grid
            )
            u = run_with_fallback(self.backend, partial(solve, self.backend))
        blurred = self._convolution.forward(u)
        if self.method != "tntf" and self.kernel.numel() > 1:
            u = _match_light(u, z, blurred, valid, self._convolution)
        return SolvedTile(u, _fits_poorly(z, blurred, valid, statistics))

    def _solve_around_far_values(self, z: Tensor, valid: Tensor, statistics: VolumeStatistics) -> SolvedTile:
        """Far values, such as bright beads, are solved first on a scale of their own, and the rest without them."""
        heights, peak = smooth_volume(z), statistics.peak / statistics.sigma
        if heights.max() <= FAR * peak:
            return self._solve_on_one_scale(z, valid, statistics)
        wide, shares = statistics.widen_to(heights), (heights / peak - 1).clamp(0, 1)
        factor = wide.sigma / statistics.sigma
        bright = self._solve_on_one_scale(z / factor, valid, wide)
        far, is_near = factor * self.grid.extend(shares) * bright.u, valid * (shares < 1)
        halo = self._convolution.forward(far)
        rest = self.grid.extend(1 - shares) * self._solve_on_one_scale((z - halo) * is_near, is_near, statistics).u
        # Whatever light the rest does not explain is theirs.
        owed = ((z - self._convolution.forward(rest)) * valid).sum() / (halo * valid).sum()
        return SolvedTile(
            rest + far * owed.clamp(1 - _MOST_OWED, 1 + _MOST_OWED), bright.fits_poorly, has_far_values=True
        )

    def solve(self, z: Tensor, valid: Tensor, statistics: VolumeStatistics) -> SolvedTile:
        """Under a wrong kernel the network leaves rings and cones, and Richardson–Lucy does less harm."""
        solved = self._solve_around_far_values(z, valid, statistics)
        if not solved.fits_poorly or self.method != "auto" or self.kernel.numel() == 1:
            return solved
        peak = max(statistics.peak / statistics.sigma, float(z.max()) / _MOST_RANGE)
        light = fill_volume_gaps(z, valid).relu() / peak
        u = peak * run_richardson_lucy(light, valid, self._convolution, _FALLBACK_STEPS)
        # A kernel that does not fit cannot tell how much light came from beyond the faces, so the total is kept.
        lost = ((z - self.grid.crop(u)) * valid).sum() / valid.sum()
        return solved._replace(u=u + lost, has_fallen_back=True)

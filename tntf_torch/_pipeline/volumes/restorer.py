"""Restores volumes of any type, scale and size."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._backends import BACKENDS
from ..._checks import check_count, check_option, check_sign
from ..._estimation.noise.model import NoiseModel, describe_noise
from ..._estimation.volumes.statistics import VolumeStatistics
from ..._layers.unrolling.volume import make_volume_grid
from ..._physics.grid import Grid
from ..._physics.smoothing import clamp_max_keeping_sum, clamp_min_keeping_sum
from ..._tensors.dtypes import is_integer
from ..._tensors.modes import full_precision
from ..jobs import Findings
from ..verify import result_check
from .jobs import Totals, Volume, VolumeJob
from .screening import find_hot_voxels, measure_sample
from .solving import TileSolver
from .tiles import Tile, choose_tile_shape

# How far light moves in a plane, to lift a dip to the floor or to fit a peak below the limit: a width, and rounds.
_DIP_WIDTH, _SPILL_ROUNDS = 1.5, 40


def _fit_within_limits(u: Tensor, volume: Volume, statistics: VolumeStatistics) -> tuple[Tensor, Tensor]:
    """With the same light. Also gives what stood above the upper limit."""
    if statistics.floor is not None:
        u = clamp_min_keeping_sum(u, u.new_tensor(statistics.floor), _DIP_WIDTH)
    limit = float(statistics.to_working_scale(torch.tensor(volume.limits, dtype=torch.float64, device="cpu")).max())
    if math.isinf(limit):
        return u, torch.zeros_like(u)
    ceiling = u.new_tensor(limit)
    return clamp_max_keeping_sum(u[0], ceiling, _SPILL_ROUNDS)[None], (u - ceiling).relu()


def _limit_removal(z: Tensor, u: Tensor, statistics: VolumeStatistics, valid: Tensor) -> Tensor:
    """Each plane is checked as a denoised picture is."""
    z, u, valid = (each[0].transpose(0, 1) for each in (z, u, valid))
    variance = statistics.measure_variance(result_check.to_cells(u))
    return result_check.limit_removal(z, u, variance, valid)[0].transpose(0, 1)[None]


@dataclass(frozen=True)
class VolumeRestorer:
    """The fields are arguments of `restore`."""

    device: torch.device
    method: str = "auto"
    boundary: Any = "unknown"
    strength: float = 1.0
    tile: int | None = None
    backend: Any = "auto"

    def __post_init__(self) -> None:
        check_option("method", self.method, ("auto", "learned", "tntf"))
        check_option("boundary", self.boundary, ("unknown", "circular"))
        check_option("backend", self.backend, BACKENDS)
        check_sign("strength", self.strength, allow_zero=False)
        if self.tile is not None:
            check_count("tile", self.tile, minimum=16)

    def choose_tile_shape(self, shape: tuple[int, ...], kernel: tuple[int, ...]) -> tuple[int, ...]:
        """A periodic volume is solved whole."""
        return shape if self.boundary == "circular" else choose_tile_shape(shape, kernel, self.tile)

    def measure(self, volume: Volume, noise: NoiseModel | None, findings: Findings | None) -> VolumeJob:
        """`noise` is in the volume's units, and takes the place of what is measured. `findings` are the kernel's."""
        (statistics, padding), findings = measure_sample(volume.read, volume.shape), findings or Findings()
        if statistics is None:
            findings.warn("no-valid-pixels", "it is flat, or has too few valid voxels, and is left as it was")
        else:
            if noise is None and statistics.is_correlated:
                findings.warn(
                    "uncertain-noise",
                    "its noise seems smoothed or resampled, or fine detail was taken for it; if grain is left, raise "
                    "strength, and if detail is lost, give sigma",
                )
            statistics = (statistics if noise is None else statistics.with_noise(noise)).amplify_noise(self.strength)
            findings.notes.append(f"noise: {describe_noise(statistics.to_noise_model())}")
            findings.notes += ["solved as its negative, since it is dark on a bright ground"] * (statistics.sign < 0)
            findings.notes += [f"voxels left out: the padding of {padding}"] * (padding is not None)
        return VolumeJob(volume, statistics, padding, self.choose_tile_shape(volume.shape, volume.taps.shape), findings)

    @torch.inference_mode()
    def restore_tile(self, job: VolumeJob, tile: Tile) -> tuple[Tensor, Tensor]:
        """Its kept voxels as floats that fit the result's type, and which of them were invalid and are as they were."""
        volume, statistics = job.volume, job.statistics
        values, kernel = (each.to(self.device)[None, None] for each in (volume.read(tile.context), volume.taps))
        is_invalid = ~values.isfinite() | (values == (math.nan if job.padding is None else job.padding))
        inner: Any = 0, 0, *tile.inner
        if statistics is None or is_invalid.all():
            return values[inner], torch.ones_like(is_invalid[inner])

        z = statistics.to_working_scale(values).float().masked_fill_(is_invalid, 0)
        is_hot, shape = find_hot_voxels(z, kernel, statistics), z.shape[2:]
        valid = (~(is_invalid | is_hot)).float()
        grid = Grid.periodic(shape) if self.boundary == "circular" else make_volume_grid(shape, volume.taps.shape)
        solver = TileSolver(kernel, grid, self.method, self.boundary, self.backend)
        with full_precision(z):
            u, *flags = solver.solve(z.mul_(valid), valid, statistics)
        u = grid.crop(u)
        has_failed = ~u.isfinite()
        u = torch.where(has_failed, z, u)
        if volume.kernel is None:
            u = _limit_removal(z, u, statistics, valid)
        u, spilt = _fit_within_limits(u, volume, statistics)
        maps = valid, is_hot, values >= volume.limits[1], has_failed, u.relu(), spilt
        job.add(Totals._make([*(float(each[inner].sum()) for each in maps), *flags]))

        result = statistics.from_working_scale(u[inner].to(values.dtype)).clamp(*volume.limits)
        if statistics.sign < 0 and not (values < 0).any():  # Nothing absorbs more than all the light.
            result = result.relu()
        result = result.round() if is_integer(volume.dtype) else result
        return torch.where(is_invalid[inner], values[inner], result), is_invalid[inner]

"""What is known of a volume when it is ready to be solved, and what its solved tiles have shown."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ..._estimation.noise.model import NoiseModel
from ..._estimation.volumes.statistics import VolumeStatistics
from ..._tensors.dtypes import is_integer, type_limits
from ..jobs import Findings
from .screening import ReadBox
from .tiles import Tile, list_tiles

# Warn when more than these shares of the voxels are saturated, or of the light does not fit below the type's limit.
_MOST_SATURATED, _MOST_SPILT = 1e-4, 1e-3
# Warn when an integer volume's signal spans fewer values than this.
_LEAST_STEPS = 8
_ADVICE = "give it as floats, or use --float"


class Volume(NamedTuple):
    read: ReadBox
    shape: tuple[int, ...]
    dtype: torch.dtype
    """Of the result."""
    kernel: Tensor | None
    """(d, h, w), with a sum of 1."""
    white: float | None = None
    """The greatest value that its file can hold, if that is less than its type's."""

    @property
    def limits(self) -> tuple[float, float]:
        lowest, highest = type_limits(self.dtype)
        return lowest, self.white or highest

    @property
    def taps(self) -> Tensor:
        """The kernel, or for no blur a single tap."""
        return torch.ones(1, 1, 1, device="cpu") if self.kernel is None else self.kernel


class Totals(NamedTuple):
    """Sums over voxels. Values are on the working scale."""

    valid: float = 0
    hot: float = 0
    saturated: float = 0
    failed: float = 0
    """Those at which the result was not finite."""
    light: float = 0
    spilt: float = 0
    """The light above the type's limit."""
    poor_tiles: float = 0
    """This and the next two count the tiles with each flag of `SolvedTile`."""
    far_tiles: float = 0
    fallback_tiles: float = 0


@dataclass
class VolumeJob:
    volume: Volume
    statistics: VolumeStatistics | None
    """None if there is nothing to restore."""
    padding: float | None
    """The value that marks voxels without data, if there is one."""
    tile_shape: tuple[int, ...]
    findings: Findings
    totals: Totals = field(default_factory=Totals)

    @property
    def noise(self) -> NoiseModel | None:
        return None if self.statistics is None else self.statistics.to_noise_model()

    def list_tiles(self) -> list[Tile]:
        return list(list_tiles(self.volume.shape, self.tile_shape, self.volume.taps.shape))

    def add(self, totals: Totals) -> None:
        self.totals = Totals._make(so_far + float(more) for so_far, more in zip(self.totals, totals, strict=True))

    def conclude(self) -> Findings:
        """Adds what only the results show."""
        findings, totals, statistics = self.findings, self.totals, self.statistics
        if statistics is None:
            return findings
        findings.notes += [f"voxels left out: {totals.hot:.0f} hot"] * (totals.hot > 0)
        if totals.failed:
            findings.warn(
                "not-finite", "the solver overflowed, so some of it is left as it was; mask any extreme values"
            )
        if totals.poor_tiles:
            done = ", so it was sharpened less, by Richardson–Lucy" if totals.fallback_tiles else ""
            findings.warn(
                "poor-fit", f"the kernel and the noise do not explain it{done}; check the kernel and its voxel size"
            )
        if totals.saturated > _MOST_SATURATED * totals.valid:
            findings.warn("clipped-highlights", "some of it is saturated, so the result is too faint and wide there")
        if totals.spilt > _MOST_SPILT * totals.light:
            findings.warn("peaks-clipped", f"its sharpened peaks do not fit its type; {_ADVICE}")
        if is_integer(self.volume.dtype) and statistics.peak < _LEAST_STEPS and not totals.far_tiles:
            findings.warn("few-values", f"rounding to integers loses much of the result; {_ADVICE}")
        return findings

"""Trains the networks that restore volumes, on drawn specimens alone."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._estimation.volumes.statistics import VolumeStatistics, measure_volume
from ..._layers.unrolling.volume import make_volume_grid, solve_volume
from ..._networks.volume import VolumeNetworks
from ..._networks.weights_file import write_half_precision
from ..._physics.grid import Grid
from ..loop import Recipe, Report, Schedule, fit
from ..simulate.volumes.microscopes import simulate_volume

# Shapes, how many of their axes are cropped, and their shares. A periodic axis needs no margins, which cost most of the
# time. The faces that matter most are the first and the last plane.
_LAYOUTS = {((24, 48, 48), 0): 0.3, ((32, 40, 40), 1): 0.3, ((16, 48, 48), 1): 0.2, ((20, 40, 40), 3): 0.2}
_GAPS_SHARE, _VALIDATION_VOLUMES = 0.08, 48
# Errors below this share of the scene's variance hardly count.
_NEGLIGIBLE = 2e-3
# The squared error would hardly notice if the total light were wrong by this share.
_LIGHT_ERROR, _LIGHT_WEIGHT = 0.1, 0.15


@dataclass(frozen=True)
class VolumeSettings:
    seed: int = 0


class _Example(NamedTuple):
    """On the working scale."""

    clean: Tensor
    z: Tensor
    kernel: Tensor
    statistics: VolumeStatistics
    valid: Tensor | None
    grid: Grid


def _draw_example(*seed: int) -> _Example:
    random = np.random.default_rng(seed)
    while True:
        shape, cropped = list(_LAYOUTS)[random.choice(len(_LAYOUTS), p=list(_LAYOUTS.values()))]
        clean, z, kernel = (torch.from_numpy(each)[None, None] for each in simulate_volume(random, shape, cropped))
        if (statistics := measure_volume(z)) is not None and clean.std() > 0.1 * statistics.sigma:
            break
    valid = None
    if random.random() < _GAPS_SHARE:
        valid = (
            torch.from_numpy(random.random(shape[int(random.integers(2)) :]) > 0.1 * random.random())
            .expand_as(z)
            .float()
        )
    clean, z = ((each - statistics.dark) / statistics.sigma for each in (clean, z))
    grid = Grid(make_volume_grid(shape, kernel.shape[2:]).shape[:cropped] + shape[cropped:], shape)
    return _Example(clean, z, kernel, statistics, valid, grid)


def _measure_log_error(networks: VolumeNetworks, example: _Example) -> Tensor:
    errors = example.grid.crop(solve_volume(networks, *example[1:])) - example.clean
    lost_light = errors.mean() / (example.clean - example.clean.min()).mean()
    return (errors.square().mean() / example.clean.var() + _NEGLIGIBLE).log() + _LIGHT_WEIGHT * (
        lost_light / _LIGHT_ERROR
    ).square().log1p()


class VolumeRecipe(Recipe[VolumeNetworks]):
    settings = VolumeSettings()
    averaged_steps = 100

    def build(self, checkpoint: dict[str, Any] | None) -> VolumeNetworks:
        torch.manual_seed(self.settings.seed)
        return VolumeNetworks()

    def loss(self, model: VolumeNetworks, step: int) -> Tensor:
        return _measure_log_error(model, _draw_example(self.settings.seed, 0, step))

    @cached_property
    def _held_out(self) -> list[_Example]:
        return [_draw_example(self.settings.seed, 1, index) for index in range(_VALIDATION_VOLUMES)]

    def validate(self, model: VolumeNetworks) -> float:
        return float(torch.stack([_measure_log_error(model, example) for example in self._held_out]).mean())

    def export(self, model: VolumeNetworks, output: Path) -> None:
        write_half_precision(output / "volume.npz", model.state_dict())


def fit_volume_networks(output: Path, steps: int, report: Report) -> None:
    output.mkdir(parents=True, exist_ok=True)
    fit(
        VolumeRecipe(),
        Schedule(steps, peak_rate=4e-3, cooldown=0.6, save_every=500, warm_up_steps=30),
        output,
        report=report,
    )

"""Fits the network that checks the noise. It is validated on other pictures, and on families that it never saw."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._networks.noise_check import NoiseCheckNetwork, NoiseCorrection, evaluate_waves
from ..._networks.shipped import NOISE_CHECK_WEIGHTS
from ..._networks.weights_file import write_half_precision
from ..loader import split_pictures
from ..loop import Recipe, Report, Schedule, fit
from ..simulate.degradations import HELD_OUT
from ..simulate.example_files import load_or_simulate
from ..simulate.noise_check_examples import NoiseCheckExample, simulate_check_example
from ..simulate.scenes import Scenes

# For grey and for colour.
_BATCHES, _VALIDATION_SHARE = {1: 32, 3: 16}, 1 / 20
# Cells below this share of a plane's mean power make no difference to the solver.
_WEAKEST_CELL = 0.05
_EXCESS_QUANTILE = 0.9


@dataclass(frozen=True)
class _Settings:
    examples: int


def _gather_examples(
    folder: Path, pictures: list[Tensor], planes: int, count: float, left_out: frozenset[str]
) -> NoiseCheckExample:
    """Without the few that came out as one flat colour."""
    scenes = Scenes(pictures)

    def simulate(seed: int) -> NoiseCheckExample:
        return simulate_check_example(np.random.default_rng([planes, seed]), scenes, planes, left_out)

    every = load_or_simulate(folder / f"{planes}-planes", count, simulate)
    usable = torch.stack([part.reshape(len(part), -1).isfinite().all(1) for part in every]).all(0) & (every[-1] > 0)
    return NoiseCheckExample._make(part[usable] for part in every)


def _augment(batch: NoiseCheckExample) -> NoiseCheckExample:
    """Mirrored, and often cut down to the few blocks that a small picture has."""
    side = math.isqrt(batch.valid.shape[1])
    sizes = torch.randint(3, side + 1, (2,)).tolist() if torch.rand(()) < 0.4 else [side, side]
    rows, columns = (torch.arange(size) + torch.randint(side - size + 1, ()) for size in sizes)
    kept = (side * rows[:, None] + columns).flatten()
    places = torch.cartesian_prod(*((torch.arange(size) + 0.5) / size for size in sizes))
    return batch._replace(
        features=batch.features[:, :, kept],
        log_levels=batch.log_levels[:, :, kept],
        shares=batch.shares[:, kept],
        places=(places - torch.randint(2, (len(batch.valid), 1, 2))).abs(),
        valid=batch.valid[:, kept] + 1e-6,
        true_levels=batch.true_levels[:, :, kept],
    )


def _measure_errors(found: NoiseCorrection, batch: NoiseCheckExample) -> tuple[Tensor, Tensor]:
    """Each example's cost, which is about the mean error in the log variance; and its first plane's excess."""
    by_place = (evaluate_waves(batch.places) @ found.by_place[..., None]).mT
    levels = batch.log_levels + found.curve @ batch.shares.mT + by_place
    true = batch.true_levels[..., None] * batch.true_spectrum[:, :, None]
    floor = batch.negligible[:, None, None, None] + _WEAKEST_CELL * true.mean(3, keepdim=True)
    powers = torch.logaddexp(levels[..., None] + (batch.log_spectrum + found.spectrum)[:, :, None], floor.log())
    # No block shows the cell of its own mean.
    errors = (powers - (true + floor).log())[..., 1:]
    # Taking texture for noise destroys a picture, where missing some noise only leaves it as it was.
    costs = (errors.abs() + 0.5 * (errors - 1.5).relu()).mean(3)
    planes, blocks = torch.tensor([2.0, 1, 1])[: costs.shape[1]], batch.valid / batch.valid.sum(1, keepdim=True)
    excess = (errors[:, 0].mean(2) * blocks).sum(1)
    return torch.einsum("bpn,p,bn->b", costs, planes / planes.sum(), blocks), excess


class _NoiseCheckRecipe(Recipe[NoiseCheckNetwork]):
    weight_decay, averaged_steps = 0.1, 300

    def __init__(self, pictures: list[Tensor], folder: Path, examples: int) -> None:
        self.settings, (kept, held_out) = _Settings(examples), split_pictures(pictures)
        self.training = {
            planes: _gather_examples(folder / "training", kept, planes, examples, HELD_OUT) for planes in _BATCHES
        }
        self.validation = [
            _gather_examples(folder / "validation", held_out, planes, examples * _VALIDATION_SHARE, frozenset())
            for planes in _BATCHES
        ]

    def build(self, checkpoint: dict[str, Any] | None) -> NoiseCheckNetwork:
        torch.manual_seed(0)
        return NoiseCheckNetwork()

    def _measure_loss(self, model: NoiseCheckNetwork, planes: int) -> Tensor:
        rows = torch.randint(len(self.training[planes].valid), (_BATCHES[planes],))
        batch = _augment(NoiseCheckExample._make(part[rows] for part in self.training[planes]))
        found = model(batch.evidence)
        costs, excess = _measure_errors(found, batch)
        shortfall = excess.detach() - found.excess
        # The root gives small errors their due, since ordinary noise must be measured to a few per cent.
        losses = (costs + 0.02).sqrt() + 0.03 * (found.log_error - (costs.detach() + 0.02).log()).square()
        return (losses + 0.3 * torch.maximum(_EXCESS_QUANTILE * shortfall, (_EXCESS_QUANTILE - 1) * shortfall)).mean()

    def loss(self, model: NoiseCheckNetwork, step: int) -> Tensor:
        torch.manual_seed(step)
        return torch.stack([self._measure_loss(model, planes) for planes in _BATCHES]).mean()

    def validate(self, model: NoiseCheckNetwork) -> float:
        return float(torch.cat([_measure_errors(model(each.evidence), each)[0] for each in self.validation]).mean())

    def export(self, model: NoiseCheckNetwork, output: Path) -> None:
        write_half_precision(output / NOISE_CHECK_WEIGHTS.name, model.state_dict())


def fit_noise_check(pictures: list[Tensor], output: Path, examples: int, steps: int, report: Report) -> None:
    """Writes noise_check.npz. The pictures must include colour ones."""
    fit(_NoiseCheckRecipe(pictures, output, examples), Schedule(steps, 3e-3, 2 / 3, 1000), output, report=report)

"""Fits the network that checks the noise. It is validated on other pictures, and on families that it never saw."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..._networks.estimation.noise import BANDS, FEATURES
from ..._networks.estimation.noise_check import CELLS, NoiseCheckNetwork, NoiseCorrection, evaluate_waves
from ..._networks.shipped import NOISE_CHECK_WEIGHTS
from ..._networks.weights_file import write_half_precision
from ..._physics.noise import BAND_SHARES
from ..loader import split_pictures
from ..loop import Recipe, Report, Schedule, fit
from ..simulate.degradations import HELD_OUT
from ..simulate.examples.files import load_or_simulate
from ..simulate.examples.noise_check import NoiseCheckExample, simulate_check_example
from ..simulate.scenes import Scenes

# For grey and for colour. Grey is harder, and has as many times more examples.
_BATCHES, _VALIDATION_SHARE = {1: 30, 3: 20}, 1 / 20
# Cells below this share of a plane's mean power make no difference to the solver.
_WEAKEST_CELL = 0.05
# A denoiser leaves at least this share of the noise, and an error below this many negligible variances goes unseen.
_LEAST_LEFT, _UNSEEN = 0.02, 10
_HARM_QUANTILE = 0.95
# An estimate has taken texture for noise if the log error grows by this much.
_TEXTURE_HARM = 0.3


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

    every = NoiseCheckExample._make(load_or_simulate(folder / f"{planes}-planes", count, simulate))
    usable = torch.stack([part.reshape(len(part), -1).isfinite().all(1) for part in every]).all(0)
    return NoiseCheckExample._make(part[usable & (every.negligible > 0)] for part in every)


def _transpose(batch: NoiseCheckExample) -> NoiseCheckExample:
    """The spectra alone, since the places are mirrored at random anyway."""
    cells, order = torch.arange(CELLS).view(BANDS, BANDS).T.flatten(), torch.arange(batch.features.shape[-1])
    for start in (0, FEATURES):
        order[start : start + CELLS] = start + cells
    spectra = {name: getattr(batch, name)[..., cells] for name in ("log_spectrum", "true_spectrum", "true_signal")}
    return batch._replace(features=batch.features[..., order], **spectra)


def _turn_patches(patches: Tensor) -> Tensor:
    patches = patches.flip([axis for axis in (3, 4) if torch.rand(()) < 0.5])
    return patches.mT if torch.rand(()) < 0.5 else patches


def _augment(batch: NoiseCheckExample) -> NoiseCheckExample:
    """Mirrored, and often cut down to the few blocks that a small picture has."""
    side = math.isqrt(batch.valid.shape[1])
    sizes = torch.randint(3, side + 1, (2,)).tolist() if torch.rand(()) < 0.6 else [side, side]
    rows, columns = (torch.arange(size) + torch.randint(side - size + 1, ()) for size in sizes)
    kept = (side * rows[:, None] + columns).flatten()
    places = torch.cartesian_prod(*((torch.arange(size) + 0.5) / size for size in sizes))
    batch = batch._replace(
        features=batch.features[:, :, kept],
        patches=_turn_patches(batch.patches[:, torch.randperm(batch.patches.shape[1])[: len(kept)]]),
        log_levels=batch.log_levels[:, :, kept],
        shares=batch.shares[:, kept],
        places=(places - torch.randint(2, (len(batch.valid), 1, 2))).abs(),
        valid=batch.valid[:, kept] + 1e-6,
        true_levels=batch.true_levels[:, :, kept],
        true_signal=batch.true_signal[:, :, kept],
    )
    return _transpose(batch) if torch.rand(()) < 0.5 else batch


class _Errors(NamedTuple):
    """For each example."""

    of_variance: Tensor
    """The mean error in its logarithm."""
    of_result: Tensor
    """The logarithm of a Wiener filter's squared error with this estimate, over that with the true noise."""
    harm: Tensor
    """The same, over that of the input."""


def _apply_correction(found: NoiseCorrection, batch: NoiseCheckExample) -> Tensor:
    """The log power in each plane, block and cell. No block shows the cell of its own mean."""
    by_place = (evaluate_waves(batch.places) @ found.by_place[..., None]).mT
    levels = batch.log_levels + found.curve @ batch.shares.mT + by_place
    return levels[..., None] + (batch.log_spectrum + found.spectrum)[:, :, None, 1:]


def _measure_errors(log_estimate: Tensor, batch: NoiseCheckExample) -> _Errors:
    """The filter prices each mistake: too much noise costs little in a plain picture, and too little costs much."""
    estimate = log_estimate.clamp_max(30).exp()
    noise, signal = (
        batch.true_levels[..., None] * batch.true_spectrum[:, :, None, 1:],
        batch.true_signal[..., 1:].float().exp(),
    )
    planes, blocks = torch.tensor([2.0, 1, 1])[: noise.shape[1]], batch.valid / batch.valid.sum(1, keepdim=True)

    floor = (batch.negligible + batch.grain)[:, None, None, None] + _WEAKEST_CELL * noise.mean(3, keepdim=True)
    misfits = ((estimate + floor) / (noise + floor)).log().abs().mean(3)

    cells = torch.outer(*[torch.tensor(BAND_SHARES)] * 2).flatten()[1:]

    def average(powers: Tensor) -> Tensor:
        return ((powers @ cells).mean(1) * blocks).sum(1)

    def filter_with(assumed: Tensor) -> Tensor:
        removed = (assumed / (signal + noise + 1e-9)).clamp_max(1)
        return average(removed.square() * signal + (1 - removed).square() * noise)

    before, after = average(noise), filter_with(estimate)
    least = _LEAST_LEFT * before + batch.negligible + batch.grain
    unseen = least + _UNSEEN * batch.negligible
    return _Errors(
        torch.einsum("bpn,p,bn->b", misfits, planes / planes.sum(), blocks),
        ((after + least) / (filter_with(noise) + least)).log(),
        ((after + unseen) / (before + unseen)).log(),
    )


def _measure_texture_loss(found: NoiseCorrection, harm: Tensor, batch: NoiseCheckExample) -> Tensor:
    """The white level counts only where it would be used, or should be."""
    is_texture, white = (harm > _TEXTURE_HARM).float(), _measure_errors(found.white_level[..., None, None], batch)
    share = is_texture.maximum(found.texture_odds.detach().sigmoid())
    # The worse the harm, the more it matters to see it.
    surprise = F.binary_cross_entropy_with_logits(found.texture_odds, is_texture, harm.clamp(1, 3), reduction="none")
    return surprise + share * (0.3 * white.of_variance + white.of_result)


def _measure_loss(model: NoiseCheckNetwork, batch: NoiseCheckExample) -> Tensor:
    found = model(batch.evidence)
    errors = _measure_errors(_apply_correction(found, batch), batch)
    shortfall = errors.harm.detach() - found.harm
    bias_left = (batch.bias_weights * (model.clipping_bias(batch.clipping_features) - batch.true_bias).square()).sum(
        (1, 2)
    )
    losses = [
        # The root gives small errors their due, since ordinary noise must be measured to a few per cent.
        (errors.of_variance + 0.02).sqrt(),
        0.7 * errors.of_result,
        0.5 * torch.maximum(_HARM_QUANTILE * shortfall, (_HARM_QUANTILE - 1) * shortfall),
        0.5 * (bias_left / _LEAST_LEFT).log1p(),
        _measure_texture_loss(found, errors.harm.detach(), batch),
    ]
    return torch.stack(losses).sum(0).mean()


class _NoiseCheckRecipe(Recipe[NoiseCheckNetwork]):
    weight_decay, averaged_steps = 0.1, 300

    def __init__(self, pictures: list[Tensor], folder: Path, examples: int) -> None:
        self.settings, (kept, held_out) = _Settings(examples), split_pictures(pictures)
        self.training = {
            planes: _gather_examples(folder / "training", kept, planes, examples * size / _BATCHES[3], HELD_OUT)
            for planes, size in _BATCHES.items()
        }
        self.validation = [
            _gather_examples(folder / "validation", held_out, planes, examples * _VALIDATION_SHARE, frozenset())
            for planes in _BATCHES
        ]

    def build(self, checkpoint: dict[str, Any] | None) -> NoiseCheckNetwork:
        torch.manual_seed(0)
        return NoiseCheckNetwork()

    def loss(self, model: NoiseCheckNetwork, step: int) -> Tensor:
        torch.manual_seed(step)
        losses = []
        for planes, examples in self.training.items():
            rows = torch.randint(len(examples.valid), (_BATCHES[planes],))
            losses.append(_measure_loss(model, _augment(NoiseCheckExample._make(part[rows] for part in examples))))
        return torch.stack(losses).mean()

    def validate(self, model: NoiseCheckNetwork) -> float:
        return float(torch.stack([_measure_loss(model, each) for each in self.validation]).mean())

    def export(self, model: NoiseCheckNetwork, output: Path) -> None:
        write_half_precision(output / NOISE_CHECK_WEIGHTS.name, model.state_dict())


def fit_noise_check(pictures: list[Tensor], output: Path, examples: int, steps: int, report: Report) -> None:
    """Writes noise_check.npz. The pictures must include colour ones."""
    fit(_NoiseCheckRecipe(pictures, output, examples), Schedule(steps, 3e-3, 2 / 3, 1000), output, report=report)

"""Fits the networks of `NoiseModel.fit`, one for grey and one for colour, on simulated sensors."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._networks.estimation.noise import BANDS, NoiseNetwork
from ..._networks.shipped import NOISE_WEIGHTS
from ..._networks.weights_file import write_half_precision
from ..loader import split_pictures
from ..loop import Recipe, Report, Schedule, fit
from ..simulate.examples.files import load_or_simulate
from ..simulate.examples.noise import BLOCKS, KINDS, NoiseExample, simulate_noise_example
from ..simulate.scenes import Scenes

_BATCH, _VALIDATION_SHARE = 64, 1 / 20


@dataclass(frozen=True)
class _Settings:
    planes: int
    examples: int


def _gather_examples(folder: Path, pictures: list[Tensor], planes: int, count: float) -> NoiseExample:
    """Without the few that came out as one flat colour."""
    scenes = Scenes(pictures)

    def simulate(kind: str, seed: int) -> NoiseExample:
        random = np.random.default_rng([planes, list(KINDS[planes]).index(kind), seed])
        return simulate_noise_example(random, scenes, planes, kind)

    files = [
        load_or_simulate(folder / kind, share * count, partial(simulate, kind)) for kind, share in KINDS[planes].items()
    ]
    every = NoiseExample(*map(torch.cat, zip(*files, strict=True)))
    usable = every.curve.isfinite().all((1, 2)) & (every.negligible > 0)
    return NoiseExample(*(part[usable] for part in every))


def _augment(batch: NoiseExample) -> NoiseExample:
    """Leaving out some blocks, and transposing, makes each example new."""
    kept = torch.randperm(BLOCKS)[: BLOCKS * 3 // 4]
    features, spectrum = batch.features[:, kept].float(), batch.spectrum
    if torch.rand(()) < 0.5:
        cells = features.unflatten(2, (spectrum.shape[1], -1))[..., : BANDS**2].unflatten(3, (BANDS, BANDS))
        cells[:], spectrum = cells.mT.clone(), spectrum.mT
    return batch._replace(features=features, shares=batch.shares[:, kept], spectrum=spectrum)


def _measure_errors(network: NoiseNetwork, batch: NoiseExample) -> tuple[Tensor, Tensor]:
    """Each example's mean error in the log variance, over planes, steps and cells; and the log of the expected one."""
    curve, spectrum, expected = network(batch.features.float(), batch.shares.float())
    negligible = batch.negligible[:, None, None, None, None]
    found = torch.logaddexp(curve[..., None, None] + spectrum[:, :, None], negligible.log())
    true = (batch.curve[..., None, None] * batch.spectrum[:, :, None] + negligible).log()
    # Rare steps count for more than their share, since they hold the bright detail. Luma counts twice.
    steps, planes = batch.shares.float().sum(1).sqrt(), torch.tensor([2.0, 1, 1])[: network.planes]
    cells = (torch.arange(BANDS**2) > 0).float()
    # Taking texture for noise destroys a picture, where missing some noise only leaves it as it was.
    costs = (found - true).abs() + 0.5 * (found - true - 1.5).relu()
    mean = torch.einsum("bpkc,p,bk,c->b", costs.flatten(3), planes, steps, cells)
    return mean / (planes.sum() * steps.sum(1) * cells.sum()), expected


class _NoiseRecipe(Recipe[NoiseNetwork]):
    max_gradient_norm, weight_decay = torch.inf, 0.1

    def __init__(self, pictures: list[Tensor], folder: Path, planes: int, examples: int) -> None:
        self.settings, (kept, held_out) = _Settings(planes, examples), split_pictures(pictures)
        self.training = _gather_examples(folder / "training", kept, planes, examples)
        self.validation = _gather_examples(folder / "validation", held_out, planes, examples * _VALIDATION_SHARE)

    def build(self, checkpoint: dict[str, Any] | None) -> NoiseNetwork:
        torch.manual_seed(0)
        return NoiseNetwork(self.settings.planes)

    def loss(self, model: NoiseNetwork, step: int) -> Tensor:
        torch.manual_seed(step)
        rows = torch.randint(len(self.training.curve), (_BATCH,))
        error, expected = _measure_errors(model, _augment(NoiseExample(*(part[rows] for part in self.training))))
        return error.mean() + 0.03 * (expected - (error.detach() + 0.05).log()).square().mean()

    def validate(self, model: NoiseNetwork) -> float:
        """The mean error in the log variance."""
        return float(_measure_errors(model, self.validation)[0].mean())


def fit_noise_networks(pictures: list[Tensor], output: Path, examples: int, steps: int, report: Report) -> None:
    """Writes noise.npz. The pictures must include colour ones."""
    state: dict[str, Tensor] = {}
    for planes in KINDS:
        # Grey has more examples, and no chroma to go by.
        folder, schedule = output / f"{planes}-planes", Schedule(steps * (2 if planes == 1 else 1), 3e-3, 2 / 3, 1000)
        network = fit(_NoiseRecipe(pictures, folder, planes, examples), schedule, folder, report=report)
        state |= network.state_dict(prefix=f"{planes}/")
    write_half_precision(output / NOISE_WEIGHTS.name, state)

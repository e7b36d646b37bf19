"""Trains `LearnedTNTF`."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._layers.half_precision import set_inner_dtype
from ..._layers.learned import Design, LearnedTNTF
from ..._networks.planner import count_fast_iterations
from ..._networks.stored_shapes import has_enlarger
from ..._physics.smoothing import max_filter
from ..._ranks import Ranks
from ..._tensors.host import to_device
from ..examples import Batch
from ..history import WEIGHTS
from ..loop import Recipe
from ..real_pairs import RealSamples
from ..simulate.batches import Samples
from ..warm_start import change_design, revive_dead_units
from ..workers import prefetch_batches

SHAPE_SETTINGS = ("stages", "width", "depth", "shared", "design")
_VALIDATION_BATCHES = 24
# A photograph's squared error after denoising is about this many times σ.
_USUAL_ERROR_PER_SIGMA, _NEGLIGIBLE_ERROR = 0.01, 2e-5
# After deblurring it is about this many times √σ, and after an operator, which loses detail for good, at least this.
_USUAL_ERROR_PER_ROOT_SIGMA, _USUAL_ERROR_OF_OPERATORS = 0.005, 6e-4
# Shares of that error. A drawing is plain all over, so its plain crops do set its PSNR.
_FLOOR, _FLOOR_OF_DRAWINGS = 0.3, 0.1
# Near values above this, errors count in proportion to those values.
_BRIGHT = 4.0
# The equivariant design learns to stop early and to go on. These are the chances of the steps that `method="fast"`
# takes, and of any number up to `_MOST_EXTRA_STEPS` more than there are stages.
_FAST_CHANCE, _ANY_CHANCE, _MOST_EXTRA_STEPS = 0.2, 0.05, 3
# It is told a range that is wrong by this deviation of the logarithm, as a measured one may be.
_RANGE_ERROR = 0.2
# Without it the weights grow in a long run, and most units of the coarse blocks die.
_WEIGHT_DECAY = 0.05


@dataclass(frozen=True)
class RestorationSettings:
    seed: int
    batch_size: int
    patch: int
    stages: int
    width: int
    depth: int
    shared: bool
    design: Design = "compact"
    only_enlarger: bool = False


def squared_errors(layer: LearnedTNTF, batch: Batch, device: torch.device, data_range: float = 1) -> Tensor:
    layer.boundary, layer._has_unit_range = batch.boundary, True
    data_weights = None if batch.data_weights is None else batch.data_weights.to(device)
    given = {"kernel": batch.kernel, "noise": batch.noise, "floor": batch.floor, "operator": batch.operator}
    sigma, clean = None if batch.noise else batch.sigma, batch.clean.to(device)
    restored = layer(batch.degraded.to(device), sigma, data_weights=data_weights, data_range=data_range, **given)
    is_scored, clean = clean.isfinite(), clean.nan_to_num()
    is_bright = (batch.clean.numpy() > _BRIGHT).any()  # Asked of the host, which need not wait for the answer.
    weights = is_scored / (max_filter(clean, 2) / _BRIGHT).clamp_min(1) if is_bright else is_scored
    return ((restored - clean) * weights).square().mean((1, 2, 3))


def _choose_iterations(random: np.random.Generator, stages: int, batch: Batch) -> int:
    fast = count_fast_iterations(stages, is_denoising=batch.kernel is None and batch.operator is None)
    counts = [fast, int(random.integers(stages + _MOST_EXTRA_STEPS)) + 1, stages]
    return int(random.choice(counts, p=[_FAST_CHANCE, _ANY_CHANCE, 1 - _FAST_CHANCE - _ANY_CHANCE]))


def log_loss(errors: Tensor, batch: Batch) -> Tensor:
    """A picture's PSNR is set by its detailed parts, so a crop counts for less once its error is far below theirs."""
    usual = torch.minimum(_USUAL_ERROR_PER_SIGMA * batch.sigma, batch.sigma**2 / 2) + _NEGLIGIBLE_ERROR
    of_photographs = usual
    if batch.kernel is not None:
        of_photographs = torch.maximum(usual, _USUAL_ERROR_PER_ROOT_SIGMA * batch.sigma.sqrt())
    elif batch.operator is not None:
        of_photographs = usual.clamp_min(_USUAL_ERROR_OF_OPERATORS)
    floor = torch.where(batch.is_drawn, _FLOOR_OF_DRAWINGS * usual, _FLOOR * of_photographs)
    return (errors + to_device(floor, errors.device, errors.dtype)).log().mean()


class RestorationRecipe(Recipe[LearnedTNTF]):
    """From scratch, or from the weights file `start`. It writes weights.npz."""

    settings: RestorationSettings
    averaged_steps = 600

    def __init__(
        self,
        training: Samples | RealSamples,
        validation: Samples | RealSamples,
        settings: RestorationSettings,
        start: Path | None,
        ranks: Ranks,
        inner_dtype: torch.dtype | None = None,
        workers: int = 0,
    ) -> None:
        self.training, self.validation, self.inner_dtype = training, validation, inner_dtype
        self.settings, self.start, self.ranks, self.workers = settings, start, ranks, workers
        self._batches: Iterator[Batch] | None = None
        self.weight_decay = _WEIGHT_DECAY if settings.design == "equivariant" else 0

    def build(self, checkpoint: dict[str, Any] | None) -> LearnedTNTF:
        settings = self.settings
        torch.manual_seed(settings.seed)
        if self.start is None or checkpoint is not None:
            layer = LearnedTNTF(**{name: getattr(settings, name) for name in SHAPE_SETTINGS})
        else:
            layer = LearnedTNTF.pretrained(weights=self.start, trainable=True).train()
        if layer._design != settings.design:
            layer = change_design(layer, settings.design)
            batches = map(self.training.batch, range(_VALIDATION_BATCHES))
            revive_dead_units(layer, lambda: [squared_errors(layer, batch, torch.device("cpu")) for batch in batches])
        if settings.only_enlarger:
            layer.requires_grad_(False)._set_enlarger(True)
            layer.enlarger.requires_grad_()
        elif checkpoint is not None and settings.design != "compact":
            layer._set_enlarger(has_enlarger(checkpoint["layer"]))
        set_inner_dtype(layer, self.inner_dtype)
        return layer

    def loss(self, model: LearnedTNTF, step: int) -> Tensor:
        if self._batches is None:
            self._batches = prefetch_batches(self.training, self.ranks, step, self.workers)
        batch = next(self._batches)
        random, data_range = np.random.default_rng([step, self.settings.seed, 0, 1]), 1.0
        if self.settings.design == "equivariant" and not self.settings.only_enlarger:
            model.iterations = _choose_iterations(random, model.stages, batch)
            data_range = random.lognormal(0, _RANGE_ERROR)
        return log_loss(squared_errors(model, batch, self.ranks.device, data_range), batch)

    def validate(self, model: LearnedTNTF) -> float:
        """The mean PSNR of fixed crops, in decibels."""
        batches = map(self.validation.batch, range(_VALIDATION_BATCHES))
        errors = torch.cat([squared_errors(model, batch, self.ranks.device) for batch in batches])
        return float(-10 * (errors + _NEGLIGIBLE_ERROR).log10().mean())

    def export(self, model: LearnedTNTF, output: Path) -> None:
        model.save(output / WEIGHTS)

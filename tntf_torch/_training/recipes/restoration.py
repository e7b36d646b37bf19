"""Trains `LearnedTNTF`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._layers.learned import Design, LearnedTNTF
from ..._networks.stored_shapes import has_enlarger
from ..._ranks import Ranks
from ..history import WEIGHTS
from ..loop import Recipe
from ..real_pairs import RealSamples
from ..simulate.batches import Batch, Samples

_VALIDATION_BATCHES = 24
# A photograph's squared error after denoising is about this many times σ.
_USUAL_ERROR_PER_SIGMA, _NEGLIGIBLE_ERROR = 0.01, 2e-5
# After deblurring it is about this many times √σ, and after an operator, which loses detail for good, at least this.
_USUAL_ERROR_PER_ROOT_SIGMA, _USUAL_ERROR_OF_OPERATORS = 0.005, 6e-4
# Shares of that error. A drawing is plain all over, so its plain crops do set its PSNR.
_FLOOR, _FLOOR_OF_DRAWINGS = 0.3, 0.1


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


def squared_errors(layer: LearnedTNTF, batch: Batch, device: torch.device) -> Tensor:
    layer.boundary = batch.boundary
    data_weights = None if batch.data_weights is None else batch.data_weights.to(device)
    given = {"kernel": batch.kernel, "noise": batch.noise, "floor": batch.floor, "operator": batch.operator}
    restored = layer(
        batch.degraded.to(device), None if batch.noise else batch.sigma, data_weights=data_weights, **given
    )
    return (restored - batch.clean.to(device)).square().mean((1, 2, 3))


def log_loss(errors: Tensor, batch: Batch) -> Tensor:
    """A picture's PSNR is set by its detailed parts, so a crop counts for less once its error is far below theirs."""
    usual = torch.minimum(_USUAL_ERROR_PER_SIGMA * batch.sigma, batch.sigma**2 / 2) + _NEGLIGIBLE_ERROR
    of_photographs = usual
    if batch.kernel is not None:
        of_photographs = torch.maximum(usual, _USUAL_ERROR_PER_ROOT_SIGMA * batch.sigma.sqrt())
    elif batch.operator is not None:
        of_photographs = usual.clamp_min(_USUAL_ERROR_OF_OPERATORS)
    floor = torch.where(batch.is_drawn, _FLOOR_OF_DRAWINGS * usual, _FLOOR * of_photographs)
    return (errors + floor.to(errors)).log().mean()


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
    ) -> None:
        self.training, self.validation = training, validation
        self.settings, self.start, self.ranks = settings, start, ranks

    def build(self, checkpoint: dict[str, Any] | None) -> LearnedTNTF:
        settings = self.settings
        torch.manual_seed(settings.seed)
        if self.start is None:
            shape: dict[str, Any] = {
                name: getattr(settings, name) for name in ("stages", "width", "depth", "shared", "design")
            }
            layer = LearnedTNTF(**shape)
        else:
            layer = LearnedTNTF.pretrained(weights=self.start, trainable=True).train()
        if settings.only_enlarger:
            layer.requires_grad_(False)._set_enlarger(True)
            layer.enlarger.requires_grad_()
        elif checkpoint is not None and settings.design == "joint":
            layer._set_enlarger(has_enlarger(checkpoint["layer"]))  # The shipped weights may have changed since.
        return layer

    def loss(self, model: LearnedTNTF, step: int) -> Tensor:
        batch = self.training.batch(step, self.ranks.rank)
        return log_loss(squared_errors(model, batch, self.ranks.device), batch)

    def validate(self, model: LearnedTNTF) -> float:
        """The mean PSNR of fixed crops, in decibels."""
        batches = map(self.validation.batch, range(_VALIDATION_BATCHES))
        errors = torch.cat([squared_errors(model, batch, self.ranks.device) for batch in batches])
        return float(-10 * (errors + _NEGLIGIBLE_ERROR).log10().mean())

    def export(self, model: LearnedTNTF, output: Path) -> None:
        model.save(output / WEIGHTS)

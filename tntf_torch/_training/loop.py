"""Training `LearnedTNTF`: the loss, the loop and validation."""

from collections.abc import Callable
from copy import deepcopy
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._atomic import remove_abandoned
from .._layers.learned import LearnedTNTF
from .._layers.stored_shapes import has_enlarger
from .._ranks import Ranks
from .checkpoints import Learner, Recipe, read_checkpoint, resume, write_checkpoint
from .optimiser import Soap
from .samples import Batch, Samples

_WARM_UP_STEPS = 100
_VALIDATION_BATCHES = 24
_HELD_OUT_EVERY = 20
# The average reaches back over a tenth of the steps so far, and at most this many.
_LONGEST_AVERAGE = 600
# A photograph's squared error after denoising is about this many times σ.
_USUAL_ERROR_PER_SIGMA, _NEGLIGIBLE_ERROR = 0.01, 2e-5
# After deblurring it is about this many times √σ, and after an operator, which loses detail for good, at least this.
_USUAL_ERROR_PER_ROOT_SIGMA, _USUAL_ERROR_OF_OPERATORS = 0.005, 6e-4
# Shares of that error. A drawing is plain all over, so its plain crops do set its PSNR.
_FLOOR, _FLOOR_OF_DRAWINGS = 0.3, 0.1


class Schedule(NamedTuple):
    """What a resumed run may change."""

    steps: int
    peak_rate: float
    cooldown: float
    """The share of the steps, at the end, over which the rate falls."""
    denoising_share: float
    super_resolution_share: float
    save_every: int

    def rate(self, step: int) -> float:
        falling = (1 - step / self.steps) / self.cooldown + 0.01 if self.cooldown else 1
        return self.peak_rate * min((step + 1) / _WARM_UP_STEPS, 1, falling)


def squared_errors(layer: LearnedTNTF, batch: Batch, device: torch.device) -> Tensor:
    layer.boundary = batch.boundary
    trust = None if batch.trust is None else batch.trust.to(device)
    given = {"kernel": batch.kernel, "noise": batch.noise, "floor": batch.floor, "operator": batch.operator}
    restored = layer(batch.degraded.to(device), None if batch.noise else batch.sigma, data_weights=trust, **given)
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


@torch.no_grad()
def validate(layer: LearnedTNTF, samples: Samples, device: torch.device) -> float:
    """The mean PSNR of fixed crops, in decibels."""
    errors = [squared_errors(layer, samples.batch(index), device) for index in range(_VALIDATION_BATCHES)]
    return float(-10 * (torch.cat(errors) + _NEGLIGIBLE_ERROR).log10().mean())


def _first_layer(recipe: Recipe, start: Path | None, stored: dict[str, Any] | None) -> LearnedTNTF:
    torch.manual_seed(recipe.seed)
    if start is None:
        layer = LearnedTNTF(
            stages=recipe.stages, width=recipe.width, depth=recipe.depth, shared=recipe.shared, design=recipe.design
        )
    else:
        layer = LearnedTNTF.pretrained(weights=start, trainable=True).train()
    if recipe.only_enlarger:
        layer.requires_grad_(False)._set_enlarger(True)
        layer.enlarger.requires_grad_()
    elif stored is not None and recipe.design == "joint":
        layer._set_enlarger(has_enlarger(stored["layer"]))  # The shipped weights may have changed since.
    return layer


def _trainable(layer: LearnedTNTF) -> list[Tensor]:
    return [parameter for parameter in layer.parameters() if parameter.requires_grad]


def _learner(layer: LearnedTNTF, ranks: Ranks) -> Learner:
    average = deepcopy(layer.to(ranks.device)).requires_grad_(False)
    if ranks.size == 1:
        return Learner(layer, average, Soap(_trainable(layer), 0))
    from torch.distributed.optim import ZeroRedundancyOptimizer  # Not every build of torch has it.

    # Each rank updates a share of the weights, since a step of SOAP costs a sixth of a gradient.
    return Learner(
        layer, average, ZeroRedundancyOptimizer(_trainable(layer), Soap, lr=0, parameters_as_bucket_view=True)
    )


def _descend(learner: Learner, batch: Batch, ranks: Ranks, step: int) -> None:
    layer, average, optimiser = learner
    optimiser.zero_grad()
    log_loss(squared_errors(layer, batch, ranks.device), batch).backward()
    ranks.average_gradients(_trainable(layer))
    if nn.utils.clip_grad_norm_(layer.parameters(), 1.0).isfinite():
        optimiser.step()
    with torch.no_grad():
        for mean, latest in zip(average.parameters(), layer.parameters(), strict=True):
            mean.lerp_(latest, 1 / min(1 + step / 10, _LONGEST_AVERAGE))


def train(
    pictures: list[Tensor],
    output: Path,
    recipe: Recipe,
    schedule: Schedule,
    ranks: Ranks,
    *,
    start: Path | None,
    report: Callable[[int, float | None], None],
) -> None:
    """Train on (C, H, W) pictures, into `output`/weights.npz, from scratch or from the weights file `start`.

    `report` gets each step, and any validation PSNR.
    """
    if len(pictures) < 2:
        raise ValueError(f"training needs at least 2 pictures, since some are held out; got {len(pictures)}")
    kept = [picture for index, picture in enumerate(pictures) if index % _HELD_OUT_EVERY]
    shares = schedule.denoising_share, 1 if recipe.only_enlarger else schedule.super_resolution_share
    training = Samples(kept, recipe.seed, recipe.batch_size, recipe.patch, *shares)
    held_out = pictures[::_HELD_OUT_EVERY]
    validation = Samples(held_out, 0, recipe.batch_size, recipe.patch, super_resolution_share=recipe.only_enlarger)

    remove_abandoned(output)
    checkpoint = output / "checkpoint.pt"
    stored = read_checkpoint(checkpoint, recipe) if checkpoint.exists() else None
    learner = _learner(_first_layer(recipe, start, stored), ranks)
    first = 0 if stored is None else resume(stored, learner)
    for step in range(first, schedule.steps):
        learner.optimiser.param_groups[0]["lr"] = schedule.rate(step)
        _descend(learner, training.batch(step, ranks.rank), ranks, step)
        done, score = step + 1, None
        if done % schedule.save_every == 0 or done == schedule.steps:
            if ranks.size > 1:
                learner.optimiser.consolidate_state_dict()  # type: ignore[attr-defined]
            if ranks.rank == 0:
                write_checkpoint(checkpoint, recipe, learner, done)
                learner.average.save(output / "weights.npz")
                score = validate(learner.average, validation, ranks.device)
        report(done, score)

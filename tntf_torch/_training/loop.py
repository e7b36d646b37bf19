"""The training loop of every recipe: the rate, the optimiser, the running average, checkpoints and validation."""

from collections.abc import Callable
from copy import deepcopy
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar, cast

import torch
from torch import Tensor, nn

from .._atomic import remove_abandoned
from .._ranks import Ranks
from .._tensors.internals import lerp_each, multiply_each
from .checkpoints import CHECKPOINT, Learner, read_checkpoint, resume, write_checkpoint
from .history import History
from .optimiser import Soap

Model = TypeVar("Model", bound=nn.Module)
Report = Callable[[int, float | None], None]
"""Is given the number of steps done, and a validation score whenever there is one."""
ONE_PROCESS = Ranks(0, 1, torch.device("cpu"))


class Schedule(NamedTuple):
    """What a resumed run may change."""

    steps: int
    peak_rate: float
    cooldown: float
    """The share of the steps, at the end, over which the rate falls."""
    save_every: int = 250
    warm_up_steps: int = 100

    def rate(self, step: int) -> float:
        falling = (1 - step / self.steps) / self.cooldown + 0.01 if self.cooldown else 1
        return self.peak_rate * min((step + 1) / self.warm_up_steps, 1, falling)


class Recipe(Generic[Model]):
    """What to train, and on what."""

    settings: Any
    """A dataclass, which a resumed run must share with its checkpoint."""
    optimiser: type[torch.optim.Optimizer] = Soap
    max_gradient_norm = 1.0
    weight_decay = 0.0
    averaged_steps = 1
    """The running average reaches back over a tenth of the steps so far, and at most this many."""

    def build(self, checkpoint: dict[str, Any] | None) -> Model:
        """The model at its start. The loop then loads the checkpoint's weights into it."""
        raise NotImplementedError

    def loss(self, model: Model, step: int) -> Tensor:
        raise NotImplementedError

    def validate(self, model: Model) -> float | None:
        return None

    def export(self, model: Model, output: Path) -> None:
        """Write the weights as users load them. It is called with each checkpoint."""

    def extras(self) -> dict[str, Any]:
        """What else a checkpoint must hold."""
        return {}


def _trainable(model: nn.Module) -> list[Tensor]:
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def _make_learner(recipe: Recipe[Model], model: Model, ranks: Ranks) -> Learner:
    average = deepcopy(model.to(ranks.device)).requires_grad_(False)
    if ranks.size == 1:
        return Learner(model, average, recipe.optimiser(_trainable(model), lr=0))  # type: ignore[call-arg]
    from torch.distributed.optim import ZeroRedundancyOptimizer  # Not every build of torch has it.

    # Each rank updates a share of the weights, since a step of SOAP costs a sixth of a gradient.
    shared = ZeroRedundancyOptimizer(_trainable(model), recipe.optimiser, lr=0, parameters_as_bucket_view=True)
    return Learner(model, average, shared)


def _take_step(recipe: Recipe[Any], learner: Learner, ranks: Ranks, step: int, rate: float) -> float:
    """Returns this rank's loss."""
    model, average, optimiser = learner
    optimiser.param_groups[0]["lr"] = rate
    optimiser.zero_grad()
    loss = recipe.loss(model, step)
    loss.backward()
    ranks.average_gradients(_trainable(model))
    parameters: list[Tensor] = list(model.parameters())
    if nn.utils.clip_grad_norm_(parameters, recipe.max_gradient_norm).isfinite():
        optimiser.step()
    with torch.no_grad():
        if recipe.weight_decay:  # Only of the weights that were used, or a part that few batches use would fade away.
            multiply_each([each for each in parameters if each.grad is not None], 1 - recipe.weight_decay * rate)
        lerp_each(list(average.parameters()), parameters, 1 / min(1 + step / 10, recipe.averaged_steps))
    return loss.item()


@torch.no_grad()
def _export_and_validate(recipe: Recipe[Model], model: Model, output: Path) -> float | None:
    recipe.export(model, output)
    return recipe.validate(model)


def fit(
    recipe: Recipe[Model],
    schedule: Schedule,
    output: Path,
    ranks: Ranks = ONE_PROCESS,
    report: Report = lambda step, score: None,
    history: History | None = None,
) -> Model:
    """Train, or go on from `output`/checkpoint.pt. Returns the model with the running average of its weights.

    With a `history`, which only one rank may have, the start is validated and reported too.
    """
    remove_abandoned(output)
    checkpoint = output / CHECKPOINT
    stored = read_checkpoint(checkpoint, recipe.settings) if checkpoint.exists() else None
    learner = _make_learner(recipe, recipe.build(stored), ranks)
    first, average = 0 if stored is None else resume(stored, learner), cast(Model, learner.average)
    del stored
    if history is not None and (score := _export_and_validate(recipe, average, output)) is not None:
        history.start(first, score)
        report(first, score)
    for step in range(first, schedule.steps):
        loss = _take_step(recipe, learner, ranks, step, schedule.rate(step))
        done, score = step + 1, None
        if done % schedule.save_every == 0 or done == schedule.steps:
            if ranks.size > 1:
                learner.optimiser.consolidate_state_dict()  # type: ignore[attr-defined]
            if ranks.rank == 0:
                write_checkpoint(checkpoint, recipe.settings, learner, done, recipe.extras())
                score = _export_and_validate(recipe, average, output)
        if history is not None:
            history.add(done, schedule.rate(step), loss, score)
        report(done, score)
    return average

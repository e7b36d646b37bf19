"""What a run needs to go on after it was stopped."""

import pickle
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch

from .._atomic import replacing
from .._layers.learned import Design, LearnedTNTF

# Format 2 added the design and the average, and 3 the enlarger.
CHECKPOINT_FORMAT = 3


@dataclass(frozen=True)
class Recipe:
    """What a resumed run must share with its checkpoint."""

    seed: int
    batch_size: int
    patch: int
    stages: int
    width: int
    depth: int
    shared: bool
    design: Design = "compact"
    only_enlarger: bool = False


class Learner(NamedTuple):
    layer: LearnedTNTF
    average: LearnedTNTF
    """The running mean of the layer's weights, which is better than any one step's."""
    optimiser: torch.optim.Optimizer


def write_checkpoint(path: Path, recipe: Recipe, learner: Learner, step: int) -> None:
    states = {name: part.state_dict() for name, part in learner._asdict().items()}
    with replacing(path) as file:
        torch.save({"format": CHECKPOINT_FORMAT, "recipe": asdict(recipe), "step": step} | states, file)


def read_checkpoint(path: Path, recipe: Recipe) -> dict[str, Any]:
    """The step, and a state dict for each part of a `Learner`."""
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
        version = stored["format"]
    except (RuntimeError, KeyError, TypeError, EOFError, pickle.UnpicklingError) as error:
        raise ValueError(f"{path} is not a training checkpoint; move it, or choose another output") from error
    if version > CHECKPOINT_FORMAT:
        raise ValueError(f"{path} has format {version}, and this release reads up to {CHECKPOINT_FORMAT}: upgrade")
    made_with = asdict(Recipe(**stored["recipe"]))
    changed = [f"{name}={value}" for name, value in made_with.items() if getattr(recipe, name) != value]
    if changed:
        raise ValueError(f"{path} was made with {', '.join(changed)}; give the same, or choose another output")
    return {"average": stored["layer"], **stored}


def resume(stored: dict[str, Any], learner: Learner) -> int:
    """Returns the number of steps that are done."""
    for name, part in learner._asdict().items():
        part.load_state_dict(stored[name])
    return int(stored["step"])

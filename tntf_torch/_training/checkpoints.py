"""What a run needs to go on after it was stopped."""

import pickle
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

import torch

from .._atomic import replacing
from .._layers.learned import Design, LearnedTNTF

# Format 2 added the design and the average.
CHECKPOINT_FORMAT = 2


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


class Learner(NamedTuple):
    layer: LearnedTNTF
    average: LearnedTNTF
    """The running mean of the layer's weights, which is better than any one step's."""
    optimiser: torch.optim.Optimizer


def write_checkpoint(path: Path, recipe: Recipe, learner: Learner, step: int) -> None:
    states = {name: part.state_dict() for name, part in learner._asdict().items()}
    with replacing(path) as file:
        torch.save({"format": CHECKPOINT_FORMAT, "recipe": asdict(recipe), "step": step} | states, file)


def resume(path: Path, recipe: Recipe, learner: Learner) -> int:
    """Returns the number of steps that are done."""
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
    stored.setdefault("average", stored["layer"])
    for name, part in learner._asdict().items():
        part.load_state_dict(stored[name])
    return int(stored["step"])

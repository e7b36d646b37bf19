"""What a run needs to go on after it was stopped."""

import pickle
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from .._atomic import atomic_write
from .._networks.weights_file import check_finite_weights

# Format 2 added the design and the average, 3 the enlarger, and 4 the equivariant design.
CHECKPOINT_FORMAT = 4
CHECKPOINT = "checkpoint.pt"


class Learner(NamedTuple):
    """Its fields are keys of a checkpoint."""

    layer: nn.Module
    average: nn.Module
    """The running mean of the weights, which is better than any one step's."""
    optimiser: torch.optim.Optimizer


def write_checkpoint(path: Path, settings: Any, learner: Learner, step: int, extras: dict[str, Any]) -> None:
    """`settings` is a dataclass, which a resumed run must share."""
    states = {name: part.state_dict() for name, part in learner._asdict().items()}
    with atomic_write(path) as file:
        torch.save({"format": CHECKPOINT_FORMAT, "recipe": asdict(settings), "step": step} | states | extras, file)


def open_checkpoint(path: Path, kind: type) -> tuple[dict[str, Any], dict[str, Any]]:
    """What it holds, and the settings that it was made with, which are the fields of the dataclass `kind`."""
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
        version = stored["format"]
        # Settings that an earlier format lacks take their defaults.
        made_with = {} if version > CHECKPOINT_FORMAT else asdict(kind(**stored["recipe"]))
    except (RuntimeError, KeyError, TypeError, EOFError, pickle.UnpicklingError) as error:
        raise ValueError(f"{path} is not a training checkpoint; move it, or choose another output") from error
    if version > CHECKPOINT_FORMAT:
        raise ValueError(f"{path} has format {version}, and this release reads up to {CHECKPOINT_FORMAT}: upgrade")
    return stored, made_with


def read_checkpoint(path: Path, settings: Any) -> dict[str, Any]:
    """The step, a state dict for each part of a `Learner`, and the recipe's extras."""
    stored, made_with = open_checkpoint(path, type(settings))
    changed = [f"{name}={value}" for name, value in made_with.items() if getattr(settings, name) != value]
    if changed:
        raise ValueError(f"{path} was made with {', '.join(changed)}; give the same, or choose another output")
    stored = {"average": stored["layer"], **stored}
    check_finite_weights(stored["layer"], path)
    return stored


def resume(stored: dict[str, Any], learner: Learner) -> int:
    """Returns the number of steps that are done."""
    for name, part in learner._asdict().items():
        part.load_state_dict(stored[name])
    return int(stored["step"])

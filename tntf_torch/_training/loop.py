"""Training `LearnedTNTF`: the loop, validation and checkpoints."""

import pickle
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from .._atomic import replacing
from .._layers.learned import LearnedTNTF
from .._ranks import Ranks
from .optimiser import Soap
from .samples import Batch, Samples

CHECKPOINT_FORMAT = 1
_WARM_UP_STEPS = 100
_VALIDATION_BATCHES = 24
_HELD_OUT_EVERY = 20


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


def learning_rate(peak: float, step: int, steps: int) -> float:
    """Warm up, hold, then fall linearly over the second half."""
    return peak * min((step + 1) / _WARM_UP_STEPS, 1, 2 * (1 - step / steps) + 0.01)


def squared_errors(model: nn.Module, layer: LearnedTNTF, batch: Batch, device: torch.device) -> Tensor:
    layer.boundary = batch.boundary
    restored = model(batch.degraded.to(device), batch.sigma, kernel=batch.kernel)
    # The floor keeps a flat crop, which can be restored perfectly, from swamping the rest.
    floor = (0.08 * batch.sigma.to(device)) ** 2 + 1e-6
    return (restored - batch.clean.to(device)).square().mean((1, 2, 3)) + floor


@torch.no_grad()
def validate(layer: LearnedTNTF, samples: Samples, device: torch.device) -> float:
    """The mean PSNR of fixed crops, in decibels."""
    errors = [squared_errors(layer, layer, samples.batch(index), device) for index in range(_VALIDATION_BATCHES)]
    return float(-10 * torch.cat(errors).log10().mean())


def _resume(path: Path, recipe: Recipe, layer: LearnedTNTF, optimiser: Soap) -> int:
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
        version = stored["format"]
    except (RuntimeError, KeyError, TypeError, EOFError, pickle.UnpicklingError) as error:
        raise ValueError(f"{path} is not a training checkpoint; move it, or choose another output") from error
    if version > CHECKPOINT_FORMAT:
        raise ValueError(f"{path} has format {version}, and this release reads up to {CHECKPOINT_FORMAT}: upgrade")
    changed = [f"{name}={value}" for name, value in stored["recipe"].items() if getattr(recipe, name) != value]
    if changed:
        raise ValueError(f"{path} was made with {', '.join(changed)}; give the same, or choose another output")
    layer.load_state_dict(stored["layer"])
    optimiser.load_state_dict(stored["optimiser"])
    return int(stored["step"])


def train(
    pictures: list[Tensor],
    output: Path,
    recipe: Recipe,
    ranks: Ranks,
    *,
    steps: int,
    peak_rate: float,
    denoising_share: float,
    save_every: int,
    report: Callable[[int, float | None], None],
) -> None:
    """Train on (C, H, W) pictures, into `output`/weights.npz. `report` gets each step, and any validation PSNR."""
    if len(pictures) < 2:
        raise ValueError(f"training needs at least 2 pictures, since some are held out; got {len(pictures)}")
    kept = [picture for index, picture in enumerate(pictures) if index % _HELD_OUT_EVERY]
    training = Samples(kept, recipe.seed, recipe.batch_size, recipe.patch, denoising_share)
    validation = Samples(pictures[::_HELD_OUT_EVERY], 0, recipe.batch_size, recipe.patch)

    torch.manual_seed(recipe.seed)
    layer = LearnedTNTF(stages=recipe.stages, width=recipe.width, depth=recipe.depth, shared=recipe.shared)
    optimiser = Soap(layer.to(ranks.device).parameters(), peak_rate)
    checkpoint = output / "checkpoint.pt"
    first = _resume(checkpoint, recipe, layer, optimiser) if checkpoint.exists() else 0
    # Grey batches leave the chroma guide unused.
    model = nn.parallel.DistributedDataParallel(layer, find_unused_parameters=True) if ranks.size > 1 else layer

    for step in range(first, steps):
        optimiser.param_groups[0]["lr"] = learning_rate(peak_rate, step, steps)
        optimiser.zero_grad()
        squared_errors(model, layer, training.batch(step, ranks.rank), ranks.device).log().mean().backward()
        if nn.utils.clip_grad_norm_(layer.parameters(), 1.0).isfinite():
            optimiser.step()
        done, score = step + 1, None
        if ranks.rank == 0 and (done % save_every == 0 or done == steps):
            stored = {"format": CHECKPOINT_FORMAT, "recipe": asdict(recipe), "step": done}
            with replacing(checkpoint) as file:
                torch.save(stored | {"layer": layer.state_dict(), "optimiser": optimiser.state_dict()}, file)
            layer.save(output / "weights.npz")
            score = validate(layer, validation, ranks.device)
        report(done, score)

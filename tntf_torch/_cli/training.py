"""`tntf train`."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._estimation.scale import nominal_range
from .._files.batch import cause
from .._files.conversion import plain_page
from .._files.formats import read_picture
from .._files.tasks import files_under, is_picture
from .._layers.learned import SHIPPED_WEIGHTS
from .._layers.weights_file import read_weights
from .._ranks import joined
from .._solver.heap import keep_freed
from .._training.checkpoints import Recipe
from .._training.loop import Schedule, train
from . import MOST_PIXELS
from .console import progress_bar, refusing_bad_input, say

_SMALLEST_SIDE = 16
# Shrinking hides the compression, which the network would otherwise learn to put back.
_JPEG_SHRINKAGE = 0.8


def _read(path: Path) -> Tensor:
    stored = read_picture(path, MOST_PIXELS)
    page = stored.subjects()[0]
    planes = plain_page(page).planes()
    if min(planes.shape[1:]) < _SMALLEST_SIDE:
        raise ValueError(f"its sides must be at least {_SMALLEST_SIDE} pixels")
    picture = torch.from_numpy((planes / (page.nominal or nominal_range(planes))).astype("float16"))
    if not picture.isfinite().all():
        raise ValueError("it has NaN or infinite values")
    if stored.format == "JPEG":
        shrunk = F.interpolate(picture[None].float(), scale_factor=_JPEG_SHRINKAGE, mode="bicubic", antialias=True)
        picture = shrunk[0].clamp(0, 1).half()
    return picture if len(picture) == 3 and (picture != picture[0]).any() else picture.mean(0, keepdim=True)


def read_all(inputs: Sequence[Path], verbose: bool) -> list[Tensor]:
    pictures = []
    for given in inputs:
        if not given.exists():
            raise ValueError(f"{given} does not exist")
        for path in filter(is_picture, files_under(given) if given.is_dir() else [given]):
            try:
                pictures.append(_read(path))
            except Exception as error:  # Each library has its own errors for a damaged file.
                if verbose:
                    say(f"left out {path}: {cause(error)}", error=True)
    return pictures


def _shaped_as(weights: Path, recipe: Recipe, given: Collection[str]) -> Recipe:
    """`given` names the options that the user typed."""
    if not weights.is_file():
        raise ValueError(f"--from must be 'shipped' or a weights file; {weights} does not exist")
    shape: dict[str, Any] = {"design": "compact"} | read_weights(weights)[0]
    shape.pop("enlarger", None)
    clashes = [f"{name}={value}" for name, value in shape.items() if name in given and getattr(recipe, name) != value]
    if clashes:
        raise ValueError(f"the weights of --from have {', '.join(clashes)}, which cannot be changed")
    return replace(recipe, **shape)


def train_on_files(
    inputs: Sequence[Path],
    output: Path,
    recipe: Recipe,
    schedule: Schedule,
    *,
    origin: str | None,
    given: Collection[str],
    device: str | None,
) -> None:
    keep_freed()
    steps, start = schedule.steps, None if origin is None else SHIPPED_WEIGHTS if origin == "shipped" else Path(origin)
    with refusing_bad_input(), joined(device, exchange_tensors=True) as ranks, progress_bar(ranks.rank == 0) as bar:
        recipe = recipe if start is None else _shaped_as(start, recipe, given)
        if recipe.only_enlarger and (start is None or recipe.design != "joint"):
            raise ValueError("--only-enlarger needs --from, with weights of the joint design such as the shipped ones")
        pictures = read_all(inputs, ranks.rank == 0)
        task = bar.add_task("Training", total=steps)

        def report(step: int, score: float | None) -> None:
            bar.update(task, completed=step)
            if score is not None:
                say(f"step {step} of {steps}: validation PSNR {score:.2f} dB")

        train(pictures, output, recipe, schedule, ranks, start=start, report=report)
    if ranks.rank == 0:
        say(f"The weights are in {output / 'weights.npz'}")

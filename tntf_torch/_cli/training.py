"""`tntf train`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._estimation.scale import nominal_range
from .._files.batch import cause
from .._files.formats import plain_page, read_picture
from .._files.tasks import files_under, is_picture
from .._ranks import joined
from .._training.loop import Recipe, train
from . import MOST_PIXELS
from .console import progress_bar, refusing_bad_input, say

_SMALLEST_SIDE = 16


def _read(path: Path) -> Tensor:
    page = read_picture(path, MOST_PIXELS).pages[0]
    planes = plain_page(page).planes()
    if min(planes.shape[1:]) < _SMALLEST_SIDE:
        raise ValueError(f"its sides must be at least {_SMALLEST_SIDE} pixels")
    picture = torch.from_numpy((planes / (page.nominal or nominal_range(planes))).astype("float16"))
    if not picture.isfinite().all():
        raise ValueError("it has NaN or infinite values")
    return picture if len(picture) == 3 and (picture != picture[0]).any() else picture.mean(0, keepdim=True)


def _read_all(inputs: Sequence[Path], verbose: bool) -> list[Tensor]:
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


def train_on_files(inputs: Sequence[Path], output: Path, recipe: Recipe, device: str | None, **schedule: Any) -> None:
    """`schedule` holds the options of `train` that a resumed run may change."""
    steps = schedule["steps"]
    with refusing_bad_input(), joined(device, exchange_tensors=True) as ranks, progress_bar(ranks.rank == 0) as bar:
        pictures = _read_all(inputs, ranks.rank == 0)
        task = bar.add_task("Training", total=steps)

        def report(step: int, score: float | None) -> None:
            bar.update(task, completed=step)
            if score is not None:
                say(f"step {step} of {steps}: validation PSNR {score:.2f} dB")

        train(pictures, output, recipe, ranks, report=report, **schedule)
    if ranks.rank == 0:
        say(f"The weights are in {output / 'weights.npz'}")

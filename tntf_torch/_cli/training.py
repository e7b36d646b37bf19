"""`tntf train`."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._networks.shipped import RESTORATION_WEIGHTS
from .._networks.weights_file import read_weights
from .._ranks import join_process_group
from .._solver.heap import keep_freed
from .._training.loader import load_pictures
from .._training.loop import Schedule, fit
from .._training.recipes.restoration import RestorationRecipe, RestorationSettings, TaskShares
from .console import exit_on_bad_input, progress_bar, say


def _take_shape_from(weights: Path, settings: RestorationSettings, given: Collection[str]) -> RestorationSettings:
    """`given` names the options that the user typed."""
    if not weights.is_file():
        raise ValueError(f"--from must be 'shipped' or a weights file; {weights} does not exist")
    shape: dict[str, Any] = {"design": "compact"} | read_weights(weights)[0]
    shape.pop("enlarger", None)
    clashes = [f"{name}={value}" for name, value in shape.items() if name in given and getattr(settings, name) != value]
    if clashes:
        raise ValueError(f"the weights of --from have {', '.join(clashes)}, which cannot be changed")
    return replace(settings, **shape)


def train_on_files(
    inputs: Sequence[Path],
    output: Path,
    settings: RestorationSettings,
    shares: TaskShares,
    schedule: Schedule,
    *,
    origin: str | None,
    given: Collection[str],
    device: str | None,
) -> None:
    keep_freed()
    steps, start = (
        schedule.steps,
        None if origin is None else RESTORATION_WEIGHTS if origin == "shipped" else Path(origin),
    )
    with (
        exit_on_bad_input(),
        join_process_group(device, exchange_tensors=True) as ranks,
        progress_bar(ranks.rank == 0) as bar,
    ):
        settings = settings if start is None else _take_shape_from(start, settings, given)
        if settings.only_enlarger and (start is None or settings.design != "joint"):
            raise ValueError("--only-enlarger needs --from, with weights of the joint design such as the shipped ones")
        pictures = load_pictures(inputs, lambda message: say(message, error=True) if ranks.rank == 0 else None)
        task = bar.add_task("Training", total=steps)

        def report(step: int, score: float | None) -> None:
            bar.update(task, completed=step)
            if score is not None:
                say(f"step {step} of {steps}: validation PSNR {score:.2f} dB")

        fit(RestorationRecipe(pictures, settings, shares, start, ranks), schedule, output, ranks, report)
    if ranks.rank == 0:
        say(f"The weights are in {output / 'weights.npz'}")

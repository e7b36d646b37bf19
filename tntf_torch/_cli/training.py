"""`tntf train`."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import torch

from .._estimation.kernel.repair import repair_model
from .._files.kernels import load_model
from .._layers.half_precision import choose_half_dtype
from .._networks.joint import JOINT_DESIGNS
from .._networks.shipped import RESTORATION_WEIGHTS
from .._networks.weights_file import read_weights
from .._ranks import join_process_group
from .._solver.heap import keep_freed
from .._training.checkpoints import CHECKPOINT, open_checkpoint
from .._training.history import BEST_WEIGHTS, WEIGHTS, History
from .._training.loader import Item, PicturePair, load_pairs, load_pictures, split_pictures
from .._training.loop import Schedule, fit
from .._training.real_pairs import RealSamples
from .._training.recipes.restoration import SHAPE_SETTINGS, RestorationRecipe, RestorationSettings
from .._training.simulate.batches import Samples
from .console import exit_on_bad_input, exit_on_interrupt, progress_bar, say


class TrainingData(NamedTuple):
    """The options of these names. A resumed run may change them."""

    inputs: Sequence[Path]
    degraded: Path | None
    kernel: str | None
    validation: Path | None
    validation_degraded: Path | None
    denoising: float
    super_resolution: float
    workers: int


def _take_shape_from(weights: Path, settings: RestorationSettings, given: Collection[str]) -> RestorationSettings:
    """`given` names the options that the user typed."""
    if not weights.is_file():
        raise ValueError(f"--from must be 'shipped' or a weights file; {weights} does not exist")
    shape: dict[str, Any] = {"design": "compact"} | read_weights(weights)[0]
    shape.pop("enlarger", None)
    if shape["design"] in JOINT_DESIGNS and settings.design in JOINT_DESIGNS:  # Either can start from the other.
        del shape["design"]
    clashes = [f"{name}={value}" for name, value in shape.items() if name in given and getattr(settings, name) != value]
    if clashes:
        raise ValueError(f"the weights of --from have {', '.join(clashes)}, which cannot be changed")
    return replace(settings, **shape)


def _keep_shape_of(checkpoint: Path, settings: RestorationSettings, given: Collection[str]) -> RestorationSettings:
    """The run may have started from the shipped weights of another release."""
    made_with = open_checkpoint(checkpoint, RestorationSettings)[1]
    return replace(settings, **{name: made_with[name] for name in SHAPE_SETTINGS if name not in given})


def _gather(
    kind: str, data: TrainingData, load: Callable[[Sequence[Path], Path | None], list[Item]]
) -> tuple[list[Item], list[Item]]:
    """Those to train on, and those to validate on."""
    items = load(data.inputs, data.degraded)
    if data.validation is None:
        return split_pictures(items)
    held_out = load([data.validation], data.validation_degraded)
    if not (items and held_out):
        raise ValueError(f"there are no {kind} to {'validate' if items else 'train'} on")
    return items, held_out


def _load_samples(
    data: TrainingData, settings: RestorationSettings, warn: Callable[[str], None]
) -> tuple[Samples | RealSamples, Samples | RealSamples]:
    """For training, and for validation."""
    sizes = settings.batch_size, settings.patch
    if data.degraded is None:
        kept, held_out = _gather("pictures", data, lambda inputs, _: load_pictures(inputs, warn))
        shares = data.denoising, settings.only_enlarger or data.super_resolution
        training = Samples(kept, settings.seed, *sizes, *shares, pools=max(data.workers, 1))
        return training, Samples(held_out, 0, *sizes, super_resolution_share=settings.only_enlarger)
    model, faults = repair_model(load_model(data.kernel))
    kernel = model.kernel
    for fault in faults:
        warn(f"warning: {fault.about('the kernel')}")
    if kernel is not None and model.kernels.shape[:3] != (1, 1, 1):
        raise ValueError(
            f"--kernel must be one kernel, for all pictures and channels; got the shape {tuple(kernel.shape)}"
        )

    def load(inputs: Sequence[Path], degraded: Path | None) -> list[PicturePair]:
        assert degraded is not None
        # A blur has a shift of its own.
        return load_pairs(inputs, degraded, warn, must_align=kernel is None)

    pairs, held_out_pairs = _gather("pairs", data, load)
    return RealSamples(pairs, kernel, settings.seed, *sizes), RealSamples(held_out_pairs, kernel, 0, *sizes)


def _check_options(data: TrainingData, given: Collection[str]) -> None:
    if data.degraded is None and (data.kernel is not None or data.validation_degraded is not None):
        raise ValueError("--kernel and --validation-degraded are for real pairs, so they need --degraded")
    if data.degraded is not None and (data.validation is None) != (data.validation_degraded is None):
        raise ValueError("real pairs are validated on pairs, so --validation and --validation-degraded go together")
    if data.degraded is not None and not {"denoising", "super_resolution", "only_enlarger"}.isdisjoint(given):
        raise ValueError(
            "--denoising, --super-resolution and --only-enlarger choose what is simulated, so not with --degraded"
        )


def _summarise(history: History) -> None:
    scores, best, folder = history.scores, history.best_step, history.output
    first, last = scores[min(scores)], scores[max(scores)]
    say(f"The last weights are in {folder / WEIGHTS}: {last:.2f} dB, {last - first:+.2f} since step {min(scores)}")
    say(f"The best are in {folder / BEST_WEIGHTS}: {scores[best]:.2f} dB, at step {best}")
    if not last >= first:
        say(
            "warning: training made the validation score worse; use the best weights, or try a lower --learning-rate "
            "or more pictures",
            error=True,
        )


def _say_where_it_stopped(history: History, step: int) -> None:
    if history.scores:  # Only the first rank has any.
        say(f"Training stopped after step {step}. The same command goes on from step {max(history.scores)}.")


def train_on_files(
    data: TrainingData,
    output: Path,
    settings: RestorationSettings,
    schedule: Schedule,
    *,
    origin: str | None,
    given: Collection[str],
    device: str | None,
    precision: str,
) -> None:
    keep_freed()
    start = None if origin is None else RESTORATION_WEIGHTS if origin == "shipped" else Path(origin)
    with (
        exit_on_bad_input(),
        join_process_group(device, exchange_tensors=True) as ranks,
        progress_bar(ranks.rank == 0) as bar,
    ):
        _check_options(data, given)
        if origin == "shipped" and (output / CHECKPOINT).exists():
            settings = _keep_shape_of(output / CHECKPOINT, settings, given)
        elif start is not None:
            settings = _take_shape_from(start, settings, given)
        if settings.only_enlarger and (start is None or settings.design == "compact"):
            raise ValueError("--only-enlarger needs --from, with weights of the joint design such as the shipped ones")
        samples = _load_samples(data, settings, lambda message: say(message, error=True) if ranks.rank == 0 else None)
        task, history, reports = bar.add_task("Training", total=schedule.steps), History(output), count()

        def report(step: int, score: float | None) -> None:
            bar.update(task, completed=step)
            if score is not None:
                when = f"step {step} of {schedule.steps}" if next(reports) else f"at the start, after {step} steps"
                say(f"{when}: validation PSNR {score:.2f} dB")

        # Gradients would underflow in float16.
        has_bfloat16 = precision == "auto" and choose_half_dtype(ranks.device, "auto") == torch.bfloat16
        recipe = RestorationRecipe(
            *samples, settings, start, ranks, torch.bfloat16 if has_bfloat16 else None, data.workers
        )
        with exit_on_interrupt(lambda: _say_where_it_stopped(history, int(bar.tasks[task].completed))):
            fit(recipe, schedule, output, ranks, report, history if ranks.rank == 0 else None)
    if ranks.rank == 0:
        _summarise(history)

"""`tntf restore`."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import accumulate
from pathlib import Path
from threading import Lock
from typing import Any, Literal, NamedTuple

import numpy as np

from .._axes import describe_ambiguous_axes
from .._containers import as_tensor
from .._estimation.kernel.repair import repair_model
from .._estimation.noise.model import NoiseModel
from .._files.batch.processing import Finish, Loaded, Work, describe_error
from .._files.batch.tasks import Task
from .._files.formats.npy import take_channels_from
from .._files.kernels.writing import kernel_path
from .._files.picture import Page, Picture
from .._files.registry import read_picture
from .._physics.models import ForwardModel
from .._pipeline.analyse.preparation import Request
from .._pipeline.cores import share_cores
from .._pipeline.jobs import Findings
from .._pipeline.restorer import PendingResults, RestoredPicture, Restorer
from .._pipeline.settings import Noise, Settings, check_noise, check_refinement, is_auto
from .._ranks import join_process_group
from .._report.page import Entry
from .._solver.heap import keep_freed
from .._warnings import RestorationWarning
from .console import exit_on_bad_input, say
from .folders import Run, configure_readers, pages_of, select_model, share_files
from .reporting import Describer
from .saved_kernels import save_kernel

# The writers speak of their files, and the lines on one stay together.
_PRINTING = Lock()


class InputOptions(NamedTuple):
    """What the user has said about the pictures, as it was typed."""

    sigma: float | None
    noise: str
    mask: Path | None
    channel_axis: int | None


def _first_page(flag: str, path: Path, limit: int) -> Page:
    try:
        return read_picture(path, limit).main_pages()[0]
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise ValueError(f"{flag} {path}: {describe_error(error)}") from error


def _mask_of(page: Page, given: np.ndarray | None) -> np.ndarray | None:
    """The file's own, its clear pixels, and the user's. One of another size is passed on, to be refused later."""
    own = page.mask()
    if (clear := page.clear_pixels()) is not None:
        own = clear if own is None else own | clear
    if own is None or given is None:
        return given if own is None else own
    return own | given if own.shape[1:] == given.shape[1:] else given


def _resolve_channel_axis(picture: Picture, channel_axis: int | None) -> list[str]:
    """Returns any warning about them."""
    if "is_sure" in picture.layout and channel_axis is not None:
        take_channels_from(picture, channel_axis % 3)
    elif not picture.layout.get("is_sure", True):
        axis = picture.layout["axis"]
        return [describe_ambiguous_axes(np.moveaxis(picture.pages[0].pixels, 2, axis).shape, axis, "--channel-axis")]
    return []


def _noise(input_options: InputOptions, limit: int) -> Noise:
    noise: Any = input_options.noise
    if noise not in ("auto", "white"):
        if not Path(noise).is_file():
            raise ValueError(f"--noise must be auto, white or a picture file, and a level goes in --sigma; got {noise}")
        page = _first_page("--noise", Path(noise), limit)
        noise = NoiseModel.fit(page.planes(), mask=page.mask(), channel_axis=0)
    check_noise(noise, input_options.sigma)
    return noise


def print_findings(name: str, findings: Findings, verbose: bool) -> None:
    with _PRINTING:
        for note in findings.notes if verbose else ():
            say(f"{name}: {note}")
        for warning in findings.warnings:
            say(f"warning: {name}: {warning}", error=True)


def _finish_page(run: Run, task: Task, page: int | None, findings: Findings, verbose: bool) -> None:
    if run.saved_kernels is not None:
        save_kernel(kernel_path(run.saved_kernels, task.name, page), findings, run.overwrite)
    print_findings(f"{task.source}" if page is None else f"{task.source}, page {page}", findings, verbose)


def _read_model(run: Run, settings: Settings) -> tuple[ForwardModel | Literal["auto"], list[RestorationWarning]]:
    """With the faults that it shows."""
    check_refinement(settings, run.kernels[0] if run.kernels else None)
    if len(run.kernels) == 1 and is_auto(run.kernels[0]):
        return "auto", []
    if run.saved_kernels is not None and not settings.refine_kernel:
        raise ValueError("--save-kernel writes a kernel that was found, so it needs --kernel auto or --refine-kernel")
    return repair_model(run.load_model())


def _to_requests(picture: Picture, mask: np.ndarray | None, model: Any, known: dict[str, Any]) -> list[Request]:
    pages = picture.main_pages()
    # The pages of a stack share a range. That of a lone page is found on the device.
    ranged = pages_of(picture) if len(pages) > 1 else [(page, page.nominal) for page in pages]
    requests = []
    for index, (page, nominal) in enumerate(ranged):
        marks = _mask_of(page, mask)
        own: Any = model if isinstance(model, str) else select_model(model, pages, index)
        requests.append(
            Request(
                as_tensor(page.planes()), None if marks is None else as_tensor(marks), own, nominal=nominal, **known
            )
        )
    return requests


def _share_between_threads(delivery: PendingResults) -> PendingResults:
    """One that several writers may call."""
    lock, results = Lock(), list[RestoredPicture]()

    def wait() -> list[RestoredPicture]:
        with lock:
            results[:] = results or delivery()
        return results

    return wait


def restore_files(
    run: Run, input_options: InputOptions, device: str | None, options: dict[str, Any], verbose: bool
) -> None:
    configure_readers()
    keep_freed()
    with exit_on_bad_input(), join_process_group(device) as ranks:
        restorer = Restorer(ranks.device, data_range=run.data_range, maps_error=run.report is not None, **options)
        (model, faults), named = _read_model(run, restorer.settings), " and ".join(run.kernels)
        print_findings(f"kernel {named}", Findings(warnings=faults if ranks.rank == 0 else []), verbose=False)
        noise, mask = _noise(input_options, run.max_pixels), None
        if input_options.mask is not None:
            mask = np.logical_or.reduce(_first_page("--mask", input_options.mask, run.max_pixels).planes())[None]
        known: dict[str, Any] = {"sigma": input_options.sigma, "noise": noise}

        def make_work(advance: Callable[[float], None], files: int) -> Work:
            describer = Describer(files, None if isinstance(model, str) else model)

            def finish(loaded: Loaded, delivery: PendingResults, first: int, warnings: list[str]) -> Entry | None:
                pages = loaded.picture.main_pages()
                results = delivery()[first : first + len(pages)]
                for result in results[:1]:
                    result.findings.warnings.extend(RestorationWarning(text, "ambiguous-axes") for text in warnings)
                for number, result in enumerate(results, 1):
                    _finish_page(run, loaded.task, number if len(pages) > 1 else None, result.findings, verbose)
                entry = None if run.report is None else describer.entry(pages, results)
                for page, result in zip(pages, results, strict=True):
                    page.store(result.pixels.numpy())
                return entry

            def work(group: Sequence[Loaded]) -> list[Finish]:
                warnings = [_resolve_channel_axis(loaded.picture, input_options.channel_axis) for loaded in group]
                by_file = [_to_requests(loaded.picture, mask, model, known) for loaded in group]
                main_pages = [subject for each in by_file for subject in each]
                total = sum(subject.pixels.numel() for subject in main_pages)
                with share_cores() if files > len(group) else nullcontext():
                    delivery = _share_between_threads(
                        restorer.run(main_pages, lambda values: advance(len(group) * values / total))
                    )
                firsts = [0, *accumulate(map(len, by_file))]
                return [partial(finish, loaded, delivery, firsts[n], warnings[n]) for n, loaded in enumerate(group)]

            return work

        remarks = [f"Output: {run.output}", f"Kernel: {named or 'none'}", *(f"Warning: {f}" for f in faults)]
        share_files(run, ranks, "restored", make_work, remarks)

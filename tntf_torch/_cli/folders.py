"""Sharing files among ranks and reporting on them, and `tntf degrade`."""

import logging
import os
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import typer
from PIL import Image
from torch import Tensor

from .._atomic import remove_abandoned
from .._checks import check_sign
from .._estimation.pixels.scale import nominal_range
from .._files.batch.processing import FileOutcome, Loaded, LoadOptions, Work, process
from .._files.batch.tasks import check_writable, list_tasks, split_tasks
from .._files.kernels import load_kernel, load_model
from .._files.picture import Page, Picture
from .._physics.kernels import stack_centred
from .._physics.models import ForwardModel
from .._pipeline.degrade import degrade_pixels
from .._pipeline.execute.devices import capacity
from .._ranks import Ranks, join_process_group
from .console import exit_on_bad_input, exit_on_interrupt, progress_bar, say
from .reporting import check_report, write_report
from .saved_kernels import check_destination
from .summary import say_summary

MakeWork = Callable[[Callable[[float], None], int], Work]
"""Is given a function that moves the progress bar by a number of files, and the number of all files."""


class Run(NamedTuple):
    inputs: Sequence[Path]
    output: Path
    kernels: Sequence[str]
    """None, one, or one for each channel."""
    overwrite: bool
    max_pixels: int
    data_range: float | None
    helpers: Sequence[Path] = ()
    """Other files that the command reads, which must not be overwritten."""
    saved_kernels: Path | None = None
    report: Path | None = None
    as_floats: bool = False
    are_volumes: bool = False

    def load_model(self, boundary: str | None = None) -> ForwardModel:
        if len(self.kernels) < 2:
            return load_model(self.kernels[0] if self.kernels else None, boundary)
        kernels = [load_kernel(each) for each in self.kernels]
        if not all(isinstance(kernel, Tensor) and kernel.ndim == 2 for kernel in kernels):
            raise ValueError("a repeated --kernel gives one channel's kernel each time, but one of these holds several")
        return load_model(stack_centred(kernels).transpose(0, 1), boundary)


def select_model(model: ForwardModel, pages: Sequence[Page], index: int) -> ForwardModel:
    """The part for one page. Scientific files keep their channels in pages."""
    count, page = 1 if model.kernel is None else model.kernel.shape[1], pages[index]
    if count == 1 or len(page.planes()) > 1:
        return model
    channel, channels = page.channel or (index, len(pages))
    if channels != count:
        raise ValueError(f"there are kernels for {count} channels, and it has {channels}")
    return model.select(slice(None), [channel])


def pages_of(picture: Picture) -> Iterator[tuple[Page, float]]:
    """The pages to work on, each with the range that all of its type share."""
    pages, ranges = picture.main_pages(), dict[np.dtype, float]()
    for page in pages:
        own = nominal_range(page.planes(), page.mask())
        ranges[page.pixels.dtype] = max(ranges.get(page.pixels.dtype, 0), own)
    return ((page, page.nominal or ranges[page.pixels.dtype]) for page in pages)


def configure_readers() -> None:
    Image.MAX_IMAGE_PIXELS = None  # --max-pixels takes its place.
    for library in ("tifffile", "imagecodecs"):
        logging.getLogger(library).disabled = True  # Damage is reported with the file's name instead.


def share_files(run: Run, ranks: Ranks, verb: str, make_work: MakeWork, remarks: Sequence[str] = ()) -> None:
    """`remarks` are for the head of the report."""
    configure_readers()
    began = time.perf_counter()
    kernel_files = [Path(kernel) for kernel in run.kernels if os.path.isfile(kernel)]
    protected = [*kernel_files, *run.helpers]
    listing = list_tasks(run.inputs, run.output, protected, as_floats=run.as_floats)
    if run.saved_kernels is not None:
        check_destination(run.saved_kernels, listing.tasks, protected)
    if run.report is not None:
        check_report(run.report, listing.tasks, protected, run.overwrite)
    # Rank 0's view decides, before any rank has written a file.
    waiting = [task for task in listing.tasks if run.overwrite or not task.target.is_file()]
    waiting, by_rank = ranks.gather((waiting, split_tasks(waiting, ranks.size)) if ranks.rank == 0 else None)[0]
    mine, skipped, outcomes = by_rank[ranks.rank], len(listing.tasks) - len(waiting), list[FileOutcome]()
    check_writable(waiting)
    for folder in {task.target.parent for task in listing.tasks}:
        remove_abandoned(folder)
    for folder in listing.earlier_outputs if ranks.rank == 0 else ():
        say(
            f"warning: {folder} looks like an earlier output, and is {verb} again; move it out of the input", error=True
        )

    def summarise(outcomes: list[FileOutcome], left: int = 0) -> bool:
        """Whether all went well."""
        end = f" in {time.perf_counter() - began:.1f} s. Output: {run.output}"
        say_summary(listing, outcomes, verb, skipped=skipped, left=left, end=end)
        is_reported = run.report is None or ranks.rank > 0 or write_report(run.report, listing, outcomes, remarks)
        return is_reported and not any(outcome.failure for outcome in outcomes)

    # After an interruption each rank speaks for itself, since the others may be gone.
    with (
        exit_on_interrupt(lambda: summarise(outcomes, len(mine) - len(outcomes))),
        progress_bar(ranks.rank == 0) as bar,
    ):
        bar_task = bar.add_task(f"{len(waiting)} to do", total=len(mine))
        work = make_work(lambda files: bar.advance(bar_task, files), len(listing.tasks))
        loading = LoadOptions(run.max_pixels, run.as_floats, run.are_volumes)
        process(mine, work, outcomes.append, loading=loading, capacity=capacity(ranks.device))
    everyone = [outcome for part in ranks.gather(outcomes) for outcome in part]
    # torchrun stops every rank once one fails, so the summary must be out first.
    if not ranks.gather(ranks.rank == 0 and summarise(everyone))[0]:
        raise typer.Exit(1)


def degrade_files(run: Run, sigma: float, seed: int, boundary: str) -> None:
    with exit_on_bad_input(), join_process_group("cpu") as ranks:
        model = run.load_model(boundary)
        if run.data_range is not None:
            check_sign("data_range", run.data_range, allow_zero=False)

        def degrade(loaded: Loaded, advance: Callable[[float], None]) -> None:
            random = np.random.default_rng([seed, zlib.crc32(os.fsencode(loaded.task.name))])
            pages = loaded.picture.main_pages()
            for index, (page, nominal) in enumerate(pages_of(loaded.picture)):
                own, white = select_model(model, pages, index), run.data_range or nominal
                page.store(degrade_pixels(page.planes(), page.mask(), own, sigma, white, random))
            advance(1)

        def make_work(advance: Callable[[float], None], files: int) -> Work:
            return lambda group: [partial(degrade, loaded, advance) for loaded in group]

        share_files(run, ranks, "degraded", make_work)

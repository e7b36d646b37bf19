"""Sharing files among ranks and reporting on them, and `tntf degrade`."""

import logging
import os
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import typer
from PIL import Image
from torch import Tensor

from .._checks import check_sign
from .._estimation.scale import nominal_range
from .._files.batch import Loaded, Work, process
from .._files.kernels import load_kernel
from .._files.picture import Page, Picture
from .._files.tasks import Task, list_tasks
from .._pipeline.degrade import degraded
from .._pipeline.devices import capacity
from .._pipeline.restorer import normalised
from .._ranks import Ranks, joined
from .console import progress_bar, refusing_bad_input, say


class Run(NamedTuple):
    inputs: Sequence[Path]
    output: Path
    kernel: str | None
    overwrite: bool
    max_pixels: int
    data_range: float | None
    helpers: Sequence[Path] = ()
    """Other files that the command reads, which must not be overwritten."""

    def loaded_kernel(self) -> Tensor | None:
        return None if self.kernel is None else normalised(load_kernel(self.kernel))


def pages_of(picture: Picture) -> Iterator[tuple[Page, float]]:
    """The pages to work on, each with the range that all of its type share."""
    pages = [page for page in picture.pages if not page.is_thumbnail] or picture.pages
    ranges: dict[np.dtype, float] = {}
    for page in pages:
        ranges[page.pixels.dtype] = max(ranges.get(page.pixels.dtype, 0), nominal_range(page.planes()))
    return ((page, page.nominal or ranges[page.pixels.dtype]) for page in pages)


def configure_readers() -> None:
    Image.MAX_IMAGE_PIXELS = None  # --max-pixels takes its place.
    logging.getLogger("tifffile").disabled = True  # Damage is reported with the file's name instead.


def share_files(run: Run, ranks: Ranks, verb: str, make_work: Callable[[Callable[[float], None]], Work]) -> None:
    """`make_work` is given a function that moves the progress bar by a number of files."""
    configure_readers()
    began = time.perf_counter()
    kernel_files = [Path(run.kernel)] if run.kernel and os.path.isfile(run.kernel) else []
    listing = list_tasks(run.inputs, run.output, [*kernel_files, *run.helpers])
    # Rank 0's view decides, before any rank has written a file.
    waiting = ranks.gather([task for task in listing.tasks if run.overwrite or not task.target.is_file()])[0]
    mine, outcomes = waiting[ranks.rank :: ranks.size], []

    def report(task: Task, failure: str | None) -> None:
        outcomes.append(None if failure is None else f"{task.source}: {failure}")

    with progress_bar(ranks.rank == 0) as bar:
        bar_task = bar.add_task(f"{len(waiting)} to do", total=len(mine))
        work = make_work(lambda files: bar.advance(bar_task, files))
        process(mine, work, report, limit=run.max_pixels, capacity=capacity(ranks.device))
    failures = sorted(failure for part in ranks.gather(outcomes) for failure in part if failure)
    if ranks.rank == 0:
        for failure in failures:
            say(f"failed: {failure}{' (see --max-pixels)' if 'pixels, and the limit' in failure else ''}", error=True)
        skipped = len(listing.tasks) - len(waiting)
        counts = [f"{len(waiting) - len(failures)} {verb}", f"{skipped} skipped", f"{len(failures)} failed"]
        counts += [f"{listing.others} not pictures"] * bool(listing.others)
        say(f"{', '.join(counts)} in {time.perf_counter() - began:.1f} s. Output: {run.output}")
        if skipped:
            say("Skipped outputs exist already; --overwrite replaces them.")
    ranks.gather(None)  # torchrun stops every rank once one fails, so the report must be out first.
    if failures:
        raise typer.Exit(1)


def degrade_files(run: Run, sigma: float, seed: int, boundary: str) -> None:
    with refusing_bad_input(), joined("cpu") as ranks:
        kernel = run.loaded_kernel()
        if run.data_range is not None:
            check_sign("data_range", run.data_range, allow_zero=False)

        def make_work(advance: Callable[[float], None]) -> Work:
            def work(group: Sequence[Loaded]) -> None:
                results = []
                for task, picture in group:
                    random = np.random.default_rng([seed, zlib.crc32(os.fsencode(task.name))])
                    for page, nominal in pages_of(picture):
                        white = run.data_range or nominal
                        results.append((page, degraded(page.planes(), kernel, sigma, white, boundary, random)))
                for page, result in results:
                    page.planes()[:] = result
                advance(len(group))

            return work

        share_files(run, ranks, "degraded", make_work)

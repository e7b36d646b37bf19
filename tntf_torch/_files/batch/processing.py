"""Working through many files. Threads read and write beside the solving, and one failure stops nothing else."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from typing import Any, NamedTuple

from ..conversion import convert_picture
from ..floats import convert_to_floats
from ..formats.npy import split_into_planes
from ..picture import Picture
from ..registry import read_picture, suffix_of, write_picture
from ..spool import Spool
from .read_ahead import read_ahead
from .tasks import Task

# So that an interrupted run of small pictures has something to show.
_MOST_FILES_AT_ONCE = 32
# Each thread may hold a picture, and more of them than this outrun any device.
_MOST_THREADS = 16
# Each queue holds a batch of floats, or several of bytes.
_QUEUED_BYTES_PER_VALUE = 4


class Loaded(NamedTuple):
    task: Task
    picture: Picture

    @property
    def bytes(self) -> int:
        return sum(page.pixels.nbytes for page in self.picture.pages)


Finish = Callable[[], Any]
"""Puts the result into one picture's pages. A writer calls it, so it may wait for the device."""
Work = Callable[[Sequence[Loaded]], Sequence[Finish]]
"""Starts on some pictures, without changing them."""


class FileOutcome(NamedTuple):
    task: Task
    failure: str | None
    lost: Sequence[str] = ()
    """The names of what its output does not keep."""
    details: Any = None
    """What its `Finish` returned."""


Report = Callable[[FileOutcome], None]
"""Hears of each file once, from any thread."""


def describe_error(error: BaseException) -> str:
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


def pool_size() -> int:
    """This process's share of the cores, and at least two, since a thread also waits for the disk."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(max(cores // int(os.environ.get("LOCAL_WORLD_SIZE", "1")), 2), _MOST_THREADS)


class LoadOptions(NamedTuple):
    """How each file is loaded."""

    limit: int
    """Of its pixels."""
    as_floats: bool = False
    are_volumes: bool = False
    """If so, a TIFF that does not fit in memory is kept in temporary files, beside its output."""


def _load(task: Task, loading: LoadOptions, report: Report) -> Loaded | None:
    try:
        spool = Spool(task.target.parent) if loading.are_volumes else None
        picture, suffix = read_picture(task.source, loading.limit, spool), suffix_of(task.target)
        if loading.are_volumes and picture.format == "NPY" and suffix != ".npy":
            picture = split_into_planes(picture)
        if loading.as_floats:
            return Loaded(task, convert_to_floats(picture, suffix))
        return Loaded(task, picture if suffix == suffix_of(task.source) else convert_picture(picture, suffix))
    except Exception as error:  # Each library has its own errors for a damaged file.
        report(FileOutcome(task, describe_error(error)))
        return None


def _groups(pictures: Iterator[Loaded | None], capacity: int) -> Iterator[list[Loaded]]:
    """Of at most `capacity` values, so that each is one batch, unless one file alone has more."""
    group, values = list[Loaded](), 0
    for loaded in filter(None, pictures):
        own = sum(page.pixels.size for page in loaded.picture.pages)
        if group and values + own > capacity:
            yield group
            group, values = [], 0
        group.append(loaded)
        values += own
        if values >= capacity or len(group) == _MOST_FILES_AT_ONCE:
            yield group
            group, values = [], 0
    if group:
        yield group


def _start_group(group: list[Loaded], work: Work, report: Report) -> list[tuple[Loaded, Finish]]:
    try:
        return list(zip(group, work(group), strict=True))
    except Exception as error:
        if len(group) > 1:
            return [started for loaded in group for started in _start_group([loaded], work, report)]
        report(FileOutcome(group[0].task, describe_error(error)))
        return []


def _write(loaded: Loaded, finish: Finish) -> FileOutcome:
    task, picture = loaded
    try:
        details = finish()
    except Exception as error:
        return FileOutcome(task, describe_error(error))
    try:
        write_picture(task.target, picture, task.source)
    except Exception as error:
        return FileOutcome(task, f"cannot write {task.target}: {describe_error(error)}")
    return FileOutcome(task, None, list(dict.fromkeys(picture.lost)), details)


def process(tasks: Sequence[Task], work: Work, report: Report, *, loading: LoadOptions, capacity: int) -> None:
    """Memory is bounded by two queues of a fixed number of bytes, and a picture for each thread.

    What was solved is still written if the run is interrupted.
    """
    threads, budget = pool_size(), _QUEUED_BYTES_PER_VALUE * capacity
    writing: deque[tuple[Future[None], int]] = deque()
    pictures = read_ahead(
        tasks,
        lambda task: _load(task, loading, report),
        lambda loaded: loaded.bytes if loaded else 0,
        threads,
        budget,
    )
    with ThreadPoolExecutor(threads) as writers, closing(pictures):
        for group in _groups(pictures, capacity):
            for started in _start_group(group, work, report):
                writing.append((writers.submit(lambda pair: report(_write(*pair)), started), started[0].bytes))
            while writing and (
                writing[0][0].done() or (len(writing) > threads and sum(n for _, n in writing) > budget)
            ):
                writing.popleft()[0].result()

"""Working through many files: reading and writing overlap the solving, and one failure stops nothing else."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from .conversion import converted
from .formats import read_picture, suffix_of, write_picture
from .picture import Picture
from .tasks import Task

# So that an interrupted run of small pictures has something to show.
_MOST_FILES_AT_ONCE = 32


class Loaded(NamedTuple):
    task: Task
    picture: Picture


Work = Callable[[Sequence[Loaded]], None]
"""Changes the pictures' pixels in place: those of all of them, or of none if it raises."""


class Outcome(NamedTuple):
    task: Task
    failure: str | None
    lost: Sequence[str] = ()
    """The names of what its output does not keep."""


Report = Callable[[Outcome], None]
"""Hears of each file once."""


def cause(error: BaseException) -> str:
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


def _load(task: Task, limit: int) -> Loaded:
    picture, suffix = read_picture(task.source, limit), suffix_of(task.target)
    return Loaded(task, picture if suffix == suffix_of(task.source) else converted(picture, suffix))


def _groups(tasks: Sequence[Task], limit: int, capacity: int, report: Report) -> Iterator[list[Loaded]]:
    """Groups of about `capacity` values, with the failures of their reading."""
    group: list[Loaded] = []
    values = 0
    for task in tasks:
        try:
            group.append(_load(task, limit))
            values += sum(page.pixels.size for page in group[-1].picture.pages)
        except Exception as error:  # Each library has its own errors for a damaged file.
            report(Outcome(task, cause(error)))
        if values >= capacity or len(group) == _MOST_FILES_AT_ONCE:
            yield group
            group, values = [], 0
    if group:
        yield group


def _worked(group: list[Loaded], work: Work, report: Report) -> list[Loaded]:
    try:
        work(group)
    except Exception as error:
        if len(group) > 1:
            return [done for loaded in group for done in _worked([loaded], work, report)]
        report(Outcome(group[0].task, cause(error)))
        return []
    return group


def _write(group: list[Loaded], report: Report) -> None:
    for task, picture in group:
        try:
            write_picture(task.target, picture, task.source)
        except Exception as error:
            report(Outcome(task, f"cannot write {task.target}: {cause(error)}"))
        else:
            report(Outcome(task, None, list(dict.fromkeys(picture.lost))))


def process(tasks: Sequence[Task], work: Work, report: Report, *, limit: int, capacity: int) -> None:
    """One group is read, one is worked on and one is written at a time. `report` is called from any thread."""
    groups = _groups(tasks, limit, capacity, report)
    writing: deque[Future[None]] = deque()
    with ThreadPoolExecutor(2) as pool:
        reading: Future[list[Loaded]] = pool.submit(next, groups, [])
        while group := reading.result():
            reading = pool.submit(next, groups, [])
            done = _worked(group, work, report)
            while writing:
                writing.popleft().result()
            writing.append(pool.submit(_write, done, report))

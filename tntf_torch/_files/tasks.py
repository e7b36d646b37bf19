"""Which file goes where, settled before any work starts."""

import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from .formats import SUFFIXES

_OTHER_PICTURES = (".gif", ".heic", ".avif", ".jxl", ".jp2", ".exr", ".pdf", ".pgm", ".ppm", ".dng", ".fits")


class Task(NamedTuple):
    source: Path
    target: Path
    name: str
    """The source's path below the input that led to it."""


class Listing(NamedTuple):
    tasks: list[Task]
    others: int
    """Files that are not pictures."""


def _refuse(error: OSError) -> None:
    raise error


def files_under(folder: Path, excluded: Path | None = None) -> Iterator[Path]:
    """In order, without hidden files and the folder `excluded`. Links are followed, but not in circles."""
    for parent, folders, names in os.walk(folder, onerror=_refuse, followlinks=True):
        barred = {excluded, *(path.resolve() for path in (Path(parent), *Path(parent).parents))}
        folders[:] = sorted(name for name in folders if name[0] != "." and Path(parent, name).resolve() not in barred)
        yield from (Path(parent, name) for name in sorted(names) if name[0] != ".")


def is_picture(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES


def _identity(path: Path) -> object:
    """Equal for two names of one file, whether it exists yet or not."""
    if path.exists() and (status := path.stat()).st_ino:
        return status.st_dev, status.st_ino
    name = str(path.resolve())
    return name.casefold() if sys.platform in ("darwin", "win32") else name


def _check_targets(tasks: Sequence[Task], protected: Sequence[Path]) -> None:
    inputs = {_identity(path) for path in (*protected, *(task.source for task in tasks))}
    taken: dict[object, Task] = {}
    for task in tasks:
        identity = _identity(task.target)
        if identity in inputs:
            raise ValueError(f"{task.target} is an input, and is never overwritten; choose another output")
        if (other := taken.setdefault(identity, task)) is not task:
            raise ValueError(f"{other.source} and {task.source} would both be written to {task.target}")


def list_tasks(inputs: Sequence[Path], output: Path, protected: Sequence[Path] = ()) -> Listing:
    """A folder's files keep their paths below it. `protected` are further files that must not be written to."""
    for path in inputs:
        if not path.exists():
            raise ValueError(f"{path} does not exist")
    inputs = list({path.resolve(): path for path in inputs}.values())
    tasks, others = [], 0
    if not output.is_dir() and (output.exists() or output.suffix.lower() in (*SUFFIXES, *_OTHER_PICTURES)):
        if len(inputs) > 1 or inputs[0].is_dir():
            raise ValueError(f"the output must be a folder for several pictures; got the file name {output}")
        if not is_picture(output):
            raise ValueError(f"the output file must end in {', '.join(SUFFIXES)}; got {output}")
        tasks = [Task(inputs[0], output, inputs[0].name)]
    else:
        for path in inputs:
            for source in files_under(path, output.resolve()) if path.is_dir() else [path]:
                name = source.relative_to(path).as_posix() if path.is_dir() else path.name
                # A file named by itself is tried whatever it is called; a shell's * also brings strays.
                if is_picture(source) or inputs == [source]:
                    tasks.append(Task(source, output / name, name))
                else:
                    others += 1
    if not tasks:
        raise ValueError(f"no picture ({', '.join(SUFFIXES)}) was found in {', '.join(map(str, inputs))}")
    _check_targets(tasks, protected)
    return Listing(tasks, others)

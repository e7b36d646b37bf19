"""Which file goes where, settled before any work starts."""

import heapq
import os
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ..floats import holds_floats
from ..registry import SUFFIXES, suffix_of
from ..unsupported import UnsupportedFormat, unsupported_by_name

# Even the smallest file takes about as long as this many bytes.
_BYTES_FOR_A_FILE = 4096


class Task(NamedTuple):
    source: Path
    target: Path
    name: str
    """The source's path below the input that led to it."""


class Listing(NamedTuple):
    tasks: list[Task]
    others: int
    """Files that are not pictures."""
    unsupported: dict[UnsupportedFormat, list[str]]
    """The pictures inside folders whose formats are not restored."""
    earlier_outputs: list[Path]
    """Folders inside an input that look like what an earlier run wrote."""


def _real(path: Path) -> Path:
    """Unlike `Path.resolve`, this does not raise for a link to itself."""
    return Path(os.path.realpath(path))


def _refuse(error: OSError) -> None:
    raise error


def files_under(folder: Path, excluded: Path | None = None) -> Iterator[Path]:
    """In order, without hidden files and the folder `excluded`. Links are followed, but not in circles."""
    for parent, folders, names in os.walk(folder, onerror=_refuse, followlinks=True):
        barred = {excluded, *(_real(path) for path in (Path(parent), *Path(parent).parents))}
        folders[:] = sorted(name for name in folders if name[0] != "." and _real(Path(parent, name)) not in barred)
        yield from (Path(parent, name) for name in sorted(names) if name[0] != ".")


def is_picture(path: Path) -> bool:
    return suffix_of(path) in SUFFIXES


def _identity(path: Path) -> object:
    """Equal for two names of one file, whether it exists yet or not."""
    if path.exists() and (status := path.stat()).st_ino:
        return status.st_dev, status.st_ino
    name = str(_real(path))
    return name.casefold() if sys.platform in ("darwin", "win32") else name


def check_targets(tasks: Sequence[Task], protected: Sequence[Path]) -> None:
    inputs = {_identity(path) for path in (*protected, *(task.source for task in tasks))}
    taken: dict[object, Task] = {}
    for task in tasks:
        identity = _identity(task.target)
        if identity in inputs:
            raise ValueError(f"{task.target} is an input, and is never overwritten; choose another output")
        if (other := taken.setdefault(identity, task)) is not task:
            raise ValueError(f"{other.source} and {task.source} would both be written to {task.target}")


def check_writable(tasks: Sequence[Task]) -> None:
    """Tries each folder that will be written to, or the nearest one above it that exists."""
    folders = {task.target.parent for task in tasks}
    for folder in {next(each for each in (path, *path.parents) if os.path.lexists(each)) for path in folders}:
        try:
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise ValueError(f"cannot write to {folder}: {error.strerror}") from error


def _earlier_outputs(folder: Path, names: set[str]) -> list[Path]:
    """Sub-folders that hold nothing but later pictures with the names of the folder's own."""
    below: dict[str, list[str]] = defaultdict(list)
    for name in names:
        parts = name.split("/")
        for depth in range(1, len(parts)):
            below["/".join(parts[:depth])].append("/".join(parts[depth:]))

    def is_copy(sub: str, name: str) -> bool:
        return name in names and (folder / sub / name).lstat().st_mtime >= (folder / name).lstat().st_mtime

    return [folder / sub for sub, inner in sorted(below.items()) if all(is_copy(sub, name) for name in inner)]


def _list_folders(inputs: Sequence[Path], output: Path) -> Listing:
    tasks, others, unsupported, earlier = [], 0, defaultdict(list), []
    for path in inputs:
        if not path.is_dir():
            # A file named by itself is tried whatever it is called; a shell's * also brings strays.
            is_tried = is_picture(path) or unsupported_by_name(path) or len(inputs) == 1
            tasks += [Task(path, output / path.name, path.name)] * bool(is_tried)
            others += not is_tried
            continue
        names = set()
        for source in files_under(path, _real(output)):
            if is_picture(source):
                names.add(name := source.relative_to(path).as_posix())
                tasks.append(Task(source, output / name, name))
            elif kind := unsupported_by_name(source):
                unsupported[kind].append(str(source))
            else:
                others += 1
        earlier += _earlier_outputs(path, names)
    return Listing(tasks, others, dict(unsupported), earlier)


def list_tasks(
    inputs: Sequence[Path], output: Path, protected: Sequence[Path] = (), *, as_floats: bool = False
) -> Listing:
    """A folder's files keep their paths below it. `protected` are further files that must not be written to."""
    for path in inputs:
        if not os.path.lexists(path):
            raise ValueError(f"{path} does not exist")
    inputs = list({_real(path): path for path in inputs}.values())
    is_file_name = is_picture(output) or unsupported_by_name(output) or output.suffix.lower() == ".pdf"
    if not output.is_dir() and (output.exists() or is_file_name):
        if len(inputs) > 1 or inputs[0].is_dir():
            raise ValueError(f"the output must be a folder for several pictures; got the file name {output}")
        if not is_picture(output):
            raise ValueError(f"the output file must end in {', '.join(SUFFIXES)}; got {output}")
        if as_floats and not holds_floats(output):
            raise ValueError(f"floats need an output that ends in .tif, .fits or .npy; got {output}")
        listing = Listing([Task(inputs[0], output, inputs[0].name)], 0, {}, [])
    else:
        listing = _list_folders(inputs, output)
    if not listing.tasks:
        seen = "".join(f"; {names[0]}: {kind.refusal}" for kind, names in listing.unsupported.items())
        raise ValueError(f"no picture to work on was found in {', '.join(map(str, inputs))}{seen}")
    if as_floats:
        listing.tasks[:] = (
            task if holds_floats(task.target) else task._replace(target=task.target.with_suffix(".tif"))
            for task in listing.tasks
        )
    check_targets(listing.tasks, protected)
    return listing


def _weight(task: Task) -> int:
    try:
        return task.source.stat().st_size + _BYTES_FOR_A_FILE
    except OSError:
        return _BYTES_FOR_A_FILE


def split_tasks(tasks: Sequence[Task], count: int) -> list[list[Task]]:
    """Of nearly equal bytes, each in the given order. The largest file that is left goes to the lightest share."""
    if count == 1:
        return [list(tasks)]
    loads, places = [(0, share) for share in range(count)], [list[int]() for _ in range(count)]
    for weight, index in sorted(((_weight(task), index) for index, task in enumerate(tasks)), reverse=True):
        load, share = loads[0]
        heapq.heapreplace(loads, (load + weight, share))
        places[share].append(index)
    return [[tasks[index] for index in sorted(each)] for each in places]

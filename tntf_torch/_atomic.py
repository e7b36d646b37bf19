"""Writes that either happen whole or not at all."""

import os
import re
import secrets
import socket
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_MACHINE = f"{zlib.crc32(socket.gethostname().encode()):08x}"
_PARTIAL = re.compile(rf"\.tntf-{_MACHINE}-(\d+)-\w+\.partial")


def _narrow_access(descriptor: int, models: list[os.stat_result]) -> None:
    """A group other than that of these files gets only what everybody does."""
    own = os.fstat(descriptor)
    mode = stat.S_IMODE(own.st_mode)
    if any(model.st_gid != own.st_gid for model in models):
        with suppress(OSError):  # Some file systems have no permissions.
            os.fchmod(descriptor, mode & ~stat.S_IRWXG | mode & (mode & stat.S_IRWXO) << 3)


@contextmanager
def atomic_write(path: Path, source: Path | None = None) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete, and is no more open to others than it or `source`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    models, mode = [each.stat() for each in (path, source) if each and os.path.isfile(each)], 0o666
    for model in models:
        mode &= model.st_mode | stat.S_IRWXU
    partial = path.with_name(f".tntf-{_MACHINE}-{os.getpid()}-{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "w+b", opener=lambda name, flags: os.open(name, flags | os.O_EXCL, mode)) as file:
            _narrow_access(file.fileno(), models)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def remove_abandoned(folder: Path) -> None:
    """The temporary files of this machine's processes that were killed."""
    if os.name != "posix":  # Elsewhere, signal 0 is not harmless.
        return
    for path in folder.glob(".tntf-*.partial"):
        try:
            if owner := _PARTIAL.fullmatch(path.name):
                os.kill(int(owner[1]), 0)
        except ProcessLookupError:
            path.unlink(missing_ok=True)
        except PermissionError:
            pass  # It is alive, and another user's.

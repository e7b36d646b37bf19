"""Shares the cores between torch and the threads that read and write files.

The steps around the solver are many and short. After each, torch's idle threads spin, and before the next they are
waited for, so on busy cores those steps are quicker with fewer threads. The count belongs to the whole process, so only
the command changes it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

_all_threads: ContextVar[int | None] = ContextVar("all_threads", default=None)


@contextmanager
def _on_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    if count != before:  # Setting it also empties oneDNN's cache.
        torch.set_num_threads(count)
    try:
        yield
    finally:
        if count != before:
            torch.set_num_threads(before)


@contextmanager
def share_cores() -> Iterator[None]:
    """torch keeps to half of its threads, but for what asks for `use_all_cores`."""
    token = _all_threads.set(threads := torch.get_num_threads())
    try:
        with _on_threads(max(threads // 2, 1)):
            yield
    finally:
        _all_threads.reset(token)


@contextmanager
def use_all_cores() -> Iterator[None]:
    """For long work. It does nothing outside `share_cores`."""
    with _on_threads(_all_threads.get() or torch.get_num_threads()):
        yield

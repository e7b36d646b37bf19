"""Numba's shortcuts for the work on 8-bit pictures around the solver. Elsewhere, plain torch does the same."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any

from torch import Tensor

from .._tensors.modes import can_read
from . import failures

# Below this many values, the time that is saved would never repay the compiling.
_FEWEST_VALUES = 2**15
_allowed = ContextVar("allowed", default=False)


@contextmanager
def allow_shortcuts(backend: str) -> Iterator[None]:
    """Whoever asks for another back end gets no Numba at all."""
    token = _allowed.set(backend in ("auto", "numba"))
    try:
        yield
    finally:
        _allowed.reset(token)


def try_shortcut(name: str, pixels: Tensor, *arguments: Any) -> Any:
    """The result of that function of `numba/eight_bits.py`, or None."""
    if not _allowed.get() or failures.has_failed or pixels.numel() < _FEWEST_VALUES or not can_read(pixels):
        return None
    try:
        with failures.wrap_numba_errors():
            return getattr(import_module(".numba.eight_bits", __package__), name)(pixels, *arguments)
    except failures.NumbaError as error:
        failures.disable_numba(error)
        return None

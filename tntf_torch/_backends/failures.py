"""What happens when Numba or Triton cannot do its job: one warning, and plain torch from then on."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch

has_failed = False
without_triton: set[torch.device] = set()


class NumbaError(RuntimeError):
    pass


class TritonError(RuntimeError):
    def __init__(self, device: torch.device, cause: Exception | str) -> None:
        super().__init__(
            f"Triton failed on {device}, so the slower 'conv' back end is used: {cause}. Triton needs a C compiler and "
            "Python's headers at run time. `tntf check` tries it; backend='conv' does without it"
        )
        self.device = device


@contextmanager
def wrap_numba_errors() -> Iterator[None]:
    try:
        yield
    except (MemoryError, NumbaError):
        raise
    except Exception as error:  # Its compiler, its cache and its private interfaces fail in many ways.
        cause = (str(error).strip().splitlines() or [""])[0]
        raise NumbaError(f"Numba failed ({type(error).__name__}: {cause})") from error


def disable_numba(error: NumbaError) -> None:
    global has_failed
    if not has_failed:
        advice = "If its cache is damaged, delete that, or set NUMBA_CACHE_DIR to a new folder"
        warnings.warn(f"{error}, so the slower 'conv' back end is used. {advice}", stacklevel=2)
    has_failed = True


def disable_triton(error: TritonError) -> None:
    if error.device not in without_triton:
        warnings.warn(str(error), stacklevel=2)
    without_triton.add(error.device)

"""Tables of numbers as tensors."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from .internals import is_tracing, is_transformed


@lru_cache(maxsize=256)
def _cached_constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    # One made under inference mode could not be saved for a later backward pass.
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)


def constant(values: tuple[Any, ...], like: Tensor) -> Tensor:
    """Nested tuples as a read-only tensor beside `like`, copied to each device only once."""
    if is_tracing() or is_transformed():
        return torch.tensor(values, dtype=like.dtype, device=like.device)
    return _cached_constant(values, like.dtype, like.device)

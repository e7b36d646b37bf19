"""What may be done with a tensor in the mode that torch is in."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from .internals import is_tracing, is_transformed


def can_read(tensor: Tensor) -> bool:
    """Whether the values can be looked at without waiting for a device or breaking a trace."""
    return not is_tracing() and not is_transformed() and tensor.device.type == "cpu"


def is_exporting_to_onnx() -> bool:
    """ONNX has none of this project's operators. `torch.onnx` is slow to import, and is not at work unless it is."""
    return "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


def needs_grad(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)


@contextmanager
def full_precision(like: Tensor) -> Iterator[torch.dtype]:
    """Switch autocast off, and give the dtype to compute in: float32, or float64 for float64 input."""
    dtype = torch.float64 if like.dtype == torch.float64 else torch.float32
    if like.device.type == "meta":
        yield dtype
    else:
        with torch.autocast(like.device.type, enabled=False):
            yield dtype

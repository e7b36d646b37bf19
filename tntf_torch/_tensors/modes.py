"""What may be done with a tensor in the mode that torch is in."""

import operator
import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from .internals import is_tracing, is_transformed


def can_read(tensor: Tensor) -> bool:
    """Whether the values can be looked at without waiting for a device or breaking a trace."""
    return not is_tracing() and not is_transformed() and tensor.device.type == "cpu"


def is_exporting_to_onnx() -> bool:
    """ONNX has none of this project's operators. `torch.onnx` is slow to import, and is not at work unless it is."""
    return "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


def has_symbolic_size(x: Tensor) -> bool:
    """Whether the compiler is tracing for every size at once, as it does once it has seen a second size."""
    if not torch.compiler.is_compiling():
        return False
    from torch.fx.experimental.symbolic_shapes import has_static_value  # Slow to import.

    is_exporting = hasattr(torch.compiler, "is_exporting") and torch.compiler.is_exporting()
    return not all(has_static_value(size) for size in x.shape[2 if is_exporting else 0 :])


def fix_size(x: Tensor) -> None:
    """Have the compiler trace for this size alone. The grid's arithmetic would take it many minutes in symbols."""
    if has_symbolic_size(x):
        for size in x.shape:
            operator.index(size)


def needs_grad(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)


def working_dtype(like: Tensor) -> torch.dtype:
    """At least single precision."""
    if like.is_complex():
        return torch.complex128 if like.dtype == torch.complex128 else torch.complex64
    return torch.float64 if like.dtype == torch.float64 else torch.float32


def full_precision(like: Tensor) -> AbstractContextManager[Any]:
    """Switches autocast off. It is not a generator, since torch 2.6 cannot compile those."""
    return nullcontext() if like.device.type == "meta" else torch.autocast(like.device.type, enabled=False)

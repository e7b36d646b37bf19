"""Pictures come in types, such as uint16, that torch can store but hardly compute with."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

_SIGNED = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}


def as_bits(x: Tensor) -> Tensor:
    """A view in a type that can be indexed and selected from. `view(x.dtype)` undoes it."""
    return x.view(_SIGNED[x.dtype]) if x.dtype in _SIGNED else x


def stack_any_dtype(tensors: Sequence[Tensor]) -> Tensor:
    """Only to be read: a single one is not copied."""
    bits = [as_bits(tensor) for tensor in tensors]
    return (bits[0][None] if len(bits) == 1 else torch.stack(bits)).view(tensors[0].dtype)


def is_integer(dtype: torch.dtype) -> bool:
    return not dtype.is_floating_point and dtype != torch.bool


def precise_dtype(dtype: torch.dtype) -> torch.dtype:
    """The float that holds its values."""
    return torch.float32 if dtype.itemsize <= 2 or dtype == torch.float32 else torch.float64


def widest_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def to_computable_dtype(x: Tensor) -> Tensor:
    """The same values as bytes, which are the quickest to search, or else as floats."""
    return x.to(torch.uint8 if x.dtype in (torch.bool, torch.uint8) else precise_dtype(x.dtype))


def type_limits(dtype: torch.dtype) -> tuple[float, float]:
    if dtype == torch.bool:
        return 0, 1
    if dtype.is_floating_point:
        return (torch.finfo(dtype).min, torch.finfo(dtype).max) if dtype == torch.half else (-math.inf, math.inf)
    kind = torch.iinfo(dtype)
    return kind.min, kind.max if kind.bits < 64 else math.nextafter(kind.max, 0)

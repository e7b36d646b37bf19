"""Small transfers between a device and the host, and the few operations that NumPy does far faster on the CPU.

`to_host` and `find_nonzero` wait for the device, once each. Nothing else here does.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .dtypes import as_bits
from .modes import can_read


def to_host(*tensors: Tensor) -> list[Tensor]:
    """On the host, in float64, by one transfer."""
    if can_read(tensors[0]):
        return [tensor.double() for tensor in tensors]
    joined = torch.cat([tensor.double().flatten() for tensor in tensors]).cpu()
    parts = joined.split([tensor.numel() for tensor in tensors])
    return [part.view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]


def to_device(values: Any, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """A plain copy to a GPU would first wait for all that it has yet to do."""
    tensor = torch.as_tensor(values, dtype=dtype, device="cpu")
    return (
        tensor.contiguous().pin_memory().to(device, non_blocking=True) if device.type == "cuda" else tensor.to(device)
    )


def to_per_picture_tensor(values: Sequence[float], like: Tensor) -> Tensor:
    """(B, 1, 1, 1), beside `like`."""
    return to_device(values, like.device, like.dtype).view(-1, 1, 1, 1)


def select_rows(batch: Tensor, indices: Sequence[int]) -> Tensor:
    """Some of the batch, in rising order. All of it needs no copy."""
    if len(indices) == len(batch):
        return batch
    return as_bits(batch)[to_device(indices, batch.device, torch.int64)].view(batch.dtype)


def find_nonzero(mask: Tensor) -> Tensor:
    """(axes, N): where it is true."""
    if can_read(mask):
        return torch.from_numpy(np.stack(np.unravel_index(np.flatnonzero(mask.numpy()), mask.shape)))
    return mask.nonzero().T


def exceeds(x: Tensor, bound: Tensor) -> Tensor:
    return torch.from_numpy(x.numpy() > bound.numpy()) if can_read(x) else x > bound


def count_true(mask: Tensor) -> Tensor:
    """The true values of each picture of a batch."""
    if can_read(mask):
        return torch.tensor([np.count_nonzero(each) for each in mask.numpy()], device="cpu")
    return mask.flatten(1).sum(1)


def sort_last_axis(x: Tensor) -> Tensor:
    """Sorted along the last axis, with NaN last."""
    if not can_read(x):
        return x.sort().values
    return torch.from_numpy(np.sort(x.numpy(), kind="stable" if x.dtype == torch.uint8 else None))  # By counting.


def median_along(x: Tensor, dim: int) -> Tensor:
    """The values of `torch.nanmedian`, which CUDA refuses along an axis when it must be deterministic."""
    if x.is_cpu:
        return x.nanmedian(dim).values
    middle = ((x == x).sum(dim, keepdim=True) - 1).relu() // 2
    return x.sort(dim).values.gather(dim, middle).squeeze(dim)


def zeros(shape: Sequence[int], like: Tensor) -> Tensor:
    """NumPy asks for huge pages, which are far quicker to touch for the first time."""
    return torch.from_numpy(np.zeros(shape, like.numpy(force=True).dtype)) if can_read(like) else like.new_zeros(shape)

"""Tables and settings from the host, copied to each device only once. A CUDA graph cannot record such a copy."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from .internals import is_tracing, is_transformed

# Settings are looked up by their values, which is quick up to about a 127 × 127 kernel.
_MAX_CACHED_VALUES = 2**14
# A CUDA graph reads these at every replay, so they must outlive their place in a cache.
_captured: dict[int, Tensor] = {}


def _keep_if_captured(tensor: Tensor) -> Tensor:
    if tensor.is_cuda and torch.cuda.is_current_stream_capturing():
        _captured[id(tensor)] = tensor
    return tensor


@lru_cache(maxsize=256)
def _cached_constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    # One made under inference mode could not be saved for a later backward pass.
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)


def constant(values: tuple[Any, ...], like: Tensor) -> Tensor:
    """Nested tuples as a read-only tensor beside `like`."""
    if is_tracing() or is_transformed():
        return torch.tensor(values, dtype=like.dtype, device=like.device)
    return _keep_if_captured(_cached_constant(values, like.dtype, like.device))


@lru_cache(maxsize=256)
def _cached_setting(data: bytes, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.frombuffer(bytearray(data), dtype=torch.float64).to(dtype).to(device)


def move_setting(setting: Tensor, like: Tensor) -> Tensor:
    """A caller's kernel, σ or other real setting, with the device and precision of `like`."""
    dtype = like.real.dtype
    is_plain_upload = setting.is_cpu and not (like.is_cpu or setting.requires_grad or is_tracing() or is_transformed())
    if not (is_plain_upload and 0 < setting.numel() <= _MAX_CACHED_VALUES):
        return setting.to(like.device, dtype)
    data = setting.double().numpy().tobytes()
    # The setting may reach the caller, in a `Solution`, who is free to change it.
    return _keep_if_captured(_cached_setting(data, dtype, like.device)).view(setting.shape).clone()

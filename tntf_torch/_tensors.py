"""Small tensor helpers that every floor of the package uses."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor


def is_tracing() -> bool:
    """Whether tensors may be stand-ins without values: compiling, exporting or faking."""
    return torch.compiler.is_compiling() or torch._C._len_torch_dispatch_stack() > 0


def is_transformed() -> bool:
    """Whether a `torch.func` transform or forward-mode differentiation is active."""
    return torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0


def can_read(tensor: Tensor) -> bool:
    """Whether the values can be looked at without waiting for a device or breaking a trace."""
    return not is_tracing() and not is_transformed() and tensor.device.type == "cpu"


def needs_grad(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)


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


def _periodic_slice(x: Tensor, dim: int, start: int, length: int) -> Tensor:
    size = x.shape[dim]
    pieces = []
    while length > 0:
        start %= size
        taken = min(size - start, length)
        pieces.append(x.narrow(dim, start, taken))
        start, length = start + taken, length - taken
    return torch.cat(pieces, dim)


def wrap(x: Tensor, dim: int, before: int, after: int) -> Tensor:
    """Pad periodically by any amount. Unlike `F.pad`, the backward pass is deterministic on CUDA."""
    return _periodic_slice(x, dim, -before, before + x.shape[dim] + after)


def unwrap(x: Tensor, dim: int, before: int, after: int) -> Tensor:
    """The adjoint of `wrap`."""
    size = x.shape[dim] - before - after
    folded = x.narrow(dim, before, size).clone()
    for start, stop in ((0, before), (before + size, x.shape[dim])):
        while start < stop:
            target = (start - before) % size
            taken = min(size - target, stop - start)
            folded.narrow(dim, target, taken).add_(x.narrow(dim, start, taken))
            start += taken
    return folded


def mirror(x: Tensor, dim: int, before: int, after: int) -> Tensor:
    """Pad by any amount with reflections about the edge pixels, as torch's "reflect" mode does."""
    size = x.shape[dim]
    period = torch.cat([x, x.narrow(dim, 1, size - 2).flip(dim)], dim) if size > 2 else x
    return _periodic_slice(period, dim, -before, before + size + after)


def unmirror(x: Tensor, dim: int, before: int, after: int) -> Tensor:
    """The adjoint of `mirror`."""
    size = x.shape[dim] - before - after
    if size <= 2:
        return unwrap(x, dim, before, after)
    trailing_dims = (0, 0) * (-dim - 1)
    period = unwrap(torch.nn.functional.pad(x, (*trailing_dims, 0, size - 2)), dim, before, after)
    reflected = period.narrow(dim, size, size - 2).flip(dim)
    return period.narrow(dim, 0, size) + torch.nn.functional.pad(reflected, (*trailing_dims, 1, 1))


@contextmanager
def full_precision(like: Tensor) -> Iterator[torch.dtype]:
    """Switch autocast off, and give the dtype to compute in: float32, or float64 for float64 input."""
    dtype = torch.float64 if like.dtype == torch.float64 else torch.float32
    if like.device.type == "meta":
        yield dtype
    else:
        with torch.autocast(like.device.type, enabled=False):
            yield dtype


@contextmanager
def recording_gradients() -> Iterator[None]:
    """Switch autograd on, even under inference mode or in an operator's body, where the dispatcher skips it."""
    keys = torch._C.DispatchKey
    with (
        torch.inference_mode(False),
        torch._C._SetExcludeDispatchKeyGuard(keys.AutogradFunctionality, False),
        torch._C._SetExcludeDispatchKeyGuard(keys.ADInplaceOrView, False),
        torch.enable_grad(),
    ):
        yield

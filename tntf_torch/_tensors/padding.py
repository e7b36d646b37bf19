"""Periodic and mirrored padding by any amount, each with its adjoint."""

import torch
from torch import Tensor


def periodic_slice(x: Tensor, dim: int, start: int, length: int) -> Tensor:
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
    return periodic_slice(x, dim, -before, before + x.shape[dim] + after)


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
    if max(before, after) < size:
        return torch.cat([x.narrow(dim, 1, before).flip(dim), x, x.narrow(dim, size - 1 - after, after).flip(dim)], dim)
    period = torch.cat([x, x.narrow(dim, 1, size - 2).flip(dim)], dim) if size > 2 else x
    return periodic_slice(period, dim, -before, before + size + after)


def unmirror(x: Tensor, dim: int, before: int, after: int) -> Tensor:
    """The adjoint of `mirror`."""
    size = x.shape[dim] - before - after
    if size <= 2:
        return unwrap(x, dim, before, after)
    trailing_dims = (0, 0) * (-dim - 1)
    period = unwrap(torch.nn.functional.pad(x, (*trailing_dims, 0, size - 2)), dim, before, after)
    reflected = period.narrow(dim, size, size - 2).flip(dim)
    return period.narrow(dim, 0, size) + torch.nn.functional.pad(reflected, (*trailing_dims, 1, 1))

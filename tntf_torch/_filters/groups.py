"""Subbands in groups that share a Euclidean norm, and the paper's filter bank as such.

Subbands are (B, C, bands, H, W), and weights (B, C, groups, H, W). A group is a pair of subbands, or one subband on
its own. The pairs come first.
"""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from .._tensors.modes import needs_grad
from .._tensors.padding import wrap
from .convolution import analyse, synthesise
from .taps import MERGED, VOLUME, Taps, as_taps

# Keeps square roots, and their derivatives, finite in float32.
TINY = 1e-24


class Subbands(Protocol):
    """What the dual step needs of a regulariser  Σ weight · penalty(A u)."""

    def analyse(self, x: Tensor, /) -> Tensor: ...
    def adjoint(self, s: Tensor, /) -> Tensor: ...
    def penalty(self, t: Tensor, /) -> Tensor: ...

    def project(self, t: Tensor, weights: Tensor, delta: Tensor, /) -> Tensor:
        """The proximity operator of δ times the weighted penalty's conjugate. For a norm, δ does not matter."""

    def zero_subbands(self, image: Tensor, /) -> Tensor: ...
    def zero_weights(self, image: Tensor, /) -> Tensor: ...


def _split(t: Tensor, pairs: int) -> tuple[Tensor, Tensor, Tensor]:
    paired = t[:, :, : 2 * pairs]
    return paired[:, :, 0::2], paired[:, :, 1::2], t[:, :, 2 * pairs :]


def group_norms(t: Tensor, pairs: int) -> Tensor:
    if not pairs:
        return t.abs()
    first, second, singles = _split(t, pairs)
    return torch.cat([(first * first + second * second).clamp_min(TINY).sqrt(), singles.abs()], 2)


def _clip(t: Tensor, bound: Tensor) -> Tensor:
    return torch.where(t.abs() >= bound, t.sign() * bound, t) if needs_grad(t, bound) else t.clamp(-bound, bound)


def project_groups(t: Tensor, weights: Tensor, pairs: int) -> Tensor:
    """Each group, projected on the ball whose radius is its weight."""
    if not pairs:
        return _clip(t, weights)
    first, second, singles = _split(t, pairs)
    radius, bound = weights[:, :, :pairs], weights[:, :, pairs:]
    squared = torch.addcmul(first * first, second, second)
    shrink = radius * squared.clamp_min(TINY).rsqrt()
    if not needs_grad(t, weights):
        s = t.clone()
        for member in _split(s, pairs)[:2]:
            member *= shrink.clamp_max(1)
        _split(s, pairs)[2].clamp_(-bound, bound)
        return s
    # With a zero weight the ball is a point, and clamp would still let gradients through it.
    shrink = torch.where(squared >= radius * radius, shrink, 1)
    clipped = _clip(singles, bound)
    planes = [
        member[:, :, pair, None] * shrink[:, :, pair, None] for pair in range(pairs) for member in (first, second)
    ]
    return torch.cat([plane.movedim(2, -1) for plane in (*planes, clipped)], -1).movedim(-1, 2)


def estimate_weights(norms: Tensor, rule: Tensor) -> Tensor:
    """gain / √max(m² + offset, floor), for the periodic 3×3 (×3) mean m of the norms and a (B, C, groups, 3) rule."""
    dims = norms.ndim - 3
    for dim in range(-dims, 0):
        size, padded = norms.shape[dim], wrap(norms, dim, 1, 1)
        norms = padded.narrow(dim, 0, size) + padded.narrow(dim, 1, size) + padded.narrow(dim, 2, size)
    gain, offset, floor = rule[(..., *[None] * dims)].unbind(3)
    return gain * torch.maximum((norms / 3**dims).square() + offset, floor).rsqrt()


def channels_last_zeros(image: Tensor, planes: int) -> Tensor:
    """(B, C, planes, H, W), in the layout that `analyse` gives."""
    return image.new_zeros(*image.shape, planes).movedim(-1, 2)


@dataclass(frozen=True)
class FilterBank:
    """Fixed filters, of which the first `2 * pairs` are paired."""

    taps: Taps
    pairs: int

    @property
    def groups(self) -> int:
        return len(self.taps) - self.pairs

    def analyse(self, x: Tensor) -> Tensor:
        return analyse(x, self.taps)

    def adjoint(self, s: Tensor) -> Tensor:
        return synthesise(s, self.taps)

    def penalty(self, t: Tensor) -> Tensor:
        return group_norms(t, self.pairs)

    def project(self, t: Tensor, weights: Tensor, delta: Tensor | None = None) -> Tensor:
        return project_groups(t, weights, self.pairs)

    def zero_subbands(self, image: Tensor) -> Tensor:
        return channels_last_zeros(image, len(self.taps))

    def zero_weights(self, image: Tensor) -> Tensor:
        return channels_last_zeros(image, self.groups)


PAPER_BANK = FilterBank(as_taps(MERGED), pairs=2)
"""The two DHF pairs and the eight DCT bands. The fused back ends have kernels for this bank and the next."""
VOLUME_BANK = FilterBank(as_taps(VOLUME), pairs=0)

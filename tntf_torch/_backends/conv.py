"""The definition of every operation, in plain torch: depthwise convolutions and ordinary autograd.

Shapes: images are (B, C, H, W), subbands (B, C, bands, H, W), weights (B, C, groups, H, W) and step
sizes (B, C, 1, 1). A group is a pair of subbands that share a disc, or one subband on its own; the
pairs come first. A rule is (B, C, groups, 3); see `estimate`. `dual_descent` also takes weights of half the
size, rounded up, each of which serves 2×2 pixels.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._framelets import MERGED, Taps, analyse, as_taps, synthesise
from .._tensors.modes import needs_grad
from .._tensors.padding import wrap

# Keeps square roots, and their derivatives, finite in float32.
TINY = 1e-24
_MERGED_TAPS = as_taps(MERGED)


def window_mean(x: Tensor) -> Tensor:
    """The periodic 3×3 mean."""
    for dim in (-2, -1):
        size, padded = x.shape[dim], wrap(x, dim, 1, 1)
        x = padded.narrow(dim, 0, size) + padded.narrow(dim, 1, size) + padded.narrow(dim, 2, size)
    return x / 9


def at_full_size(weights: Tensor, size: torch.Size) -> Tensor:
    if weights.shape[-2:] == size:
        return weights
    doubled = weights[..., None, :, None].expand(*weights.shape[:-1], 2, -1, 2)
    return doubled.flatten(-2).flatten(-3, -2)[..., : size[0], : size[1]]


class Ascent(NamedTuple):
    """The parts of t = s + δ A(u + w − previous), which a dual step projects."""

    u: Tensor
    w: Tensor
    previous: Tensor
    s: Tensor
    delta: Tensor

    def extrapolated(self) -> Tensor:
        return self.u + self.w - self.previous


@dataclass(frozen=True)
class Conv:
    """The operations for one filter bank A, whose first `2 * pairs` filters are paired."""

    taps: Taps = _MERGED_TAPS
    pairs: int = 2

    @property
    def groups(self) -> int:
        return len(self.taps) - self.pairs

    def zeros(self, image: Tensor, planes: int) -> Tensor:
        """Zero subbands or weights, laid out as this back end likes them."""
        return image.new_zeros(*image.shape, planes).movedim(-1, 2)

    def analyse(self, x: Tensor) -> Tensor:
        return analyse(x, self.taps)

    def synthesise(self, s: Tensor) -> Tensor:
        return synthesise(s, self.taps)

    def ascend(self, x: Tensor, s: Tensor, step: Tensor) -> Tensor:
        """s + step · A x"""
        return s + self.analyse(step * x)

    def descend(self, w: Tensor, s: Tensor, step: Tensor) -> Tensor:
        """w − step · Aᵀ s"""
        return torch.addcmul(w, step, self.synthesise(s), value=-1)

    def _split(self, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        paired = t[:, :, : 2 * self.pairs]
        return paired[:, :, 0::2], paired[:, :, 1::2], t[:, :, 2 * self.pairs :]

    def magnitudes(self, t: Tensor) -> Tensor:
        """The Euclidean norm of each group."""
        first, second, singles = self._split(t)
        return torch.cat([(first * first + second * second).clamp_min(TINY).sqrt(), singles.abs()], 2)

    def estimate(self, t: Tensor, rule: Tensor) -> Tensor:
        """gain / √max(m² + offset, floor), where m is the 3×3 mean of each group's magnitude."""
        gain, offset, floor = rule[..., None, None].unbind(3)
        return gain * torch.maximum(window_mean(self.magnitudes(t)).square() + offset, floor).rsqrt()

    def project(self, t: Tensor, weights: Tensor) -> Tensor:
        """Each group, projected on the ball whose radius is its weight."""
        first, second, singles = self._split(t)
        radius, bound = weights[:, :, : self.pairs], weights[:, :, self.pairs :]
        squared = torch.addcmul(first * first, second, second)
        shrink = radius * squared.clamp_min(TINY).rsqrt()
        if not needs_grad(t, weights):
            s = t.clone()
            for member in self._split(s)[:2]:
                member *= shrink.clamp_max(1)
            self._split(s)[2].clamp_(-bound, bound)
            return s
        # With a zero weight the ball is a point, and clamp would still let gradients through it.
        shrink = torch.where(squared >= radius * radius, shrink, 1)
        clipped = torch.where(singles.abs() >= bound, singles.sign() * bound, singles)
        planes = [
            member[:, :, pair, None] * shrink[:, :, pair, None]
            for pair in range(self.pairs)
            for member in (first, second)
        ]
        return torch.cat([plane.movedim(2, -1) for plane in (*planes, clipped)], -1).movedim(-1, 2)

    def dual_descent(self, ascent: Ascent, weights: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor]:
        """The new subbands, s = project(t, weights), and w − γ Aᵀ s."""
        t = self.ascend(ascent.extrapolated(), ascent.s, ascent.delta)
        s = self.project(t, at_full_size(weights, t.shape[-2:]))
        return s, self.descend(ascent.w, s, gamma)

    def adaptive_descent(
        self, ascent: Ascent, rule: Tensor, gamma: Tensor, hold: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`dual_descent`, and the weights, which it estimates from t. `hold` keeps that out of the gradient."""
        t = self.ascend(ascent.extrapolated(), ascent.s, ascent.delta)
        weights = self.estimate(t.detach() if hold else t, rule)
        s = self.project(t, weights)
        return s, self.descend(ascent.w, s, gamma), weights

    def transform(self, x: Tensor) -> Tensor:
        return torch.fft.rfft2(x)

    def inverse(self, spectra: Tensor, shape: tuple[int, int]) -> Tensor:
        return torch.fft.irfft2(spectra, s=shape)

    def fourier_step(self, v: Tensor, z: Tensor, kernel: Tensor, step: Tensor, reblur: bool) -> list[Tensor]:
        """On spectra: u = (v + step · conj(kernel) · z) / (1 + step · |kernel|²), and kernel · u if `reblur`."""
        damping = 1 / (1 + step * (kernel.real.square() + kernel.imag.square()))
        u = damping * v + (damping * step * kernel.conj()) * z
        return [u, kernel * u] if reblur else [u]

"""Step sizes and weight rules: the paper's, and the fitted ones of the default setting."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._backends.conv import TINY, Conv
from .._tensors import constant

# Rounding to 16 bits alone leaves noise of 4e-6; the fit does not reach below 1e-3.
LEAST_SIGMA = 1e-4

# The logarithm of each setting is a sum over (1, a, b, a·b, b²), with a = log(σ / 0.02) and
# b = log ‖k‖₂. Fitted on the training pictures by benchmarks/fit_defaults.py.
FITTED = (
    (-0.336, -0.201, -1.463, 0.416, 0.045),  # γ
    (-0.04, -0.137, 0.579, 0.15, 0.048),  # λ / σ²
    (-2.985, -0.345, -0.052, -0.072, 0.048),  # DCT gain / σ²
    (-0.867, -0.482, -0.512, 0.1, 0.214),  # DHF softening / σ
    (-3.026, -0.372, 0.717, 0.072, -0.171),  # DCT softening / σ
)


class Tuning(NamedTuple):
    """A group's weight is gain / √(m² + softening²), where m is its mean magnitude nearby."""

    gamma: Tensor
    lam: Tensor
    dct_gain: Tensor
    dhf_softening: Tensor
    dct_softening: Tensor


def tuning(sigma: Tensor, sharpness: Tensor) -> Tuning:
    """The default setting for a blur of gain 1 whose kernel has the Euclidean norm `sharpness`."""
    a, b = torch.broadcast_tensors((sigma / 0.02).log().clamp(-3.5, 3), sharpness.log().clamp_min(-4))
    terms = torch.stack([torch.ones_like(a), a, b, a * b, b * b], -1)
    gamma, lam, dct_gain, dhf, dct = (terms[..., None, :] * constant(FITTED, sigma)).sum(-1).exp().unbind(-1)
    return Tuning(gamma, lam * sigma**2, dct_gain * sigma**2, dhf * sigma, dct * sigma)


def total_variation_weight(sigma: Tensor, sharpness: Tensor) -> Tensor:
    """A rule of thumb for TV and TGV, whose best weight also depends on the picture."""
    return 2.4 * sigma**1.5 * sharpness**0.75


Row = tuple[Tensor, Tensor, Tensor]


def _rule(operations: Conv, delta: Tensor, paired: Row, single: Row) -> Tensor:
    """The rule for t, from each kind of group's (gain, offset, floor) for t / δ."""
    rows = [
        torch.cat([gain * delta, offset * delta**2, (floor * delta**2).clamp_min(TINY)], -1)
        for gain, offset, floor in (paired, single)
    ]
    return torch.cat([rows[0]] * operations.pairs + [rows[1]] * (operations.groups - operations.pairs), 2)


def paper_rule(operations: Conv, delta: Tensor, lam: Tensor, sigma: Tensor) -> Tensor:
    """λᵢ = λ / m for a DHF pair, and θ = √2 σ_κ² / √(m² − σ_κ²) for a DCT band, with the paper's floors."""
    zero, variance = torch.zeros_like(delta), sigma**2 / 36
    return _rule(operations, delta, (lam, zero, zero + (1e-10 / 9) ** 2), (2**0.5 * variance, -variance, zero + 1e-10))


def smooth_rule(operations: Conv, delta: Tensor, tuned: Tuning) -> Tensor:
    """The paper's rule without its poles, whose unbounded slope is what makes gradients explode."""
    zero = torch.zeros_like(delta)
    paired, single = (tuned.lam, tuned.dhf_softening**2, zero), (tuned.dct_gain, tuned.dct_softening**2, zero)
    return _rule(operations, delta, paired, single)

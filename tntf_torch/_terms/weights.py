"""Step sizes and weight rules: the paper's, and the fitted ones of the default setting."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._filters.groups import TINY
from .._tensors.constants import constant
from .regularizer import WeightRule

# Rounding to 16 bits alone leaves noise of 4e-6; the fit does not reach below 1e-3.
MIN_SIGMA = 1e-4

# The logarithm of each setting is a sum over (1, a, b, a·b, b², c, a·c, b·c), with a = log(σ / 0.02),
# b = log ‖k‖₂ and c = log(flatness). Fitted on the training pictures by _training/recipes/defaults.py.
FITTED = (
    (-0.817, -0.254, -1.309, 0.283, 0.027, -0.82, 0.137, 0.296),  # γ
    (-0.194, -0.181, 0.322, 0.197, 0.091, 0.442, -0.298, -0.079),  # λ / σ²
    (-3.434, -0.43, -0.224, -0.063, 0.063, 0.032, -0.286, -0.079),  # DCT gain / σ²
    (-0.248, -0.436, -0.608, 0.001, 0.171, -0.384, 0.237, -0.129),  # DHF softening / σ
    (-4.727, -0.867, 2.365, 0.056, -0.688, 3.761, 0.074, -1.25),  # DCT softening / σ
)
# The same, without c, for data with gaps: other operators, and data weights. After the fit, a search
# on the same pictures raised γ by a factor of 2.2.
FITTED_FOR_GAPS = (
    (-0.128, -0.625, -0.719, 0.583, 0.027),
    (-0.382, -0.318, 0.651, 0.193, 0.053),
    (-4.559, -0.508, -0.014, -0.12, 0.117),
    (-0.561, -0.425, -0.345, 0.203, 0.123),
    (-6.775, -0.653, 2.653, 0.112, -0.552),
)
# For gaps and a DCT on the image itself, which sees the finest detail and so is the one to inpaint with.
FITTED_FOR_INPAINTING = (
    (0.027, -0.563, -0.851, 0.468, 0.056),
    (-1.6, -0.318, 0.651, 0.193, 0.0),
    (-1.712, -0.418, 0.352, 0.041, -0.111),
    (-0.561, -0.425, -0.345, 0.203, 0.0),
    (-2.468, -0.474, 0.174, -0.035, -0.013),
)


Table = tuple[tuple[float, ...], ...] | Tensor
"""One of the three above, or a tensor that is being fitted in its place."""


class Tuning(NamedTuple):
    """A group's weight is gain / √(m² + softening²), where m is its mean magnitude nearby."""

    gamma: Tensor
    lam: Tensor
    dct_gain: Tensor
    dhf_softening: Tensor
    dct_softening: Tensor


def compute_tuning(table: Table, sigma: Tensor, rms_gain: Tensor, flatness: Tensor) -> Tuning:
    """The default setting for an operator of gain 1. Beyond the range of the fit, it stays that of the nearest case."""
    a, b, c = (sigma / 0.02).log().clamp(-3.5, 3.0), rms_gain.log().clamp_min(-4), flatness.log().clamp_min(-2.5)
    parts = [torch.ones_like(a), a, b, a * b, b * b, c, a * c, b * c][: len(table[0])]
    terms = torch.stack(torch.broadcast_tensors(*parts), -1)
    coefficients = table if isinstance(table, Tensor) else constant(table, sigma)
    gamma, lam, dct_gain, dhf, dct = (terms[..., None, :] * coefficients).sum(-1).exp().unbind(-1)
    return Tuning(gamma, lam * sigma**2, dct_gain * sigma**2, dhf * sigma, dct * sigma)


def total_variation_weight(sigma: Tensor, rms_gain: Tensor) -> Tensor:
    """A rule of thumb for TV and TGV, whose best weight also depends on the picture."""
    return 2.4 * sigma**1.5 * rms_gain**0.75


def _in_dual_units(gain: Tensor, offset: Tensor, floor: Tensor, delta: Tensor) -> WeightRule:
    """The rule for t, from that for t / δ."""
    return WeightRule(gain * delta, offset * delta**2, (floor * delta**2).clamp_min(TINY))


def paper_rules(delta: Tensor, lam: Tensor, sigma: Tensor) -> tuple[WeightRule, WeightRule]:
    """λᵢ = λ / m for a DHF pair, and θ = √2 σ_κ² / √(m² − σ_κ²) for a DCT band, with the paper's floors."""
    zero, variance = torch.zeros_like(delta), sigma**2 / 36
    return (
        _in_dual_units(lam, zero, zero + (1e-10 / 9) ** 2, delta),
        _in_dual_units(2**0.5 * variance, -variance, zero + 1e-10, delta),
    )


def smooth_rules(delta: Tensor, tuning: Tuning) -> tuple[WeightRule, WeightRule]:
    """The paper's rules without their poles, whose unbounded slope is what makes gradients explode."""
    zero = torch.zeros_like(delta)
    return (
        _in_dual_units(tuning.lam, tuning.dhf_softening**2, zero, delta),
        _in_dual_units(tuning.dct_gain, tuning.dct_softening**2, zero, delta),
    )

"""Improves kernels by turns: guess the sharp edges with each, then fit it to them.

Pictures are (B, P, H, W), for B kernels and P patches, and gradients have an axis of 2 before the last two.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from .._model.blur import power
from . import evidence
from .fitting import non_negative_fit
from .fourier import central_taps, gradient, gradient_adjoint, roughness, transfer
from .network import Penalties, SearchNetwork
from .views import View

_FIRST_FILLS, _FILL_PENALTIES = 5, (12, 0.5)
# The network was fitted on no more pixels than these.
_LARGEST_AREA = 230**2
# No kernel's notches are exact, and a spike in a spectrum counts for no more than this many times what is expected.
_VAGUENESS, _SPIKE = 0.05, 4


class Estimate(NamedTuple):
    kernel: Tensor
    """(B, n, n)"""
    filled: Tensor
    """The picture, with what the kernel predicts beyond the frame and in the gaps."""
    edges: Tensor | None = None
    turns: int = 0
    evidence: Tensor | None = None
    """(B, n): what the critic reads."""


class _Blur(NamedTuple):
    """Kernels on a view's grid, and what they are weighed against. All broadcast with a picture's spectrum."""

    transfer: Tensor
    passed: Tensor
    energy: Tensor
    noise: Tensor
    """Its variance."""
    roughness: Tensor

    @staticmethod
    def of(kernel: Tensor, view: View) -> "_Blur":
        blur, energy = transfer(kernel[:, None], view.grid), kernel[:, None].square().sum((2, 3), keepdim=True)
        return _Blur(blur, power(blur), energy, view.noise[:, None, None, None] ** 2, roughness(view.grid, kernel))

    def undone(self, data: Tensor, penalties: tuple[Tensor | float, ...], edges: Tensor | None = None) -> Tensor:
        """The spectrum of the scene that explains the data, with a gradient near `edges`, or near zero."""
        penalty, matched = penalties[0] * self.noise + penalties[1] * self.energy, self.transfer.conj() * data
        pulled = matched if edges is None else matched + rfft2(penalty * gradient_adjoint(edges))
        return pulled * (self.passed + penalty * self.roughness).reciprocal()


@torch.no_grad()
def _refilled(view: View, blur: _Blur, scene: Tensor) -> Tensor:
    """The prediction stands in beyond the frame and in the gaps, and at clipped pixels if it is brighter."""
    predicted = irfft2(blur.transfer * scene, s=view.grid)
    brighter = torch.addcmul(view.picture, view.clipped, (predicted - view.picture).relu())
    return torch.where(view.known, brighter, predicted)


def first_estimate(view: View, kernel: Tensor) -> Estimate:
    blur, filled = _Blur.of(kernel, view), view.picture
    for _ in range(_FIRST_FILLS):
        filled = _refilled(view, blur, blur.undone(rfft2(filled), _FILL_PENALTIES))
    return Estimate(kernel, filled)


def _facts(view: View, blur: _Blur, turns: int) -> Tensor:
    """(B, 4), each about within ±2."""
    energy, area = blur.energy.flatten(), view.area.clamp(1, _LARGEST_AREA)
    facts = (view.noise / 0.05).log(), (energy / 0.05).log(), (area / 1e4).log(), 0 * energy + 3 / (1 + turns) - 1
    return torch.stack(torch.broadcast_tensors(*facts), 1)


@torch.no_grad()
def _pull_of_notches(view: View, blur: _Blur, steps: Tensor) -> Tensor:
    """The change of the transfer function that makes this spectrum of a gradient likelier for a Gaussian scene."""
    observed = power(steps).sum(2) / view.area[:, None, None, None].clamp_min(1) * steps.shape[1]
    passed = blur.passed + _VAGUENESS * blur.energy
    scene = observed.mean((1, 2, 3), keepdim=True) / passed.mean((2, 3), keepdim=True) + 1e-9
    precision = scene / (scene * passed + blur.noise * blur.roughness)
    excess = (observed * precision / scene).clamp_max(_SPIKE).mean(1, keepdim=True) - 1
    return blur.transfer * (excess * precision / precision.mean((2, 3), keepdim=True))


def _least_squares(blur: _Blur, probe: Tensor, residual: Tensor, penalties: Penalties) -> tuple[Tensor, Tensor]:
    """The curvature, of mean 1 before its damping, and the slope. A frequency counts by how small its errors are."""
    errors = (
        blur.passed + penalties.residual_energy * blur.energy + penalties.residual_noise * blur.noise * blur.roughness
    )
    curvature = power(probe).sum((1, 2))[:, None] / errors
    unit = curvature.mean((2, 3), keepdim=True) + 1e-6
    slope = (probe.conj() * residual).sum((1, 2))[:, None] * (errors * unit).reciprocal()
    return curvature / unit + penalties.damping, slope


def turned(network: SearchNetwork, view: View, estimate: Estimate, *, with_evidence: bool = False) -> Estimate:
    kernel, blur, data = estimate.kernel[:, None], _Blur.of(estimate.kernel, view), rfft2(estimate.filled)
    penalties, edge_code, tap_code = network.planner(facts := _facts(view, blur, estimate.turns))
    cautious = blur.undone(data, (penalties.cautious_noise, penalties.cautious_energy))
    guided = irfft2(blur.undone(data, (penalties.guided_noise, penalties.guided_energy), estimate.edges), s=view.grid)
    filled = _refilled(view, blur, cautious)

    scenes = torch.stack([filled, irfft2(cautious, s=view.grid), guided], 2).flatten(0, 1)
    guesses = network.edges(scenes, gradient(guided).flatten(0, 1), edge_code.repeat_interleave(filled.shape[1], 0))
    edges, probe, edge_features = (guess.unflatten(0, filled.shape[:2]) for guess in guesses)

    weight = view.weight[:, :, None]
    observed = rfft2(weight * gradient(filled))
    residual = observed - rfft2(weight * irfft2(blur.transfer[:, :, None] * rfft2(edges), s=view.grid))
    probe = rfft2(probe * (weight * (1 - view.clipped[:, :, None])))
    curvature, slope = _least_squares(blur, probe, residual, penalties)

    fit = non_negative_fit(kernel, curvature, slope, view.grid)
    changes = [slope, slope * curvature.reciprocal(), *(_pull_of_notches(view, blur, x) for x in (observed, residual))]
    hints = torch.cat([kernel, central_taps(torch.cat(changes, 1), view.grid, kernel.shape[-1])], 1)
    taps, tap_features = network.taps(fit / blur.energy, hints / blur.energy, tap_code)
    taps = (taps + 1e-9) / (taps + 1e-9).sum((2, 3), keepdim=True)
    following = Estimate(taps[:, 0], filled, edges, estimate.turns + 1)
    if not with_evidence:
        return following
    with torch.no_grad():
        powers = [power(x).sum((1, 2)) / view.area[:, None, None].clamp_min(1) for x in (observed, residual, probe)]
        figures = [
            facts,
            evidence.of_spectra(torch.stack(torch.broadcast_tensors(*powers, blur.passed[:, 0]), 1), blur.roughness),
            evidence.of_kernels(kernel, fit, taps),
            evidence.of_features(edge_features, view.weight),
            evidence.of_features(tap_features[:, None], taps),
        ]
    return following._replace(evidence=torch.cat(figures, 1))

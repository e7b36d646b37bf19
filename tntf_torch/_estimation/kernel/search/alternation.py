"""Alternating minimisation: estimate the sharp edges with each kernel, then fit the kernel to them.

Pictures are (B, P, H, W), for B kernels and P patches, and gradients have an axis of 2 before the last two.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._networks.estimation.kernel_search import Penalties, SearchNetwork
from ...._physics.grid import Grid
from ...._tensors.complex import power
from ..fourier import central_taps, gradient, gradient_adjoint, gradient_power
from ..least_squares import non_negative_fit
from ..pyramid import PaddedLevel
from . import summaries

_FIRST_FILLS, _FILL_PENALTIES = 5, (12, 0.5)
# The network was fitted on no more pixels than these.
_LARGEST_AREA = 230**2
# No kernel's notches are exact, and a spike in a spectrum counts for no more than this many times what is expected.
_NOTCH_SMOOTHING, _SPIKE = 0.05, 4


class AlternationState(NamedTuple):
    kernel: Tensor
    """(B, n, n)"""
    filled: Tensor
    """The picture, with what the kernel predicts beyond the frame and in the gaps."""
    edges: Tensor | None = None
    alternations: int = 0
    summary: Tensor | None = None
    """(B, n): the input of the error predictor."""


class _Blur(NamedTuple):
    """Kernels on a view's grid, and what they are weighed against. All broadcast with a picture's spectrum."""

    transfer: Tensor
    passed: Tensor
    energy: Tensor
    noise: Tensor
    """Its variance."""
    gradient_power: Tensor
    grid: Grid

    @staticmethod
    def of(kernel: Tensor, padded: PaddedLevel) -> "_Blur":
        blur, energy = (
            padded.grid.transfer_function(kernel[:, None]),
            kernel[:, None].square().sum((2, 3), keepdim=True),
        )
        return _Blur(
            blur,
            power(blur),
            energy,
            padded.noise[:, None, None, None] ** 2,
            gradient_power(padded.grid, kernel),
            padded.grid,
        )

    def deconvolve(self, data: Tensor, penalties: tuple[Tensor | float, ...], edges: Tensor | None = None) -> Tensor:
        """The spectrum of the scene that explains the data, with a gradient near `edges`, or near zero."""
        penalty, matched = penalties[0] * self.noise + penalties[1] * self.energy, self.transfer.conj() * data
        pulled = matched if edges is None else matched + self.grid.fft(penalty * gradient_adjoint(edges))
        return pulled * (self.passed + penalty * self.gradient_power).reciprocal()


@torch.no_grad()
def _fill_unobserved(padded: PaddedLevel, blur: _Blur, scene: Tensor) -> Tensor:
    """The prediction stands in beyond the frame and in the gaps, and at clipped pixels if it is brighter."""
    predicted = padded.grid.ifft(blur.transfer * scene)
    brighter = torch.addcmul(padded.picture, padded.clipped, (predicted - padded.picture).relu())
    return torch.where(padded.known, brighter, predicted)


def first_state(padded: PaddedLevel, kernel: Tensor) -> AlternationState:
    blur, filled = _Blur.of(kernel, padded), padded.picture
    for _ in range(_FIRST_FILLS):
        filled = _fill_unobserved(padded, blur, blur.deconvolve(padded.grid.fft(filled), _FILL_PENALTIES))
    return AlternationState(kernel, filled)


def _planner_features(padded: PaddedLevel, blur: _Blur, alternations: int) -> Tensor:
    """(B, 4), each about within ±2."""
    energy, area = blur.energy.flatten(), padded.area.clamp(1, _LARGEST_AREA)
    features = (
        (padded.noise / 0.05).log(),
        (energy / 0.05).log(),
        (area / 1e4).log(),
        0 * energy + 3 / (1 + alternations) - 1,
    )
    return torch.stack(torch.broadcast_tensors(*features), 1)


@torch.no_grad()
def _pull_of_notches(padded: PaddedLevel, blur: _Blur, steps: Tensor) -> Tensor:
    """The change of the transfer function that makes this spectrum of a gradient likelier for a Gaussian scene."""
    observed = power(steps).sum(2) / padded.area[:, None, None, None].clamp_min(1) * steps.shape[1]
    passed = blur.passed + _NOTCH_SMOOTHING * blur.energy
    scene = observed.mean((1, 2, 3), keepdim=True) / passed.mean((2, 3), keepdim=True) + 1e-9
    precision = scene / (scene * passed + blur.noise * blur.gradient_power)
    excess = (observed * precision / scene).clamp_max(_SPIKE).mean(1, keepdim=True) - 1
    return blur.transfer * (excess * precision / precision.mean((2, 3), keepdim=True))


def _least_squares(blur: _Blur, probe: Tensor, residual: Tensor, penalties: Penalties) -> tuple[Tensor, Tensor]:
    """The curvature, of mean 1 before its damping, and the slope. A frequency counts by how small its errors are."""
    errors = (
        blur.passed
        + penalties.residual_energy * blur.energy
        + penalties.residual_noise * blur.noise * blur.gradient_power
    )
    curvature = power(probe).sum((1, 2))[:, None] / errors
    unit = curvature.mean((2, 3), keepdim=True) + 1e-6
    slope = (probe.conj() * residual).sum((1, 2))[:, None] * (errors * unit).reciprocal()
    return curvature / unit + penalties.damping, slope


def alternate_once(
    network: SearchNetwork, padded: PaddedLevel, estimate: AlternationState, *, with_summary: bool = False
) -> AlternationState:
    kernel, blur, data = estimate.kernel[:, None], _Blur.of(estimate.kernel, padded), padded.grid.fft(estimate.filled)
    penalties, edge_code, tap_code = network.planner(features := _planner_features(padded, blur, estimate.alternations))
    cautious = blur.deconvolve(data, (penalties.cautious_noise, penalties.cautious_energy))
    guided = padded.grid.ifft(blur.deconvolve(data, (penalties.guided_noise, penalties.guided_energy), estimate.edges))
    filled = _fill_unobserved(padded, blur, cautious)

    scenes = torch.stack([filled, padded.grid.ifft(cautious), guided], 2).flatten(0, 1)
    guesses = network.edges(scenes, gradient(guided).flatten(0, 1), edge_code.repeat_interleave(filled.shape[1], 0))
    edges, probe, edge_features = (guess.unflatten(0, filled.shape[:2]) for guess in guesses)

    weight = padded.weight[:, :, None]
    observed = padded.grid.fft(weight * gradient(filled))
    residual = observed - padded.grid.fft(weight * padded.grid.ifft(blur.transfer[:, :, None] * padded.grid.fft(edges)))
    probe = padded.grid.fft(probe * (weight * (1 - padded.clipped[:, :, None])))
    curvature, slope = _least_squares(blur, probe, residual, penalties)

    fit = non_negative_fit(kernel, curvature, slope, padded.grid)
    changes = [
        slope,
        slope * curvature.reciprocal(),
        *(_pull_of_notches(padded, blur, x) for x in (observed, residual)),
    ]
    hints = torch.cat([kernel, central_taps(torch.cat(changes, 1), padded.grid, kernel.shape[-1])], 1)
    taps, tap_features = network.taps(fit / blur.energy, hints / blur.energy, tap_code)
    taps = (taps + 1e-9) / (taps + 1e-9).sum((2, 3), keepdim=True)
    following = AlternationState(taps[:, 0], filled, edges, estimate.alternations + 1)
    if not with_summary:
        return following
    with torch.no_grad():
        powers = [power(x).sum((1, 2)) / padded.area[:, None, None].clamp_min(1) for x in (observed, residual, probe)]
        parts = [
            features,
            summaries.summarise_spectra(
                torch.stack(torch.broadcast_tensors(*powers, blur.passed[:, 0]), 1), blur.gradient_power
            ),
            summaries.summarise_kernels(kernel, fit, taps),
            summaries.summarise_features(edge_features, padded.weight),
            summaries.summarise_features(tap_features[:, None], taps),
        ]
    return following._replace(summary=torch.cat(parts, 1))

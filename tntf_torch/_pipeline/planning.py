"""Chooses the scale, the method and the limits for the channels that are solved together."""

import math

import numpy as np
import torch
from torch import Tensor

from .._estimation import points
from .._estimation.noise_algebra import amplified, at_least, rescaled, typical_sigma
from .._estimation.noise_model import NoiseModel
from .._estimation.scale import Scale, limits, shows_white, trusted_range
from .._layers.network import FAINTEST_TRAINED
from .._model.weights import LEAST_SIGMA
from .jobs import Findings, Job
from .measuring import check_fit, model_error, screen_and_measure
from .screening import Screening
from .settings import Noise, Settings

# Past both this variance of the kernel, in px², and this product of it with σ, the classical layer did better.
_WIDE_VARIANCE, _STRONG_NOISE = 64, 7
# Points of light take a round of iterations for every 10 in √(peak / σ). Whole rounds let pictures share a batch.
_ROUND, _FEWEST_ROUNDS, _MOST_ROUNDS = 40, 2, 6


def prefers_classical(kernel: Tensor | None, sigma: float) -> bool:
    """Whether the blur is so wide, and the noise so strong, that the shipped network no longer helps."""
    if kernel is None:
        return False
    mass = kernel.abs().reshape(-1, *kernel.shape[-2:]).sum(0)
    variance = 0.0
    for profile in (mass.sum(0) / mass.sum(), mass.sum(1) / mass.sum()):
        places = torch.arange(len(profile))
        variance += float((profile * (places - (profile * places).sum()) ** 2).sum())
    return variance > _WIDE_VARIANCE and sigma * variance > _STRONG_NOISE


def _iterations_for_points(sigma: float) -> int:
    """The brighter a point is over the noise, the longer its rings take to die away."""
    rounds = math.ceil(0.1 / math.sqrt(max(sigma, LEAST_SIGMA)))
    return _ROUND * min(max(rounds, _FEWEST_ROUNDS), _MOST_ROUNDS)


def _method(settings: Settings, kernel: Tensor | None, sigma: float, has_points: bool) -> str:
    if settings.method != "auto":
        return settings.method
    # On fainter noise than it knows, and with no blur to undo, the network would only do harm.
    is_classical = has_points or prefers_classical(kernel, sigma) or (kernel is None and sigma < FAINTEST_TRAINED)
    return "tntf" if is_classical and not settings.own_weights else "learned"


def plan(
    screening: Screening,
    settings: Settings,
    findings: Findings,
    *,
    kernel: Tensor | None,
    noise: Noise,
    nominal: float,
    sigma: float | None,
    kernel_error: float = 0.0,
) -> Job:
    """A given σ is used as it is. Zero, and any other noise, gets an allowance for the model's errors.

    So does any noise with a kernel that was searched for. `kernel_error` is the σ that covers its error, in the
    picture's units.
    """
    is_sigma_given = bool(sigma) and not kernel_error
    model = screen_and_measure(screening, kernel, noise, nominal, findings)
    pixels, trusted, sample = screening.pixels, screening.trusted, screening.sample()
    scale, (lowest, peak) = Scale.of(sample, nominal), trusted_range(pixels, trusted)
    if isinstance(noise, NoiseModel) and sigma is None:
        check_fit(screening, noise, scale, findings)

    is_sparse, has_points = len(pixels) == 1 and points.is_sparse(sample, peak, typical_sigma(model)), False
    if is_sparse:
        sky = float(np.median(sample))
        scale = Scale(sky, peak - sky)
        has_points = kernel is not None and points.has_points(pixels[0], trusted, kernel[0, 0].numpy(), scale.unit)
    scale = Scale(0, nominal) if settings.method == "paper" else scale.steadied(typical_sigma(model))

    model = rescaled(model, *scale)
    # The error of a kernel lies at the points alone, and an allowance for it would flatten the faint ones.
    is_exact = has_points or (is_sigma_given and kernel is None)
    least = torch.zeros(1) if is_exact else model_error(screening, scale, kernel, model, findings)
    least = least.clamp_min(kernel_error / scale.unit)
    model = model if is_sigma_given else at_least(model, least.clamp_min(LEAST_SIGMA) ** 2)
    model = amplified(model, settings.strength)
    method = _method(settings, kernel, typical_sigma(model), has_points)
    findings.notes.append(f"method: {method}" + ", for points of light" * has_points)

    has_floor = kernel is not None and len(pixels) == 1 and method != "paper"
    has_sky = has_floor and is_sparse
    is_white = settings.data_range is not None or (not has_sky and shows_white(pixels, nominal))
    bounds = limits(pixels.dtype, (lowest, peak), nominal, is_white=is_white, clip=settings.clip)
    return Job(
        pixels,
        kernel,
        scale,
        noise=model,
        method=method,
        iterations=_iterations_for_points(typical_sigma(model)) if method == "tntf" and has_points else None,
        limits=bounds,
        floor=-scale.offset / scale.unit if has_floor and bounds[0] == 0 and lowest >= 0 else None,
        has_sky=has_sky,
        trusted=trusted,
        kept=screening.kept,
    )

"""Chooses the scale, the method and the limits for the channels that are solved together."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._estimation.noise.algebra import amplify_noise, clamp_noise_power, rescale_noise, typical_sigma
from ..._estimation.noise.model import NoiseModel
from ..._estimation.pixels import point_sources
from ..._estimation.pixels.scale import CUSTOMARY_RANGES, Scale, output_limits
from ..._estimation.pixels.statistics import FAR
from ..._networks.planner import MIN_TRAINED_SIGMA
from ..._tensors.dtypes import type_limits
from ..._tensors.host import count_true, to_device, to_host, to_per_picture_tensor
from ..._terms.weights import MIN_SIGMA
from ..jobs import Job
from ..settings import Settings
from .model_errors import estimate_model_errors
from .noise import BIASING_SHARE, PictureContext, check_fit, first_kernels, scales_of, screen_and_measure
from .screening import Screening

# Past both this variance of the kernel, in px², and this product of it with σ, the classical layer did better.
_WIDE_VARIANCE, _STRONG_NOISE = 64, 7
# On a dark ground the brightest point sets the scale, up to this many times the noise.
_MOST_CONTRAST = 2000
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
    rounds = math.ceil(0.1 / math.sqrt(max(sigma, MIN_SIGMA)))
    return _ROUND * min(max(rounds, _FEWEST_ROUNDS), _MOST_ROUNDS)


def _method(settings: Settings, kernel: Tensor | None, sigma: float, has_points: bool, has_faults: bool) -> str:
    if settings.method != "auto":
        return settings.method
    # On fainter noise than it knows, with no blur to undo and no gaps to fill, the network would only do harm.
    is_idle = kernel is None and sigma < MIN_TRAINED_SIGMA and not has_faults
    is_classical = has_points or prefers_classical(kernel, sigma) or is_idle
    return "tntf" if is_classical and not settings.own_weights else "learned"


class _Scene(NamedTuple):
    scale: Scale
    is_sparse: bool
    has_points: bool = False


def _scenes(
    screening: Screening, contexts: Sequence[PictureContext], noises: Sequence[NoiseModel], method: str
) -> list[_Scene]:
    scenes, heights = [], []
    for context, scale, stats, noise in zip(
        contexts, scales_of(screening, contexts), screening.statistics(), noises, strict=True
    ):
        sigma = typical_sigma(noise)
        is_sparse = (
            context.kernel is not None and screening.values.shape[1] == 1 and point_sources.is_sparse(stats, sigma)
        )
        heights.append(stats.peak - stats.median)
        scale = Scale(stats.median, min(heights[-1], max(scale.unit, _MOST_CONTRAST * sigma))) if is_sparse else scale
        scenes.append(
            _Scene(Scale(0, context.nominal) if method == "paper" else scale.widen_for_noise(sigma), is_sparse)
        )
    if not any(scene.is_sparse for scene in scenes):
        return scenes
    device = screening.values.device
    found = point_sources.have_point_sources(
        screening.values, screening.invalid, first_kernels(contexts, device), to_device(heights, device, torch.float64)
    )
    return [
        s._replace(has_points=s.is_sparse and bool(has))
        for s, has in zip(scenes, to_host(found)[0].tolist(), strict=True)
    ]


def _add_model_errors(
    screening: Screening, contexts: Sequence[PictureContext], scenes: Sequence[_Scene], noises: Sequence[NoiseModel]
) -> list[NoiseModel]:
    """On the working scale. A given σ is used as it is, unless it is zero or the kernel was searched for."""
    noises = [rescale_noise(noise, *scene.scale) for noise, scene in zip(noises, scenes, strict=True)]
    is_given = [bool(context.sigma) and not context.kernel_error for context in contexts]
    least = torch.zeros(screening.values.shape[:2], dtype=torch.float64, device="cpu")
    # The error of a given kernel lies at the points alone, and raising σ for it would flatten the faint ones.
    rows = [
        n
        for n, context in enumerate(contexts)
        if context.kernel_error or not (scenes[n].has_points or (is_given[n] and context.kernel is None))
    ]
    if rows:
        scales = [scenes[n].scale for n in rows]
        least[rows] = estimate_model_errors(screening.part(rows), [contexts[n] for n in rows], scales, [noises[n] for n in rows])
    return [
        noise if is_given[n] else clamp_noise_power(noise, least[n].clamp_min(MIN_SIGMA) ** 2)
        for n, noise in enumerate(noises)
    ]


def _show_white(screening: Screening, contexts: Sequence[PictureContext]) -> list[bool]:
    """Whether a guessed range is a bound: the customary one of floats, or one at which the picture is clipped."""
    nominals, highest = [context.nominal for context in contexts], type_limits(screening.pixels.dtype)[1]
    is_sure = [nominal in (1, highest) for nominal in nominals]
    if all(is_sure):
        return is_sure
    whites = to_per_picture_tensor(nominals, screening.values.new_empty(0, dtype=torch.float32))
    counts = to_host(count_true(screening.values == whites))[0].tolist()
    return [
        sure or (n in CUSTOMARY_RANGES and count > 1) for sure, n, count in zip(is_sure, nominals, counts, strict=True)
    ]


def plan_jobs(screening: Screening, contexts: Sequence[PictureContext], settings: Settings) -> list[Job]:
    """The pictures are read on their device, all at once. What follows from that is decided here, for each."""
    measured = screen_and_measure(screening, contexts, settings.backend)
    noises, stored = [noise.model for noise in measured], screening.as_stored()
    if isinstance(contexts[0].noise, NoiseModel) and contexts[0].sigma is None:
        check_fit(screening, contexts, noises)
    scenes, show_white, jobs = _scenes(screening, contexts, noises, settings.method), _show_white(stored, contexts), []
    for row, noise in enumerate(_add_model_errors(screening, contexts, scenes, noises)):
        context, stats, (scale, is_sparse, has_points) = contexts[row], stored.statistics()[row], scenes[row]
        solved = screening.statistics()[row]
        pixels, noise = screening.pixels[row], amplify_noise(noise, settings.strength)
        sigma = typical_sigma(noise)
        method = _method(settings, context.kernel, sigma, has_points, screening.fault_share(row) > BIASING_SHARE)
        context.findings.notes.append(f"method: {method}" + ", for points of light" * has_points)

        has_floor = context.kernel is not None and len(pixels) == 1 and method != "paper"
        has_sky = has_floor and is_sparse
        is_white = settings.data_range is not None or (not has_sky and show_white[row])
        bounds = output_limits(pixels.dtype, stats, context.nominal, is_white=is_white, clip=settings.clip)
        invalid, kept = (
            marks[row] if marks is not None and screening.counts[row] else None
            for marks in (screening.invalid, screening.kept)
        )
        job = Job(
            pixels,
            context.model,
            scale,
            noise=noise,
            method=method,
            iterations=_iterations_for_points(sigma * scale.unit / (stats.peak - stats.median))
            if method == "tntf" and has_points
            else None,
            limits=bounds,
            floor=scale.zero if has_floor and bounds[0] == 0 and stats.lowest >= 0 else None,
            has_sky=has_sky,
            invalid=invalid,
            kept=kept,
            may_ripple=context.may_ripple and not has_sky,
            has_far_values=max(solved.peak - scale.offset, scale.offset - solved.lowest) > FAR * scale.unit,
            has_points=has_points and has_sky,
            by_place=measured[row].by_place,
            bias=measured[row].bias,
        )
        jobs.append(job)
    return jobs

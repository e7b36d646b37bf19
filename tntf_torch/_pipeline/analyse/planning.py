"""Chooses the scale, the method and the limits for the channels that are solved together."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..._estimation.noise.algebra import (
    amplify_noise,
    clamp_growth,
    clamp_noise_power,
    rescale_noise,
    to_channel_noise,
    typical_sigma,
)
from ..._estimation.noise.model import NoiseModel
from ..._estimation.pixels import point_sources
from ..._estimation.pixels.highlights import Optics
from ..._estimation.pixels.scale import CUSTOMARY_RANGES, Scale, output_limits
from ..._estimation.pixels.statistics import FAR
from ..._networks.planner import MIN_TRAINED_SIGMA
from ..._physics.kernels.sizes import measure_widths
from ..._physics.models import Identity
from ..._tensors.dtypes import type_limits
from ..._tensors.host import count_true, to_host, to_per_picture_tensor
from ..._terms.weights import MIN_SIGMA
from ..jobs import Job
from ..settings import Settings
from .model_errors import estimate_model_errors
from .noise import PictureContext, check_fit, gather_kernels, scales_of, screen_and_measure
from .pyramid import plan_pyramid
from .screening import Screening

# On a dark ground the brightest point sets the scale, up to this many times the noise.
_MOST_CONTRAST = 2000
# A few bright stars cannot show how the noise grows, and too steep a curve ruins them. So a measured variance stays
# within this many times the typical one.
_MOST_GROWTH = 9


class _Scene(NamedTuple):
    scale: Scale
    has_points: bool = False


def _choose_scenes(
    screening: Screening, contexts: Sequence[PictureContext], noises: Sequence[NoiseModel], show_white: Sequence[bool]
) -> list[_Scene]:
    scenes, sigmas = [_Scene(scale) for scale in scales_of(screening, contexts)], list(map(typical_sigma, noises))
    # A picture with a tone curve, or in colour below a white, is a photograph, and its points are lamps.
    may_have_points = [
        point_sources.is_sparse(stats, sigma) and context.curve is None and not (white and len(pixels) > 1)
        for pixels, stats, sigma, context, white in zip(
            screening.values, screening.statistics(), sigmas, contexts, show_white, strict=True
        )
    ]
    if contexts[0].kernel is None or not any(may_have_points):
        return scenes
    kernels = gather_kernels(contexts, screening.values.device)
    found = to_host(point_sources.have_point_sources(screening.values, screening.invalid, kernels, sigmas))[0].tolist()
    for row, stats in enumerate(screening.statistics()):
        if may_have_points[row] and found[row]:
            height = min(stats.peak - stats.median, max(scenes[row].scale.unit, _MOST_CONTRAST * sigmas[row]))
            scenes[row] = _Scene(Scale(stats.median, height), has_points=True)
    return scenes


def _add_model_errors(
    screening: Screening, contexts: Sequence[PictureContext], scenes: Sequence[_Scene], noises: Sequence[NoiseModel]
) -> list[tuple[PictureContext, NoiseModel]]:
    """On the working scale. A given σ is used as it is, unless it is zero or the kernel was searched for.

    A kernel whose error no σ covers is dropped from its context.
    """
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
        least[rows] = estimate_model_errors(
            screening.part(rows), [contexts[n] for n in rows], scales, [noises[n] for n in rows]
        )
    powers = least.nan_to_num(posinf=0).clamp_min(MIN_SIGMA) ** 2
    return [
        (
            context._replace(model=Identity()) if least[n].isinf().any() else context,
            noise if is_given[n] else clamp_noise_power(noise, powers[n]),
        )
        for n, (context, noise) in enumerate(zip(contexts, noises, strict=True))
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


def _is_wider_than(kernel: Tensor, size: Sequence[int]) -> bool:
    return any(width > side for width, side in zip(measure_widths(kernel), size, strict=True))


def _choose_method(settings: Settings, *, suits_network: bool) -> str:
    if settings.method in ("auto", "fast") and not (suits_network or settings.own_weights):
        return "tntf"
    return "learned" if settings.method == "auto" else settings.method


def plan_jobs(screening: Screening, contexts: Sequence[PictureContext], settings: Settings) -> list[Job]:
    """The pictures are read on their device, all at once. What follows from that is decided here, for each."""
    measured = screen_and_measure(screening, contexts, settings.backend)
    # Highlights are gaps to the estimates below, but the solver gets them as bounds.
    with_highlights, scales = replace(screening), scales_of(screening, contexts)
    stored_with_highlights = cache(with_highlights.as_stored)  # Once for the batch, and only if it has lights.
    if optics := [Optics(c.kernel, s.offset) for c, s in zip(contexts, scales, strict=True) if c.kernel is not None]:
        screening.mask_highlights(optics)
    for row, context in enumerate(contexts):
        screening.report(row, context.findings, context.kernel is not None)
    noises, stored = [noise.model for noise in measured], screening.as_stored()
    if isinstance(contexts[0].noise, NoiseModel) and contexts[0].sigma is None:
        check_fit(screening, contexts, noises)
    show_white, jobs = _show_white(stored, contexts), []
    if settings.method == "paper":
        scenes = [_Scene(Scale(0, context.nominal)) for context in contexts]
    else:
        scenes = _choose_scenes(screening, contexts, noises, show_white)
    for row, (context, noise) in enumerate(_add_model_errors(screening, contexts, scenes, noises)):
        stats, (scale, has_points) = stored.statistics()[row], scenes[row]
        solved, pixels, noise = (
            screening.statistics()[row],
            screening.pixels[row],
            amplify_noise(noise, settings.strength),
        )
        noise = to_channel_noise(noise) if has_points else noise
        if measured[row].fitted is not None:
            noise = clamp_growth(noise, _MOST_GROWTH, (solved.peak - scale.offset) / scale.unit)
        # On fainter noise than it knows, with no blur to undo and no gaps to fill, the network would only do harm.
        is_idle = isinstance(context.model, Identity) and not screening.fault_share(row)
        is_faint = is_idle and typical_sigma(noise) < MIN_TRAINED_SIGMA
        method = _choose_method(settings, suits_network=not (has_points or is_faint))
        context.findings.notes.append(f"method: {method}" + ", for points of light" * has_points)

        is_deblurred = context.kernel is not None and method != "paper"
        # A user's own weights may know only the resolution that they were trained at.
        is_multiscale = context.model.is_convolution and not (method == "paper" or has_points or settings.own_weights)
        has_floor = is_deblurred and (has_points or len(pixels) == 1)
        # A user who asks for a low σ wants a close fit, and the misfit at points is only slow convergence.
        may_reweight = context.sigma is None and settings.strength >= 1 and not has_points
        is_white = settings.data_range is not None or (not has_points and show_white[row])
        bounds = output_limits(pixels.dtype, stats, context.nominal, is_white=is_white, clip=settings.clip)
        if context.kernel is not None and _is_wider_than(context.kernel, pixels.shape[1:]):
            context.findings.warn("kernel-too-large", "the kernel is wider than it, so its range of values was kept")
            bounds = max(bounds[0], stats.lowest), min(bounds[1], stats.peak)
        has_far_values = max(solved.peak - scale.offset, scale.offset - solved.lowest) > FAR * scale.unit
        has_lights = screening.has_highlights(row) and is_deblurred and not (has_points or has_far_values)
        gaps = with_highlights if has_lights else screening
        invalid, kept = (
            marks[row] if marks is not None and screening.counts[row] else None for marks in (gaps.invalid, gaps.kept)
        )
        job = Job(
            pixels,
            context.model,
            scale,
            noise=noise,
            method=method,
            limits=bounds,
            floor=scale.zero if has_floor and bounds[0] == 0 and stats.lowest >= 0 else None,
            invalid=invalid,
            kept=kept,
            is_kernel_uncertain=context.kernel_error > 0 and not has_points,
            has_far_values=has_far_values,
            may_reweight=may_reweight and is_deblurred and context.model.is_convolution,
            has_points=has_points,
            clipped_at=stored_with_highlights().statistics()[row].peak if has_lights else None,
            by_place=measured[row].by_place,
            bias=measured[row].bias,
            pyramid=plan_pyramid(context.kernel, noise) if is_multiscale else (),
        )
        jobs.append(job)
    return jobs

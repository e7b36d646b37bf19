"""The noise that a picture is solved with: what it has, plus the errors of its kernel and its compression."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._estimation.kernel.mismatch import unexplained_deviation
from ..._estimation.noise.algebra import (
    amplify_noise,
    concatenate_noise_models,
    noise_to_device,
    typical_sigma,
    white_noise_model,
)
from ..._estimation.noise.compression import compression_error, sample_patches, white_sigma
from ..._estimation.noise.fit import FittedNoise, fit_noise, has_enough_blocks
from ..._estimation.noise.model import NoiseModel, describe_noise
from ..._estimation.pixels.highlights import Optics
from ..._estimation.pixels.outliers import outlier_thresholds
from ..._estimation.pixels.point_sources import is_sparse
from ..._estimation.pixels.scale import Scale
from ..._physics.models import ForwardModel, Identity
from ..._physics.tone import ToneCurve
from ..._tensors.host import to_device, to_host
from ..cores import use_all_cores
from ..jobs import Findings
from ..settings import Noise
from ..verify.noise_check import measure_noise_again
from .outliers import find_bad_pixels, find_many_bad_pixels
from .screening import Screening

# Outliers in more than this share of the pixels bias the noise estimate, so both are measured again.
BIASING_SHARE, _MOST_SEARCHES = 5e-4, 2
# No kernel is known so well that less noise serves than these shares of the picture's range and of its deviation.
_KERNEL_ERROR_OF_RANGE, _KERNEL_ERROR_OF_DEVIATION = 0.002, 0.02
# With no blur to undo, block edges do no further harm, and smoothing them hard would take the texture too.
_MOST_DEBLOCKING = 0.016
# If σ may be too high by more than this factor, it is lowered until that is all.
_HARMFUL_EXCESS = 1.5
# Noise below this share of the range is worth no warning.
_NOTICEABLE_SIGMA = 0.01
# There is a warning past this factor between a given model and the picture,
_FOREIGN_FACTOR = 5
# and past this kernel error over the picture's deviation.
_WRONG_KERNEL = 0.08
# For a kernel that was searched for, a σ above this share of the deviation smooths away more than it repairs.
_MOST_SEARCH_ERROR = 0.06


class PictureContext(NamedTuple):
    """What is known of one picture of a batch. All have kernels of one shape or none, and one kind of `noise`."""

    findings: Findings
    nominal: float
    model: ForwardModel = Identity()
    noise: Noise = "auto"
    sigma: float | None = None
    """As it was given. `noise` is then its model."""
    kernel_error: float = 0.0
    """The σ that covers the error of a kernel that was searched for, in the picture's units."""
    may_ripple: bool = False
    is_cautious: bool = False
    """Whether to err on the high side, as the kernel search needs."""
    is_undersampled: bool = False
    """Whether a star may be as small as a hot pixel, as in a plane of a mosaic."""
    curve: ToneCurve | None = None
    """What turns its values into the light that was blurred."""

    @property
    def kernel(self) -> Tensor | None:
        return self.model.kernel


class MeasuredNoise(NamedTuple):
    model: NoiseModel
    """In the picture's units."""
    fitted: FittedNoise | None = None
    """What it was made from, unless it was given or taken to be white."""
    by_place: Tensor | None = None
    excess: float = 1.0
    """The factor by which its σ is too high one time in ten."""

    @staticmethod
    def of(
        luma_chroma: bool, fitted: FittedNoise, by_place: Tensor | None = None, excess: float = 1.0
    ) -> "MeasuredNoise":
        return MeasuredNoise(NoiseModel(*fitted.tables(), luma_chroma=luma_chroma), fitted, by_place, excess)


def scales_of(screening: Screening, contexts: Sequence[PictureContext]) -> list[Scale]:
    return [Scale.of(stats, context.nominal) for stats, context in zip(screening.statistics(), contexts, strict=True)]


def first_kernels(contexts: Sequence[PictureContext], device: torch.device) -> Tensor:
    """(B, h, w)"""
    return to_device(torch.stack([context.kernel[0, 0] for context in contexts if context.kernel is not None]), device)


@use_all_cores()
def _fit_noise_models(screening: Screening, is_cautious: bool = False) -> list[MeasuredNoise]:
    luma_chroma = screening.values.shape[1] == 3
    tables = to_host(*fit_noise(screening.values, screening.invalid, luma_chroma, is_cautious))
    return [
        MeasuredNoise.of(luma_chroma, FittedNoise(*rows))
        for rows in zip(*(table.split(1) for table in tables), strict=True)
    ]


@use_all_cores()
def _check_noise(
    screening: Screening, contexts: Sequence[PictureContext], noises: list[MeasuredNoise], backend: str
) -> list[MeasuredNoise]:
    firsts = [noise.fitted for noise in noises if noise.fitted is not None]
    if not (firsts and has_enough_blocks(*screening.values.shape[2:])):
        return noises
    # A few points cannot show how the noise grows, and too steep a curve would cost them their flux and sharpness.
    are_points = [
        context.kernel is not None and is_sparse(stats, typical_sigma(noise.model))
        for context, stats, noise in zip(contexts, screening.statistics(), noises, strict=True)
    ]
    checked = measure_noise_again(
        screening.values, screening.invalid, scales_of(screening, contexts), firsts, are_points, backend
    )
    return [MeasuredNoise.of(noises[0].model.luma_chroma, *each) for each in checked]


def _measure_noise(screening: Screening, contexts: Sequence[PictureContext]) -> list[MeasuredNoise]:
    if given := [MeasuredNoise(context.noise) for context in contexts if isinstance(context.noise, NoiseModel)]:
        return given
    if contexts[0].noise == "auto":
        return _fit_noise_models(screening, contexts[0].is_cautious)
    scales, luma_chroma = scales_of(screening, contexts), screening.values.shape[1] == 3
    sigmas = to_host(white_sigma(sample_patches(screening.values, screening.invalid, scales)))[0].tolist()
    return [
        MeasuredNoise(white_noise_model(s * scale.unit, luma_chroma=luma_chroma))
        for s, scale in zip(sigmas, scales, strict=True)
    ]


def _mask_outliers_and_measure(screening: Screening, contexts: Sequence[PictureContext]) -> list[MeasuredNoise]:
    """Leaves out faults, and gives the noise of the rest. Each is found with the help of the other."""
    noises, rows = _measure_noise(screening, contexts), list(range(len(contexts)))
    if contexts[0].is_undersampled:
        return noises
    by_kernel = {kernel: outlier_thresholds(kernel) for kernel in {context.kernel for context in contexts}}
    thresholds = [by_kernel[context.kernel] for context in contexts]
    for search in range(_MOST_SEARCHES):
        models, scales = [noise.model for noise in noises], scales_of(screening, contexts)
        shares = [screening.fault_share(row) for row in range(len(contexts))]
        if search and contexts[0].kernel is None:
            faults: Tensor | None = find_many_bad_pixels(screening, models, scales, shares)
        else:
            faults = find_bad_pixels(screening, models, scales, thresholds)
        # No picture's result may depend on whether another needed a second search.
        new = [0.0] * len(contexts) if faults is None else screening.mask_outliers(faults, rows)
        rows = [row for row in rows if new[row] + (0 if search else shares[row]) > BIASING_SHARE]
        if not rows:
            break
        for row, noise in zip(rows, _measure_noise(screening.part(rows), [contexts[n] for n in rows]), strict=True):
            noises[row] = noise
    return noises


def screen_and_measure(
    screening: Screening, contexts: Sequence[PictureContext], check_on: str | None = None
) -> list[MeasuredNoise]:
    """Leaves out faults and highlights, and measures the rest. Given a back end, it closes the loop on that."""
    noises, scales = _mask_outliers_and_measure(screening, contexts), scales_of(screening, contexts)
    noises = noises if check_on is None else _check_noise(screening, contexts, noises, check_on)
    optics = [
        Optics(context.kernel, scale.offset, typical_sigma(noise.model))
        for context, scale, noise in zip(contexts, scales, noises, strict=True)
        if context.kernel is not None
    ]
    if optics:
        screening.mask_highlights(optics)
    for row, (context, scale, noise) in enumerate(zip(contexts, scales, noises, strict=True)):
        context.findings.notes.append(
            f"noise: {describe_noise(noise.model)}" + ", varying with the place" * (noise.by_place is not None)
        )
        screening.report(row, context.findings, context.kernel is not None)
        if noise.excess > _HARMFUL_EXCESS:
            noises[row] = noise._replace(model=amplify_noise(noise.model, _HARMFUL_EXCESS / noise.excess))
            if typical_sigma(noises[row].model) > _NOTICEABLE_SIGMA * scale.unit:
                context.findings.warn(
                    "uncertain-noise",
                    "its noise is hard to tell from its texture, so less was removed; if it looks wrong, give sigma "
                    "or strength",
                )
    return noises


def check_fit(screening: Screening, contexts: Sequence[PictureContext], given: Sequence[NoiseModel]) -> None:
    """A model from another picture may be in other units."""
    for context, scale, model, found in zip(
        contexts, scales_of(screening, contexts), given, _fit_noise_models(screening), strict=True
    ):
        sigmas = typical_sigma(model), typical_sigma(found.model)
        if max(sigmas) > max(_FOREIGN_FACTOR * min(sigmas), _NOTICEABLE_SIGMA * scale.unit):
            context.findings.warn(
                "foreign-noise-model",
                f"its noise is about {sigmas[1]:.3g}, and the model's is {sigmas[0]:.3g}; a model is in the units of "
                "the picture that it was fitted on",
            )


def _unexplained_in_light(
    screening: Screening, scales: Sequence[Scale], curves: Sequence[ToneCurve], kernels: Tensor, variance: Tensor
) -> Tensor:
    """A tone curve fills the kernel's notches, so they are looked for in the light, on a like scale."""
    light = torch.stack([curve.light(each.float()) for curve, each in zip(curves, screening.values, strict=True)])
    ends = [
        curve.light(torch.tensor([low, low + unit])).tolist() for curve, (low, unit) in zip(curves, scales, strict=True)
    ]
    return unexplained_deviation(light, screening.invalid, [Scale(a, b - a) for a, b in ends], kernels, variance)


@use_all_cores()
def model_errors(
    screening: Screening, contexts: Sequence[PictureContext], scales: Sequence[Scale], noises: Sequence[NoiseModel]
) -> Tensor:
    """(B, C): the σ that covers compression and a kernel that is not exact. All is on the working scale."""
    values, invalid, planes = screening.values, screening.invalid, screening.values.shape[1]
    grey = sample_patches(values, invalid, scales).mean(1)
    compression = compression_error(grey, planes)
    # Only a convolution's spectrum says what the picture cannot hold.
    if contexts[0].kernel is None or not contexts[0].model.is_convolution:
        return to_host(compression)[0].clamp_max(_MOST_DEBLOCKING)[:, None].expand(-1, planes)

    noise = noise_to_device(concatenate_noise_models(noises), values.device)
    variance = noise.variance(grey[:, None, ::4, ::4])[:, 0].nanmean((1, 2)).nan_to_num()
    strongest = variance * (1 if noise.spectrum is None else noise.spectrum[:, 0].amax((1, 2))) + compression**2
    kernels = first_kernels(contexts, values.device)
    # The mean of three channels is the luma over √3.
    unexplained = unexplained_deviation(values, invalid, scales, kernels, strongest / planes)
    if curves := [context.curve for context in contexts if context.curve and not context.kernel_error]:
        unexplained = unexplained.minimum(_unexplained_in_light(screening, scales, curves, kernels, strongest / planes))
    unexplained, compression = to_host(unexplained, compression)
    deviation = compression.new_tensor(
        [s.deviation / scale.unit for s, scale in zip(screening.statistics(), scales, strict=True)]
    )
    for context, is_wrong in zip(contexts, (unexplained > _WRONG_KERNEL * deviation).tolist(), strict=True):
        if is_wrong:
            context.findings.warn(
                "wrong-kernel", "it holds detail that this kernel would have removed, so the kernel is probably wrong"
            )
    searched = compression.new_tensor(
        [context.kernel_error / scale.unit for context, scale in zip(contexts, scales, strict=True)]
    )
    unexplained = unexplained.where(
        searched == 0, unexplained.maximum(searched).minimum(_MOST_SEARCH_ERROR * deviation)
    )
    least = compression.maximum(_KERNEL_ERROR_OF_DEVIATION * deviation).clamp_min(_KERNEL_ERROR_OF_RANGE)
    # Chroma has about half the contrast of the mean.
    return torch.outer(unexplained, least.new_tensor([math.sqrt(planes), 0.5, 0.5][:planes])).maximum(least[:, None])

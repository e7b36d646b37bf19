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
from ..._estimation.noise.fit import FittedNoise, fit_noise
from ..._estimation.noise.model import NoiseModel, describe_noise
from ..._estimation.pixels.highlights import Optics
from ..._estimation.pixels.outliers import outlier_thresholds
from ..._estimation.pixels.scale import Scale
from ..._physics.models import ForwardModel, Identity
from ..._tensors.host import to_device, to_host
from ..cores import use_all_cores
from ..jobs import Findings
from ..settings import Noise
from .outliers import find_bad_pixels
from .screening import Screening

# Outliers in more than this share of the pixels bias the noise estimate, so both are measured again.
_BIASING_SHARE, _MOST_SEARCHES = 5e-4, 2
# Too little σ costs more than too much, above all with a blur. So it is raised by these powers of its likely error.
_CAUTION, _CAUTION_WITH_BLUR = 0.5, 1.5
# No kernel is known so well that less noise serves than these shares of the picture's range and of its deviation.
_KERNEL_ERROR_OF_RANGE, _KERNEL_ERROR_OF_DEVIATION = 0.002, 0.02
# With no blur to undo, block edges do no further harm, and smoothing them hard would take the texture too.
_MOST_DEBLOCKING = 0.016
# There is a warning past this likely factor of error in a σ of this share of the range,
_UNSURE_FACTOR, _NOTICEABLE_SIGMA = 1.4, 0.01
# past this factor between a given model and the picture, and past this kernel error over the picture's deviation.
_FOREIGN_FACTOR, _WRONG_KERNEL = 5, 0.08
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

    @property
    def kernel(self) -> Tensor | None:
        return self.model.kernel


class _NoiseEstimate(NamedTuple):
    model: NoiseModel
    """In the picture's units."""
    error: float = 1.0
    """The factor by which its σ is likely to be wrong."""


def scales_of(screening: Screening, contexts: Sequence[PictureContext]) -> list[Scale]:
    return [Scale.of(stats, context.nominal) for stats, context in zip(screening.statistics(), contexts, strict=True)]


def first_kernels(contexts: Sequence[PictureContext], device: torch.device) -> Tensor:
    """(B, h, w)"""
    return to_device(torch.stack([context.kernel[0, 0] for context in contexts if context.kernel is not None]), device)


@use_all_cores()
def _fit_noise_models(screening: Screening) -> list[_NoiseEstimate]:
    luma_chroma = screening.values.shape[1] == 3
    tables = to_host(*fit_noise(screening.values, screening.invalid, luma_chroma))
    pictures = [FittedNoise(*rows) for rows in zip(*(table.split(1) for table in tables), strict=True)]
    return [_NoiseEstimate(NoiseModel(*p.tables(), luma_chroma=luma_chroma), float(p.expected_error)) for p in pictures]


def _measure_noise(screening: Screening, contexts: Sequence[PictureContext]) -> list[_NoiseEstimate]:
    if given := [_NoiseEstimate(context.noise) for context in contexts if isinstance(context.noise, NoiseModel)]:
        return given
    if contexts[0].noise == "auto":
        return _fit_noise_models(screening)
    scales, luma_chroma = scales_of(screening, contexts), screening.values.shape[1] == 3
    sigmas = to_host(white_sigma(sample_patches(screening.values, screening.invalid, scales)))[0].tolist()
    return [
        _NoiseEstimate(white_noise_model(s * scale.unit, luma_chroma=luma_chroma))
        for s, scale in zip(sigmas, scales, strict=True)
    ]


def _mask_outliers_and_measure(screening: Screening, contexts: Sequence[PictureContext]) -> list[_NoiseEstimate]:
    """Leaves out faults, and gives the noise of the rest. Each is found with the help of the other."""
    noises, biased = _measure_noise(screening, contexts), list(range(len(contexts)))
    by_kernel = {kernel: outlier_thresholds(kernel) for kernel in {context.kernel for context in contexts}}
    for _ in range(_MOST_SEARCHES):
        thresholds = [by_kernel[context.kernel] for context in contexts]
        faults = find_bad_pixels(
            screening, [noise.model for noise in noises], scales_of(screening, contexts), thresholds
        )
        if faults is None:
            break
        # No picture's result may depend on whether another needed a second search.
        shares = screening.mask_outliers(faults, biased)
        biased = [row for row, share in enumerate(shares) if share > _BIASING_SHARE]
        if not biased or isinstance(contexts[0].noise, NoiseModel):
            break
        for row, noise in zip(
            biased, _measure_noise(screening.part(biased), [contexts[n] for n in biased]), strict=True
        ):
            noises[row] = noise
    return noises


def screen_and_measure(screening: Screening, contexts: Sequence[PictureContext]) -> list[NoiseModel]:
    """Leaves out faults and highlights, and gives the noise of the rest, in each picture's units."""
    noises, scales, models = _mask_outliers_and_measure(screening, contexts), scales_of(screening, contexts), []
    optics = [
        Optics(context.kernel, scale.offset, typical_sigma(noise.model))
        for context, scale, noise in zip(contexts, scales, noises, strict=True)
        if context.kernel is not None
    ]
    if optics:
        screening.mask_highlights(optics)
    for row, (context, scale, (model, error)) in enumerate(zip(contexts, scales, noises, strict=True)):
        context.findings.notes.append(f"noise: {describe_noise(model)}")
        screening.report(row, context.findings)
        if error > _UNSURE_FACTOR and typical_sigma(model) > _NOTICEABLE_SIGMA * scale.unit:
            context.findings.warnings.append(
                "its noise is hard to tell from its texture; if it looks wrong, give sigma or strength"
            )
        models.append(amplify_noise(model, min(error, _UNSURE_FACTOR) ** (_CAUTION_WITH_BLUR if optics else _CAUTION)))
    return models


def check_fit(screening: Screening, contexts: Sequence[PictureContext], given: Sequence[NoiseModel]) -> None:
    """A model from another picture may be in other units."""
    for context, scale, model, found in zip(
        contexts, scales_of(screening, contexts), given, _fit_noise_models(screening), strict=True
    ):
        sigmas = typical_sigma(model), typical_sigma(found.model)
        if max(sigmas) > max(_FOREIGN_FACTOR * min(sigmas), _NOTICEABLE_SIGMA * scale.unit):
            context.findings.warnings.append(
                f"its noise is about {sigmas[1]:.3g}, and the model's is {sigmas[0]:.3g}; a model is in the units of "
                "the picture that it was fitted on"
            )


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
    # The mean of three channels is the luma over √3.
    unexplained = unexplained_deviation(
        values, invalid, scales, first_kernels(contexts, values.device), strongest / planes
    )
    unexplained, compression = to_host(unexplained, compression)
    deviation = compression.new_tensor(
        [s.deviation / scale.unit for s, scale in zip(screening.statistics(), scales, strict=True)]
    )
    for context, is_wrong in zip(contexts, (unexplained > _WRONG_KERNEL * deviation).tolist(), strict=True):
        if is_wrong:
            context.findings.warnings.append(
                "it holds detail that this kernel would have removed, so the kernel is probably wrong"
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

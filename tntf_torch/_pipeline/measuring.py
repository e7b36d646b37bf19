"""The noise that a picture is solved with: what it has, and an allowance for what the model gets wrong."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._estimation.highlights import Optics
from .._estimation.kernel_error import unexplained_deviation
from .._estimation.noise_algebra import amplified, joined, on_device, typical_sigma, white
from .._estimation.noise_fit import FittedNoise, fit_noise
from .._estimation.noise_model import NoiseModel, described
from .._estimation.outliers import thresholds_for
from .._estimation.picture_noise import compression_error, patchwork, white_sigma
from .._estimation.scale import Scale
from .._tensors.host import fetched, sent
from .cores import all_cores
from .faults import find_faults
from .jobs import Findings
from .screening import Screening
from .settings import Noise

# Faults in more than this share of the pixels have spoilt the noise estimate, so both are done again.
_SPOILING_SHARE, _MOST_SEARCHES = 5e-4, 2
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
# For a kernel that was searched for, a σ above this share of the deviation smooths away more than it mends.
_MOST_SEARCH_ERROR = 0.06


class Case(NamedTuple):
    """What is known of one picture of a batch. All have kernels of one shape or none, and one kind of `noise`."""

    findings: Findings
    nominal: float
    kernel: Tensor | None = None
    noise: Noise = "auto"
    sigma: float | None = None
    """As it was given. `noise` is then its model."""
    kernel_error: float = 0.0
    """The σ that covers the error of a kernel that was searched for, in the picture's units."""
    may_ripple: bool = False


class _Measured(NamedTuple):
    model: NoiseModel
    """In the picture's units."""
    error: float = 1.0
    """The factor by which its σ is likely to be wrong."""


def scales_of(screening: Screening, cases: Sequence[Case]) -> list[Scale]:
    return [Scale.of(summary, case.nominal) for summary, case in zip(screening.summaries(), cases, strict=True)]


def first_kernels(cases: Sequence[Case], device: torch.device) -> Tensor:
    """(B, h, w)"""
    return sent(torch.stack([case.kernel[0, 0] for case in cases if case.kernel is not None]), device)


@all_cores()
def _fitted(screening: Screening) -> list[_Measured]:
    luma_chroma = screening.values.shape[1] == 3
    tables = fetched(*fit_noise(screening.values, screening.untrusted, luma_chroma))
    pictures = [FittedNoise(*rows) for rows in zip(*(table.split(1) for table in tables), strict=True)]
    return [_Measured(NoiseModel(*p.tables(), luma_chroma=luma_chroma), float(p.expected_error)) for p in pictures]


def _measured(screening: Screening, cases: Sequence[Case]) -> list[_Measured]:
    if given := [_Measured(case.noise) for case in cases if isinstance(case.noise, NoiseModel)]:
        return given
    if cases[0].noise == "auto":
        return _fitted(screening)
    scales, luma_chroma = scales_of(screening, cases), screening.values.shape[1] == 3
    sigmas = fetched(white_sigma(patchwork(screening.values, screening.untrusted, scales)))[0].tolist()
    return [_Measured(white(s * scale.unit, luma_chroma=luma_chroma)) for s, scale in zip(sigmas, scales, strict=True)]


def _without_faults(screening: Screening, cases: Sequence[Case]) -> list[_Measured]:
    """Leaves out faults, and gives the noise of the rest. Each is found with the help of the other."""
    noises, spoilt = _measured(screening, cases), list(range(len(cases)))
    by_kernel = {kernel: thresholds_for(kernel) for kernel in {case.kernel for case in cases}}
    for _ in range(_MOST_SEARCHES):
        thresholds = [by_kernel[case.kernel] for case in cases]
        faults = find_faults(screening, [noise.model for noise in noises], scales_of(screening, cases), thresholds)
        if faults is None:
            break
        # No picture's result may depend on whether another needed a second search.
        shares = screening.leave_out_faults(faults, spoilt)
        spoilt = [row for row, share in enumerate(shares) if share > _SPOILING_SHARE]
        if not spoilt or isinstance(cases[0].noise, NoiseModel):
            break
        for row, noise in zip(spoilt, _measured(screening.part(spoilt), [cases[n] for n in spoilt]), strict=True):
            noises[row] = noise
    return noises


def screen_and_measure(screening: Screening, cases: Sequence[Case]) -> list[NoiseModel]:
    """Leaves out faults and highlights, and gives the noise of the rest, in each picture's units."""
    noises, scales, models = _without_faults(screening, cases), scales_of(screening, cases), []
    optics = [
        Optics(case.kernel, scale.offset, typical_sigma(noise.model))
        for case, scale, noise in zip(cases, scales, noises, strict=True)
        if case.kernel is not None
    ]
    if optics:
        screening.leave_out_highlights(optics)
    for row, (case, scale, (model, error)) in enumerate(zip(cases, scales, noises, strict=True)):
        case.findings.notes.append(f"noise: {described(model)}")
        screening.report(row, case.findings)
        if error > _UNSURE_FACTOR and typical_sigma(model) > _NOTICEABLE_SIGMA * scale.unit:
            case.findings.doubts.append(
                "its noise is hard to tell from its texture; if it looks wrong, give sigma or strength"
            )
        models.append(amplified(model, min(error, _UNSURE_FACTOR) ** (_CAUTION_WITH_BLUR if optics else _CAUTION)))
    return models


def check_fit(screening: Screening, cases: Sequence[Case], given: Sequence[NoiseModel]) -> None:
    """A model from another picture may be in other units."""
    for case, scale, model, found in zip(cases, scales_of(screening, cases), given, _fitted(screening), strict=True):
        sigmas = typical_sigma(model), typical_sigma(found.model)
        if max(sigmas) > max(_FOREIGN_FACTOR * min(sigmas), _NOTICEABLE_SIGMA * scale.unit):
            case.findings.doubts.append(
                f"its noise is about {sigmas[1]:.3g}, and the model's is {sigmas[0]:.3g}; a model is in the units of "
                "the picture that it was fitted on"
            )


@all_cores()
def model_errors(
    screening: Screening, cases: Sequence[Case], scales: Sequence[Scale], noises: Sequence[NoiseModel]
) -> Tensor:
    """(B, C): the σ that covers compression and a kernel that is not exact. All is on the working scale."""
    values, untrusted, planes = screening.values, screening.untrusted, screening.values.shape[1]
    grey = patchwork(values, untrusted, scales).mean(1)
    compression = compression_error(grey, planes)
    if cases[0].kernel is None:
        return fetched(compression)[0].clamp_max(_MOST_DEBLOCKING)[:, None].expand(-1, planes)

    noise = on_device(joined(noises), values.device)
    variance = noise.variance(grey[:, None, ::4, ::4])[:, 0].nanmean((1, 2)).nan_to_num()
    strongest = variance * (1 if noise.spectrum is None else noise.spectrum[:, 0].amax((1, 2))) + compression**2
    # The mean of three channels is the luma over √3.
    unexplained = unexplained_deviation(
        values, untrusted, scales, first_kernels(cases, values.device), strongest / planes
    )
    unexplained, compression = fetched(unexplained, compression)
    deviation = compression.new_tensor(
        [s.deviation / scale.unit for s, scale in zip(screening.summaries(), scales, strict=True)]
    )
    for case, is_wrong in zip(cases, (unexplained > _WRONG_KERNEL * deviation).tolist(), strict=True):
        if is_wrong:
            case.findings.doubts.append(
                "it holds detail that this kernel would have removed, so the kernel is probably wrong"
            )
    searched = compression.new_tensor(
        [case.kernel_error / scale.unit for case, scale in zip(cases, scales, strict=True)]
    )
    unexplained = unexplained.where(
        searched == 0, unexplained.maximum(searched).minimum(_MOST_SEARCH_ERROR * deviation)
    )
    least = compression.maximum(_KERNEL_ERROR_OF_DEVIATION * deviation).clamp_min(_KERNEL_ERROR_OF_RANGE)
    # Chroma has about half the contrast of the mean.
    return torch.outer(unexplained, least.new_tensor([math.sqrt(planes), 0.5, 0.5][:planes])).maximum(least[:, None])

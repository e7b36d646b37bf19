"""Measures the noise of a batch of pictures, and leaves out the pixels that it cannot explain."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._estimation.noise.algebra import amplify_noise, typical_sigma, white_noise_model
from ..._estimation.noise.clipping import ClippingBias
from ..._estimation.noise.compression import sample_patches, white_sigma
from ..._estimation.noise.fit import FittedNoise, fit_noise, has_enough_blocks
from ..._estimation.noise.model import NoiseModel, describe_noise
from ..._estimation.pixels.outliers import outlier_thresholds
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
_BIASING_SHARE, _MOST_SEARCHES = 5e-4, 2
# Where the check finds that the log error may grow by more than this, σ is lowered by this factor, with a warning.
_MOST_HARM, _CAUTION = 0.14, 0.4
# Warn when a given model and the picture differ by this factor in σ, unless both are below this share of the range.
_FOREIGN_FACTOR, _NOTICEABLE_SIGMA = 5, 0.01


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
    is_cautious: bool = False
    """Whether to err on the high side, as the kernel search needs."""
    is_undersampled: bool = False
    """Whether a star may be as small as a hot pixel, as in a plane of a mosaic."""
    most_noise: NoiseModel | None = None
    """A bound on the measured noise: for such a plane, what the whole mosaic shows."""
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
    bias: ClippingBias | None = None


def scales_of(screening: Screening, contexts: Sequence[PictureContext]) -> list[Scale]:
    return [Scale.of(stats, context.nominal) for stats, context in zip(screening.statistics(), contexts, strict=True)]


def gather_kernels(contexts: Sequence[PictureContext], device: torch.device) -> Tensor:
    """(B, K, h, w): those of the first channel, at K places across each picture."""
    return to_device(torch.stack([context.model.kernels[:, 0, 0] for context in contexts]), device)


@use_all_cores()
def _fit_noise_models(screening: Screening, is_cautious: bool = False) -> list[MeasuredNoise]:
    luma_chroma = screening.values.shape[1] == 3
    tables = to_host(*fit_noise(screening.values, screening.invalid, luma_chroma, is_cautious))
    fits = map(FittedNoise, *(table.split(1) for table in tables))
    return [MeasuredNoise(NoiseModel(*fitted.tables(), luma_chroma=luma_chroma), fitted) for fitted in fits]


@use_all_cores()
def _check_noise(
    screening: Screening, contexts: Sequence[PictureContext], noises: list[MeasuredNoise], backend: str
) -> list[MeasuredNoise]:
    firsts = [noise.fitted for noise in noises if noise.fitted is not None]
    if not (firsts and has_enough_blocks(*screening.values.shape[2:])):
        return noises
    checked = measure_noise_again(screening.values, screening.invalid, scales_of(screening, contexts), firsts, backend)
    luma_chroma, noises = noises[0].model.luma_chroma, []
    for context, (fitted, by_place, harm, bias, is_texture) in zip(contexts, checked, strict=True):
        model = NoiseModel(*fitted.tables(), luma_chroma=luma_chroma)
        may_harm = harm > _MOST_HARM and context.kernel is None and context.most_noise is None
        model = amplify_noise(model, _CAUTION) if may_harm else model
        if may_harm or is_texture:
            context.findings.warn(
                "uncertain-noise",
                "its noise is hard to tell from its texture, so less was removed; if it looks wrong, give sigma or "
                "strength",
            )
        noises.append(MeasuredNoise(model, fitted, by_place, bias if context.kernel is None else None))
    return noises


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
    blurs = {context.kernel: context.model for context in contexts}
    by_kernel = {
        kernel: outlier_thresholds(None if kernel is None else model.kernels) for kernel, model in blurs.items()
    }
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
        rows = [row for row in rows if new[row] + (0 if search else shares[row]) > _BIASING_SHARE]
        if not rows:
            break
        for row, noise in zip(rows, _measure_noise(screening.part(rows), [contexts[n] for n in rows]), strict=True):
            noises[row] = noise
    return noises


def _limit_noise(noise: MeasuredNoise, most: NoiseModel | None) -> MeasuredNoise:
    """Detail only adds to either estimate, so the lower one is the better."""
    if most is None:
        return noise
    levels = noise.model.levels
    variances = noise.model.variances.minimum(most.variance(levels[:, :, None])[:, :, 0])
    return noise._replace(model=NoiseModel(levels, variances), by_place=None)


def screen_and_measure(
    screening: Screening, contexts: Sequence[PictureContext], check_on: str | None = None
) -> list[MeasuredNoise]:
    """Leaves out faults, and measures the rest. Given a back end, it closes the loop on that."""
    noises = _mask_outliers_and_measure(screening, contexts)
    noises = noises if check_on is None else _check_noise(screening, contexts, noises, check_on)
    noises = [_limit_noise(noise, context.most_noise) for noise, context in zip(noises, contexts, strict=True)]
    for context, noise in zip(contexts, noises, strict=True):
        by_place = ", varying with the place" * (noise.by_place is not None)
        context.findings.notes.append(f"noise: {describe_noise(noise.model)}{by_place}")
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

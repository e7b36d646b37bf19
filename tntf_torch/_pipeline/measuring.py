"""The noise that a picture is solved with: what it has, and an allowance for what the model gets wrong."""

import math

import torch
from torch import Tensor

from .._estimation.kernel_error import unexplained_deviation
from .._estimation.noise_algebra import amplified, typical_sigma, white
from .._estimation.noise_fit import fit_noise
from .._estimation.noise_model import NoiseModel, described
from .._estimation.picture_noise import compression_error, patchwork, white_sigma
from .._estimation.scale import Scale
from .jobs import Findings
from .screening import Screening
from .settings import Noise

# Faults in more than this share of the pixels have spoilt the noise estimate, so both are done again.
_SPOILING_SHARE, _MOST_SEARCHES = 5e-4, 2
# Too little σ costs more than too much, above all with a blur. So it is raised by these powers of its likely error.
_CAUTION, _CAUTION_WITH_BLUR = 0.75, 1.5
# No kernel is known so well that less noise serves than these shares of the picture's range and of its deviation.
_KERNEL_ERROR_OF_RANGE, _KERNEL_ERROR_OF_DEVIATION = 0.002, 0.02
# With no blur to undo, block edges do no further harm, and smoothing them hard would take the texture too.
_MOST_DEBLOCKING = 0.016
# There is a warning past this likely factor of error in a σ of this share of the range,
_UNSURE_FACTOR, _NOTICEABLE_SIGMA = 1.4, 0.01
# past this factor between a given model and the picture, and past this kernel error over the picture's deviation.
_FOREIGN_FACTOR, _WRONG_KERNEL = 5, 0.08


def _measured(screening: Screening, scale: Scale, how: str) -> tuple[NoiseModel, float]:
    """The noise in the picture's units, and the factor by which its σ is likely to be wrong."""
    luma_chroma = len(screening.pixels) == 3
    if how == "white":
        sigma = white_sigma(patchwork(screening.pixels, screening.trusted, scale)) * scale.unit
        return white(sigma, luma_chroma=luma_chroma), 1.0
    fitted = fit_noise(*screening.as_batch(), luma_chroma)
    model = NoiseModel(fitted.levels, fitted.variances, fitted.spectrum, luma_chroma=luma_chroma)
    return model, float(fitted.expected_error)


def screen_and_measure(
    screening: Screening, kernel: Tensor | None, noise: Noise, nominal: float, findings: Findings
) -> NoiseModel:
    """Leaves out faults and highlights, and gives the noise of the rest. Each is found with the help of the other."""
    for searches in range(_MOST_SEARCHES + 1):
        scale = Scale.of(screening.sample(), nominal)
        model, error = (noise, 1.0) if isinstance(noise, NoiseModel) else _measured(screening, scale, noise)
        if searches == _MOST_SEARCHES or screening.leave_out_faults(model, scale, kernel) <= _SPOILING_SHARE:
            break
    if kernel is not None:
        screening.leave_out_highlights(model, scale.offset, kernel)
    findings.notes.append(f"noise: {described(model)}")
    screening.report(findings)
    if error > _UNSURE_FACTOR and typical_sigma(model) > _NOTICEABLE_SIGMA * scale.unit:
        findings.doubts.append("its noise is hard to tell from its texture; if it looks wrong, give sigma or strength")
    return amplified(model, min(error, _UNSURE_FACTOR) ** (_CAUTION if kernel is None else _CAUTION_WITH_BLUR))


def check_fit(screening: Screening, given: NoiseModel, scale: Scale, findings: Findings) -> None:
    """A model from another picture may be in other units."""
    sigmas = typical_sigma(given), typical_sigma(_measured(screening, scale, "auto")[0])
    if max(sigmas) > max(_FOREIGN_FACTOR * min(sigmas), _NOTICEABLE_SIGMA * scale.unit):
        findings.doubts.append(
            f"its noise is about {sigmas[1]:.3g}, and the model's is {sigmas[0]:.3g}; a model is in the units of "
            "the picture that it was fitted on"
        )


def model_error(
    screening: Screening, scale: Scale, kernel: Tensor | None, noise: NoiseModel, findings: Findings
) -> Tensor:
    """For each plane, the σ that covers compression and a kernel that is not exact. All is on the working scale."""
    z = patchwork(screening.pixels, screening.trusted, scale)
    planes, compression = z.shape[1], compression_error(z)
    if kernel is None:
        return torch.full((planes,), min(compression, _MOST_DEBLOCKING))
    variance = float(noise.variance(z[..., ::4, ::4].mean(1, keepdim=True))[0, 0].nanmean().nan_to_num())
    strongest = variance * (1 if noise.spectrum is None else float(noise.spectrum[0, 0].max())) + compression**2
    # The mean of three channels is the luma over √3.
    unexplained = unexplained_deviation(screening.pixels, screening.trusted, scale, kernel[0, 0], strongest / planes)
    deviation = float(screening.sample().std()) / scale.unit
    if unexplained > _WRONG_KERNEL * deviation:
        findings.doubts.append("it holds detail that this kernel would have removed, so the kernel is probably wrong")
    # Chroma has about half the contrast of the mean.
    by_plane = unexplained * torch.tensor([math.sqrt(planes), 0.5, 0.5][:planes])
    return by_plane.clamp_min(max(compression, _KERNEL_ERROR_OF_RANGE, _KERNEL_ERROR_OF_DEVIATION * deviation))

"""From a picture, to the jobs that restore it: one for a photograph, and otherwise one for each channel."""

from typing import Literal

import numpy as np
from torch import Tensor

from .._checks import check_broadcast
from .._estimation.noise_algebra import by_channel, selected, white
from .._estimation.noise_model import NoiseModel
from .._estimation.photographs import is_photograph
from .._model.tone import ToneCurve
from .finding import Blur, find_blur
from .jobs import Findings, Prepared
from .linear_light import in_linear_light
from .planning import plan
from .screening import Screening
from .settings import Noise, Settings

# A photograph loses a whole pixel where one channel has a gap. It is taken apart rather than lose this share so.
_MOST_WASTED = 0.01
_ROUNDING_ERROR = 12**-0.5


def _is_grey(pixels: np.ndarray, kernel: Tensor | None, mask: np.ndarray | None) -> bool:
    """Whether three channels are one grey picture that was stored as colour."""
    if len(pixels) != 3 or (kernel is not None and kernel.shape[1] > 1) or (mask is not None and len(mask) > 1):
        return False
    # One row settles it for most pictures.
    parts = pixels[:, pixels.shape[1] // 2], pixels
    return all(np.array_equal(part[0], other, equal_nan=True) for part in parts for other in part[1:])


def _is_one_job(whole: Screening, kernel: Tensor | None, noise: Noise) -> bool:
    """Whether there is one channel, or those of a photograph with one blur and nearly the same gaps."""
    if len(whole.pixels) != 3 or (kernel is not None and kernel.shape[1] > 1):
        return len(whole.pixels) == 1
    if whole.kept is not None and whole.kept.any(0).mean() > whole.kept.mean() + _MOST_WASTED:
        return False
    if isinstance(noise, NoiseModel) and noise.levels.shape[1] == 3:
        return noise.luma_chroma
    return is_photograph(*whole.as_batch())


def _noise_of(noise: Noise, first_channel: int, channels: int) -> Noise:
    if not isinstance(noise, NoiseModel):
        return noise
    if channels == 3:
        return NoiseModel(noise.levels, noise.variances, noise.spectrum, luma_chroma=True)
    return selected(by_channel(noise), slice(None), slice(first_channel, first_channel + 1))


def prepare(
    pixels: np.ndarray,
    settings: Settings,
    *,
    kernel: Tensor | Literal["auto"] | None = None,
    sigma: float | None = None,
    noise: Noise = "auto",
    mask: np.ndarray | None = None,
    nominal: float | None = None,
) -> Prepared:
    """`kernel` is normalised and for this picture alone; `nominal` is the range that its file or stack implies."""
    is_searched = isinstance(kernel, str) or settings.refine_kernel
    kernel = None if isinstance(kernel, str) else kernel
    if kernel is not None:
        check_broadcast("kernel", kernel, (1, len(pixels)))
    if isinstance(noise, NoiseModel):
        check_broadcast("noise", noise.levels, (1, len(pixels)))
    if mask is not None and mask.shape[1:] != pixels.shape[1:]:
        raise ValueError(f"mask must have the picture's height and width {pixels.shape[1:]}; got {mask.shape[1:]}")
    whole = Screening.of(pixels[:1] if _is_grey(pixels, kernel, mask) else pixels, mask)
    nominal = settings.data_range or nominal or whole.nominal_range()
    if sigma is not None:
        # No picture has less noise than its rounding.
        noise = white(max(sigma * nominal, _ROUNDING_ERROR if pixels.dtype.kind in "iu" else 0))

    prepared, blur = Prepared(pixels, [], Findings()), Blur(kernel)
    if is_searched:
        blur = find_blur(whole, nominal, prepared.findings, start=kernel, device=settings.device)
    kernel, gamma = blur.kernel, settings.gamma or ("srgb" if blur.is_in_linear_light else 1)
    curve = None if kernel is None or gamma == 1 else ToneCurve(gamma, nominal)
    if curve is not None:
        prepared.findings.notes.append(f"blur undone in linear light, with gamma {gamma}")

    parts = [(slice(0, len(pixels)), whole)]
    if not _is_one_job(whole, kernel, noise):
        channels = [slice(index, index + 1) for index in range(len(pixels))]
        parts = [
            (one, Screening.of(pixels[one], mask if mask is None or len(mask) == 1 else mask[one])) for one in channels
        ]
    for channel, screening in parts:
        findings = Findings()
        if screening.trusted is None or screening.trusted.any():
            job = plan(
                screening,
                settings,
                findings,
                kernel=kernel if kernel is None or kernel.shape[1] == 1 else kernel[:, channel],
                noise=_noise_of(noise, channel.start, len(screening.pixels)),
                nominal=nominal,
                sigma=sigma,
                kernel_error=blur.error,
            )
            prepared.jobs.append((channel, job if curve is None else in_linear_light(job, curve)))
        else:
            findings.doubts.append("it has no pixel that can be believed, and is left as it was")
        label = f"channel {channel.start}: " if len(parts) > 1 else ""
        prepared.findings.notes.extend(label + note for note in findings.notes)
        prepared.findings.doubts.extend(label + doubt for doubt in findings.doubts)
    return prepared

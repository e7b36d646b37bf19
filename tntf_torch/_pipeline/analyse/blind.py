"""From a picture to its blur: the input of the kernel search, and whether to accept its result."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._estimation.kernel import checks, windows
from ..._estimation.kernel.pyramid import Level
from ..._estimation.kernel.search.coarse_to_fine import LARGEST_WINDOW, SMALLEST_SIDE, SearchResult, search_kernel
from ..._estimation.kernel.thinning import thin_kernel
from ..._estimation.noise.algebra import typical_variance
from ..._estimation.noise.model import NoiseModel
from ..._estimation.pixels.scale import Scale, to_working_scale
from ..._estimation.pixels.statistics import compute_statistics
from ..._physics.grid import Grid
from ..._physics.models import Blur, ForwardModel, Identity
from ..._physics.noise import noise_amplitude
from ..._physics.smoothing import fill_from_neighbours
from ..._tensors.host import count_true
from ..._tensors.modes import full_precision
from ..._warnings import RestorationWarning
from ..cores import use_all_cores
from ..jobs import Findings
from .noise import PictureContext, screen_and_measure
from .screening import Screening

# Values within this share of the range from the peak count as clipped, if this many are at it.
_NEAR_PEAK, _LEAST_CLIPPED = 0.01, 10
# Reducing a picture also smooths it, which leaves this much less noise than a plain mean.
_SMOOTHED_NOISE = 0.82
# A blur must raise the spectrum's log-likelihood by this much over no blur, or by this much if the edges are soft too.
_LEAST_ADVANTAGE, _LEAST_WITH_SOFT_EDGES = 5.0, 2.5
# Reject a kernel whose notch misfit exceeds this. See `Likelihood.notch_misfit`.
_MAX_NOTCH_MISFIT = 0.3
# Real blur varies across the frame, which fills even a right kernel's notches. So the limit is higher for a disk or a
# streak, which cannot have fitted the scene, and for a kernel whose predicted log error is below the second number.
_MAX_NOTCH_MISFIT_IF_RELIABLE, _SMALL_LOG_ERROR = 1.0, -1.0
# The shares of a picture that may be sharper than its kernel, and that may be blurred in a sharp one.
_MOST_TOO_SHARP, _MOST_BLURRED = 0.22, 0.28
# Above this notch misfit the picture has power in the kernel's notches, which the solver turns into ripples.
_RINGING_NOTCH_MISFIT = -0.7
# Warn when the predicted log error of the kernel exceeds this.
_WARNING_LOG_ERROR = -0.75
# At each of these predicted log errors, the predicted misfit times this factor is the σ that covers the kernel's error.
_LOG_ERRORS, _SIGMA_FACTORS = (_SMALL_LOG_ERROR, -0.5), (0.6, 1.5)
# Values further above white than this are not those of a camera's tone curve.
_MOST_OVERSHOOT = 1.05
# A kernel without notches may fit this much better in linear light by chance. Taking that wrongly costs several dB.
_CHANCE_WITHOUT_NOTCHES = 0.35
_ONLY_DENOISED = "so no blur was undone"


class KernelEstimate(NamedTuple):
    kernel: Tensor | None
    """(1, C or 1, h, w), or None for a picture that is to be left as sharp as it is."""
    error: float = 0.0
    """The σ that covers the kernel's error, in the picture's units."""
    is_in_linear_light: bool = False
    may_ripple: bool = False

    @property
    def model(self) -> ForwardModel:
        return Identity() if self.kernel is None else Blur(self.kernel)


def _grey(whole: Screening, nominal: float) -> tuple[Screening, Scale]:
    """The mean of the channels, on the working scale."""
    scale, channels = Scale.of(whole.statistics()[0], nominal), whole.values.shape[1]
    total = to_working_scale(whole.values[:, :1], [scale])
    for channel in range(1, channels):  # One at a time, to spare memory.
        total += to_working_scale(whole.values[:, channel, None], [scale])
    total /= channels
    if whole.invalid is not None:
        total.masked_fill_(whole.invalid, 0)
    return Screening(total, total, [whole.counts[0].copy()], whole.invalid, whole.invalid), scale


def _sigma_at(noise: NoiseModel, factor: int) -> float:
    """The noise that is left when the picture is reduced by a factor."""
    variance, side = float(typical_variance(noise).mean()), 32
    if factor > 1 and noise.spectrum is not None:
        kept = max(side // (2 * factor), 1)
        variance *= float(
            noise_amplitude(noise.spectrum, Grid.periodic((side, side)))[..., : kept + 1, : kept + 1].square().mean()
        )
    return math.sqrt(variance) * (1 if factor == 1 else _SMOOTHED_NOISE / factor)


def _clipped_share(values: Tensor, invalid: Tensor | None) -> Tensor:
    """(1, H, W): of the channels."""
    (lowest, peak, *_), valid = compute_statistics(values, invalid)[0], True if invalid is None else ~invalid
    share = values.new_zeros(1, *values.shape[2:], dtype=torch.float32)
    if count_true((values == peak) & valid) >= _LEAST_CLIPPED:
        for plane in ((values >= peak - _NEAR_PEAK * (peak - lowest)) & valid)[0]:
            share.add_(plane, alpha=1 / values.shape[1])
    return share


def _level(whole: Screening, grey: Screening, sigma: float, device: torch.device | None) -> Level:
    planes, clipped = grey.values[0].to(device), _clipped_share(whole.values, grey.invalid).to(device)
    if grey.invalid is None:
        return Level(planes, torch.ones_like(planes), clipped, sigma)
    valid = (~grey.invalid[0]).to(planes)
    return Level(fill_from_neighbours(planes, valid), valid, clipped, sigma)


def _is_sharp(found: SearchResult) -> bool:
    return found.advantage < (_LEAST_WITH_SOFT_EDGES if found.has_soft_edges else _LEAST_ADVANTAGE)


def _reasons_to_reject(found: SearchResult, picture: Level) -> list[str]:
    """Why the picture is not what the search takes it for."""
    too_sharp, blurred = checks.uneven_shares(picture, found.kernel)
    is_sharp = _is_sharp(found)
    if blurred > _MOST_BLURRED if is_sharp else too_sharp > _MOST_TOO_SHARP:
        return [
            "no single kernel explains it, as with a moving subject or a shallow depth of field, "
            f"{_ONLY_DENOISED}; crop it to a part that is blurred evenly"
        ]
    is_reliable = found.is_exact_shape or found.predicted_log_error < _SMALL_LOG_ERROR
    if not is_sharp and found.notch_misfit > (_MAX_NOTCH_MISFIT_IF_RELIABLE if is_reliable else _MAX_NOTCH_MISFIT):
        return [f"it seems blurred, but no kernel was found that explains it, {_ONLY_DENOISED}; refine a rough one"]
    return []


def _centre_kernel(kernel: Tensor, start: Tensor | None, size: int | None) -> Tensor:
    """With its centroid, to the nearest pixel, at the centre or where that of `start` is."""
    shift = (windows.centroid(kernel) - (0 if start is None else windows.centroid(start))).round()
    window = len(kernel) + 2 * int(shift.abs().max())
    return windows.trim_kernel(windows.resample_kernel(kernel, 1, min(window, ((size or window) - 1) | 1), shift))


@torch.no_grad()
@use_all_cores()
def find_blur(
    whole: Screening,
    nominal: float,
    findings: Findings,
    *,
    size: int | None = None,
    start: Tensor | None = None,
    device: torch.device | None = None,
) -> KernelEstimate:
    """For one picture. `start` is a rough (1, C or 1, h, w) kernel, which stands unless it shows a better one."""
    device = device or whole.values.device
    rough = None if start is None else windows.pad_to_square(start.mean((0, 1)).float().relu()).to(device)
    if rough is not None and (extent := 2 * windows.reach(rough := rough / rough.sum())) > LARGEST_WINDOW:
        raise ValueError(f"a kernel to refine may be at most {LARGEST_WINDOW} pixels across; got {extent:.0f}")
    findings.model = KernelEstimate(start).model
    if min(whole.pixels.shape[2:]) < SMALLEST_SIDE or whole.valid_pixels(0) < SMALLEST_SIDE**2:
        outcome = _ONLY_DENOISED if start is None else "so the given one stands"
        findings.warn("too-small", f"finding a kernel takes {SMALLEST_SIDE}×{SMALLEST_SIDE} valid pixels, {outcome}")
        return KernelEstimate(start)

    with full_precision(torch.empty(0, device=device)):
        grey, scale = _grey(whole, nominal)
        (noise,) = screen_and_measure(grey, [PictureContext(Findings(), nominal=1, is_cautious=True)])
        picture = _level(whole, grey, _sigma_at(noise.model, 1), device)
        found = search_kernel(picture, lambda factor: _sigma_at(noise.model, factor), size, rough)
        may_be_toned = start is None and scale.offset >= 0 and scale.offset + scale.unit <= _MOST_OVERSHOOT * nominal
        black, in_light = scale.zero, math.inf
        if may_be_toned and not _is_sharp(found):
            in_light = checks.notch_misfit_in_linear_light(picture, found.kernel, black)
        is_in_light = in_light < found.notch_misfit - (_CHANCE_WITHOUT_NOTCHES if found.is_softness else 0)
        found = found._replace(notch_misfit=min(found.notch_misfit, in_light))
        if (objections := _reasons_to_reject(found, picture)) or _is_sharp(found):
            if start is None:
                findings.warnings.extend(RestorationWarning(text, "no-kernel-found") for text in objections)
                findings.notes.append("kernel: none")
            else:
                findings.warn(
                    "kernel-not-refined", "it does not bear out the given kernel or any like it, so that one stands"
                )
            return KernelEstimate(start)
        kernel = found.kernel if found.is_exact_shape else thin_kernel(found.kernel)
        kernel = _centre_kernel(kernel, rough, size).cpu().double()
        findings.model = Blur(kernel[None, None])

    error = float(np.interp(found.predicted_log_error, _LOG_ERRORS, _SIGMA_FACTORS)) * found.misfit * scale.unit
    if found.notch_misfit > 0 or found.predicted_log_error > _WARNING_LOG_ERROR:
        findings.warn(
            "rough-kernel", "the kernel that was found fits it only roughly; if it shows ripples, raise the strength"
        )
    findings.notes.append(f"kernel: found, {kernel.shape[1]}×{kernel.shape[0]} pixels")
    return KernelEstimate(kernel[None, None], error, is_in_light, may_ripple=found.notch_misfit > _RINGING_NOTCH_MISFIT)

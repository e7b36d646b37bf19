"""From a picture to its blur: what the search is shown, and whether its answer is believed."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._blind import checks, windows
from .._blind.search import LARGEST_WINDOW, SMALLEST_SIDE, Found, search
from .._blind.thinning import thinned
from .._blind.views import Level
from .._estimation.noise_algebra import typical_variance
from .._estimation.noise_model import NoiseModel
from .._estimation.scale import Scale, on_working_scale
from .._estimation.summary import summarise
from .._model.noise import noise_amplitude
from .._model.smoothing import bridged
from .._tensors.host import counted
from .._tensors.modes import full_precision
from .cores import all_cores
from .jobs import Findings
from .measuring import Case, screen_and_measure
from .screening import Screening

# Values within this share of the range from the peak count as clipped, if this many are at it.
_NEAR_PEAK, _LEAST_CLIPPED = 0.01, 10
# Reducing a picture also smooths it, which leaves this much less noise than a plain mean.
_SMOOTHED_NOISE = 0.82
# A blur must explain the spectrum this much better than none, or this much where soft edges bear it out.
_LEAST_ADVANTAGE, _LEAST_WITH_SOFT_EDGES = 5.0, 2.5
# Past this doubt, it is not believed.
_MOST_DOUBT = 0.3
# Real blur varies across the frame, which fills even a right kernel's notches. So more doubt is allowed for a disk or
# a streak, which cannot have fitted the scene, and for a kernel of which the critic expects less than this harm.
_MOST_DOUBT_IF_TRUSTED, _SLIGHT_HARM = 1.0, -1.0
# The shares of a picture that may be sharper than its kernel, and that may be blurred in a sharp one.
_MOST_TOO_SHARP, _MOST_BLURRED = 0.22, 0.28
# Past this doubt, the picture has power in the kernel's notches, which the solver turns into ripples.
_RIPPLING_DOUBT = -0.7
# Past this harm, as the critic expects it, there is a warning.
_ROUGH_HARM = -0.75
# The σ that covers a found kernel's error, over the misfit that the critic expects, at each of these harms.
_HARMS, _ERRORS = (_SLIGHT_HARM, -0.5), (0.6, 1.5)
# Values further above white than this are not those of a camera's tone curve.
_MOST_OVERSHOOT = 1.05
# Mere softness may have this much less doubt in linear light by chance, and taking that wrongly costs several decibels.
_CHANCE_WITHOUT_NOTCHES = 0.35
_ONLY_DENOISED = "so no blur was undone"


class Verdict(NamedTuple):
    kernel: Tensor | None
    """(1, C or 1, h, w), or None for a picture that is to be left as sharp as it is."""
    error: float = 0.0
    """The σ that covers the kernel's error, in the picture's units."""
    is_in_linear_light: bool = False
    may_ripple: bool = False


def _grey(whole: Screening, nominal: float) -> tuple[Screening, Scale]:
    """The mean of the channels, on the working scale."""
    scale, channels = Scale.of(whole.summaries()[0], nominal), whole.values.shape[1]
    total = on_working_scale(whole.values[:, :1], [scale])
    for channel in range(1, channels):  # One at a time, to spare memory.
        total += on_working_scale(whole.values[:, channel, None], [scale])
    total /= channels
    if whole.untrusted is not None:
        total.masked_fill_(whole.untrusted, 0)
    return Screening(total, total, [whole.counts[0].copy()], whole.untrusted, whole.untrusted), scale


def _sigma_at(noise: NoiseModel, factor: int) -> float:
    """The noise that is left when the picture is reduced by a factor."""
    variance, side = float(typical_variance(noise).mean()), 32
    if factor > 1 and noise.spectrum is not None:
        kept = max(side // (2 * factor), 1)
        variance *= float(noise_amplitude(noise.spectrum, (side, side))[..., : kept + 1, : kept + 1].square().mean())
    return math.sqrt(variance) * (1 if factor == 1 else _SMOOTHED_NOISE / factor)


def _clipped_share(values: Tensor, untrusted: Tensor | None) -> Tensor:
    """(1, H, W): of the channels."""
    (lowest, peak, *_), trusted = summarise(values, untrusted)[0], True if untrusted is None else ~untrusted
    share = values.new_zeros(1, *values.shape[2:], dtype=torch.float32)
    if counted((values == peak) & trusted) >= _LEAST_CLIPPED:
        for plane in ((values >= peak - _NEAR_PEAK * (peak - lowest)) & trusted)[0]:
            share.add_(plane, alpha=1 / values.shape[1])
    return share


def _level(whole: Screening, grey: Screening, sigma: float, device: torch.device | None) -> Level:
    planes, clipped = grey.values[0].to(device), _clipped_share(whole.values, grey.untrusted).to(device)
    if grey.untrusted is None:
        return Level(planes, torch.ones_like(planes), clipped, sigma)
    trust = (~grey.untrusted[0]).to(planes)
    return Level(bridged(planes, trust), trust, clipped, sigma)


def _is_sharp(found: Found) -> bool:
    return found.advantage < (_LEAST_WITH_SOFT_EDGES if found.has_soft_edges else _LEAST_ADVANTAGE)


def _objections(found: Found, picture: Level) -> list[str]:
    """Why the picture is not what the search takes it for."""
    too_sharp, blurred = checks.uneven_shares(picture, found.kernel)
    is_sharp = _is_sharp(found)
    if blurred > _MOST_BLURRED if is_sharp else too_sharp > _MOST_TOO_SHARP:
        return [
            "no single kernel explains it, as with a moving subject or a shallow depth of field, "
            f"{_ONLY_DENOISED}; crop it to a part that is blurred evenly"
        ]
    is_trusted = found.is_exact_shape or found.harm < _SLIGHT_HARM
    if not is_sharp and found.doubt > (_MOST_DOUBT_IF_TRUSTED if is_trusted else _MOST_DOUBT):
        return [f"it seems blurred, but no kernel was found that explains it, {_ONLY_DENOISED}; refine a rough one"]
    return []


def _about(kernel: Tensor, start: Tensor | None, size: int | None) -> Tensor:
    """With its centroid, to the nearest pixel, at the centre or where that of `start` is."""
    shift = (windows.centroid(kernel) - (0 if start is None else windows.centroid(start))).round()
    window = len(kernel) + 2 * int(shift.abs().max())
    return windows.trimmed(windows.resampled(kernel, 1, min(window, ((size or window) - 1) | 1), shift))


@torch.no_grad()
@all_cores()
def find_blur(
    whole: Screening,
    nominal: float,
    findings: Findings,
    *,
    size: int | None = None,
    start: Tensor | None = None,
    device: torch.device | None = None,
) -> Verdict:
    """For one picture. `start` is a rough (1, C or 1, h, w) kernel, which stands unless it shows a better one."""
    device = device or whole.values.device
    rough = None if start is None else windows.squared(start.mean((0, 1)).float().relu()).to(device)
    if rough is not None and (extent := 2 * windows.reach(rough := rough / rough.sum())) > LARGEST_WINDOW:
        raise ValueError(f"a kernel to refine may be at most {LARGEST_WINDOW} pixels across; got {extent:.0f}")
    findings.kernel = torch.ones(1, 1) if start is None else start.mean((0, 1))
    if min(whole.pixels.shape[2:]) < SMALLEST_SIDE or whole.trusted_pixels(0) < SMALLEST_SIDE**2:
        outcome = _ONLY_DENOISED if start is None else "so the given one stands"
        findings.doubts.append(f"finding a kernel takes {SMALLEST_SIDE}×{SMALLEST_SIDE} believable pixels, {outcome}")
        return Verdict(start)

    with full_precision(torch.empty(0, device=device)):
        grey, scale = _grey(whole, nominal)
        (noise,) = screen_and_measure(grey, [Case(Findings(), nominal=1)])
        picture = _level(whole, grey, _sigma_at(noise, 1), device)
        found = search(picture, lambda factor: _sigma_at(noise, factor), size, rough)
        may_be_toned = start is None and scale.offset >= 0 and scale.offset + scale.unit <= _MOST_OVERSHOOT * nominal
        black, in_light = scale.zero, math.inf
        if may_be_toned and not _is_sharp(found):
            in_light = checks.doubt_in_light(picture, found.kernel, black)
        is_in_light = in_light < found.doubt - (_CHANCE_WITHOUT_NOTCHES if found.is_softness else 0)
        found = found._replace(doubt=min(found.doubt, in_light))
        if (objections := _objections(found, picture)) or _is_sharp(found):
            if start is None:
                findings.doubts.extend(objections)
                findings.notes.append("kernel: none")
            else:
                findings.doubts.append("it does not bear out the given kernel or any like it, so that one stands")
            return Verdict(start)
        kernel = found.kernel if found.is_exact_shape else thinned(found.kernel)
        kernel = findings.kernel = _about(kernel, rough, size).cpu().double()

    error = float(np.interp(found.harm, _HARMS, _ERRORS)) * found.misfit * scale.unit
    if found.doubt > 0 or found.harm > _ROUGH_HARM:
        findings.doubts.append(
            "the kernel that was found fits it only roughly; if it shows ripples, raise the strength"
        )
    findings.notes.append(f"kernel: found, {kernel.shape[1]}×{kernel.shape[0]} pixels")
    return Verdict(kernel[None, None], error, is_in_light, may_ripple=found.doubt > _RIPPLING_DOUBT)

"""From a picture to its blur: what the search is shown, and whether its answer is believed."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._blind import checks, windows
from .._blind.search import LARGEST_WINDOW, SMALLEST_SIDE, Found, search
from .._blind.views import Level
from .._containers import as_tensor
from .._estimation.noise_algebra import rescaled, typical_variance
from .._estimation.noise_model import NoiseModel
from .._estimation.scale import Scale, trusted_range
from .._model.noise import noise_amplitude
from .._model.smoothing import trusted_mean
from .jobs import Findings
from .measuring import screen_and_measure
from .screening import Screening

# Values within this share of the range from the peak count as clipped, if this many are at it.
_NEAR_PEAK, _LEAST_CLIPPED = 0.01, 10
# Reducing a picture also smooths it, which leaves this much less noise than a plain mean.
_SMOOTHED_NOISE = 0.82
# A blur must explain the spectrum this much better than none. Past this doubt, it is not believed.
_LEAST_ADVANTAGE, _MOST_DOUBT = 5.0, 0.3
# A disk or a streak cannot have fitted the scene, and its notches are deeper than any real blur leaves them.
_MOST_DOUBT_OF_SHAPE = 1.0
# The shares of a picture that may be sharper than its kernel, and that may be blurred in a sharp one.
_MOST_TOO_SHARP, _MOST_BLURRED = 0.22, 0.28
# The σ that covers a found kernel's error, over the picture's deviation, at each of these doubts.
_DOUBTS, _ERRORS = (-1.5, 0, 1), (0.025, 0.08, 0.2)
# Values further above white than this are not those of a camera's tone curve.
_MOST_OVERSHOOT = 1.05
_ONLY_DENOISED = "so no blur was undone"


class Blur(NamedTuple):
    kernel: Tensor | None
    """(1, C or 1, h, w), or None for a picture that is to be left as sharp as it is."""
    error: float = 0.0
    """The σ that covers the kernel's error, in the picture's units."""
    is_in_linear_light: bool = False


def _grey(whole: Screening, nominal: float) -> tuple[Screening, Scale]:
    """The mean of the channels, on the working scale."""
    scale, total = Scale.of(whole.sample(), nominal), np.zeros((1, *whole.pixels.shape[1:]), np.float32)
    for plane in whole.pixels:
        working = scale.working(plane)
        total += (working if whole.trusted is None else np.where(whole.trusted, working, 0)) / len(whole.pixels)
    return Screening(total, whole.trusted, None if whole.trusted is None else ~whole.trusted[None]), scale


def _sigma_at(noise: NoiseModel, factor: int) -> float:
    """The noise that is left when the picture is reduced by a factor."""
    variance, side = float(typical_variance(noise).mean()), 32
    if factor > 1 and noise.spectrum is not None:
        kept = max(side // (2 * factor), 1)
        variance *= float(noise_amplitude(noise.spectrum, (side, side))[..., : kept + 1, : kept + 1].square().mean())
    return math.sqrt(variance) * (1 if factor == 1 else _SMOOTHED_NOISE / factor)


def _clipped_share(pixels: np.ndarray, trusted: np.ndarray | None) -> np.ndarray:
    """(1, H, W): of the channels."""
    (lowest, peak), counts = trusted_range(pixels, trusted), True if trusted is None else trusted
    if np.count_nonzero((pixels == peak) & counts) < _LEAST_CLIPPED:
        return np.zeros((1, *pixels.shape[1:]), np.float32)
    return ((pixels >= peak - _NEAR_PEAK * (peak - lowest)) & counts).mean(0, np.float32, keepdims=True)


def _level(whole: Screening, grey: Screening, sigma: float, device: torch.device | None) -> Level:
    clipped = as_tensor(_clipped_share(whole.pixels, grey.trusted))
    planes = as_tensor(grey.pixels).to(device)
    if grey.trusted is None:
        return Level(planes, torch.ones_like(planes), clipped.to(device), sigma)
    trust = as_tensor(grey.trusted[None]).to(planes)
    return Level(torch.lerp(trusted_mean(planes, trust, 1.0), planes, trust), trust, clipped.to(device), sigma)


def _objection(found: Found, picture: Level) -> str | None:
    """Why nothing should be undone. It is empty for a picture that is simply sharp."""
    too_sharp, blurred = checks.uneven_shares(picture, found.kernel)
    is_sharp = found.advantage < _LEAST_ADVANTAGE
    if blurred > _MOST_BLURRED if is_sharp else too_sharp > _MOST_TOO_SHARP:
        return (
            "no single kernel explains it, as with a moving subject or a shallow depth of field, "
            f"{_ONLY_DENOISED}; crop it to a part that is blurred evenly"
        )
    if is_sharp:
        return ""
    if found.doubt > (_MOST_DOUBT_OF_SHAPE if found.is_exact_shape else _MOST_DOUBT):
        return f"it seems blurred, but no kernel was found that explains it, {_ONLY_DENOISED}; refine a rough one"
    return None


def _about(kernel: Tensor, start: Tensor | None, size: int | None) -> Tensor:
    """With its centroid, to the nearest pixel, at the centre or where that of `start` is."""
    shift = (windows.centroid(kernel) - (0 if start is None else windows.centroid(start))).round()
    window = len(kernel) + 2 * int(shift.abs().max())
    return windows.trimmed(windows.resampled(kernel, 1, min(window, ((size or window) - 1) | 1), shift))


@torch.no_grad()
def find_blur(
    whole: Screening,
    nominal: float,
    findings: Findings,
    *,
    size: int | None = None,
    start: Tensor | None = None,
    device: torch.device | None = None,
) -> Blur:
    """`start` is a rough (1, C or 1, h, w) kernel. It stands where the picture does not show a better one."""
    rough = None if start is None else windows.squared(start.mean((0, 1)).float().relu()).to(device)
    if rough is not None and (extent := 2 * windows.reach(rough := rough / rough.sum())) > LARGEST_WINDOW:
        raise ValueError(f"a kernel to refine may be at most {LARGEST_WINDOW} pixels across; got {extent:.0f}")
    findings.kernel = torch.ones(1, 1) if start is None else start.mean((0, 1))
    is_hidden = whole.trusted is not None and np.count_nonzero(whole.trusted) < SMALLEST_SIDE**2
    if min(whole.pixels.shape[1:]) < SMALLEST_SIDE or is_hidden:
        outcome = _ONLY_DENOISED if start is None else "so the given one stands"
        findings.doubts.append(f"finding a kernel takes {SMALLEST_SIDE}×{SMALLEST_SIDE} believable pixels, {outcome}")
        return Blur(start)

    with torch.autocast(torch.device(device or "cpu").type, enabled=False):
        grey, scale = _grey(whole, nominal)
        noise = rescaled(screen_and_measure(grey, None, "auto", 1, Findings()), 0, 1)
        picture = _level(whole, grey, _sigma_at(noise, 1), device)
        found = search(picture, lambda factor: _sigma_at(noise, factor), size, rough)
        may_be_toned = start is None and scale.offset >= 0 and scale.offset + scale.unit <= _MOST_OVERSHOOT * nominal
        in_light = (
            checks.doubt_in_light(picture, found.kernel, -scale.offset / scale.unit) if may_be_toned else math.inf
        )
        is_in_light, found = in_light < found.doubt, found._replace(doubt=min(found.doubt, in_light))
        if (objection := _objection(found, picture)) is not None:
            if start is None:
                findings.doubts.extend([objection] if objection else [])
                findings.notes.append("kernel: none")
            else:
                findings.doubts.append("it does not bear out the given kernel or any like it, so that one stands")
            return Blur(start)
        kernel = findings.kernel = _about(found.kernel, rough, size).cpu().double()

    error = float(np.interp(found.doubt, _DOUBTS, _ERRORS)) * float(whole.sample().std())
    if found.doubt > 0:
        findings.doubts.append(
            "the kernel that was found fits it only roughly; if it shows ripples, raise the strength"
        )
    findings.notes.append(f"kernel: found, {kernel.shape[1]}×{kernel.shape[0]} pixels")
    return Blur(kernel[None, None], error, is_in_light)

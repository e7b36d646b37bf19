"""From a picture to its blur: the input of the kernel search, and whether to accept its result."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._estimation.kernel import windows
from ..._estimation.kernel.lights.stars import measure_stars
from ..._estimation.kernel.pyramid import Level
from ..._estimation.kernel.search.coarse_to_fine import LARGEST_WINDOW, SMALLEST_SIDE
from ..._estimation.noise.algebra import typical_variance
from ..._estimation.noise.model import NoiseModel
from ..._estimation.pixels.point_sources import is_sparse
from ..._estimation.pixels.scale import Scale, to_working_scale
from ..._estimation.pixels.statistics import PixelStatistics, compute_statistics
from ..._physics.grid import Grid
from ..._physics.models import Blur, ForwardModel, VaryingBlur
from ..._physics.noise import noise_amplitude
from ..._physics.smoothing import fill_from_neighbours
from ..._tensors.host import count_true
from ..._tensors.modes import full_precision
from ..cores import use_all_cores
from ..jobs import Findings
from ..settings import SearchOptions
from .kernel_choice import Tones, choose_kernel
from .noise import PictureContext, screen_and_measure
from .screening import Screening

# Values within this share of the range from the peak count as clipped, if this many are at it.
_NEAR_PEAK, _LEAST_CLIPPED = 0.01, 10
# Reducing a picture also smooths it, which leaves this much less noise than a plain mean.
_SMOOTHED_NOISE = 0.82
# A blur is undone if that is expected to gain this many dB.
_LEAST_GAIN = 0.3
# Values that rise further above white than this, or fill less of the range, are not those of a camera's tone curve.
_MOST_OVERSHOOT, _LEAST_FILL = 1.05, 0.1
_ONLY_DENOISED = "so no blur was undone"


class KernelEstimate(NamedTuple):
    model: ForwardModel
    """`Identity` for a picture that is to be left as sharp as it is."""
    error: float = 0.0
    """The σ that covers the error of a kernel that was found from the scene, in the picture's units."""
    is_in_linear_light: bool = False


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


def _crop_to_region(whole: Screening, region: tuple[int, ...] | None) -> Screening:
    if region is None:
        return whole
    (left, top, width, height), size = region, whole.pixels.shape[2:]
    if left + width > size[1] or top + height > size[0]:
        raise ValueError(
            f"region must lie within the picture, which is {size[1]} wide and {size[0]} high; got {region}"
        )
    return whole.select_plane(slice(top, top + height), slice(left, left + width))


def _to_model(kernels: Tensor, size: int | None) -> ForwardModel:
    """From (rows, columns, n, n), cut to at most this size."""
    kernels = F.pad(kernels, [min(((size or LARGEST_WINDOW) - kernels.shape[2]) // 2, 0)] * 4)
    kernels = windows.trim_kernels(kernels.cpu().double())
    return Blur(kernels) if kernels.shape[:2] == (1, 1) else VaryingBlur(kernels)


def _centre_kernel(kernel: Tensor, start: Tensor | None) -> Tensor:
    """With its centroid, to the nearest pixel, at the centre or where that of `start` is."""
    shift = (windows.centroid(kernel) - (0 if start is None else windows.centroid(start))).round()
    window = len(kernel) + 2 * int(shift.abs().max())
    return windows.resample_kernel(kernel, 1, window, shift)


def _measure_from_stars(picture: Level, statistics: PixelStatistics, search: SearchOptions) -> Tensor | None:
    if not is_sparse(statistics, picture.sigma):
        return None
    planes, is_usable = (each[0].cpu().numpy() for each in (picture.planes, picture.valid > picture.clipped))
    kernels = measure_stars(planes, is_usable, picture.sigma, field=search.field is not False)
    return None if kernels is None else torch.from_numpy(kernels)


def _describe(model: ForwardModel) -> str:
    assert model.kernel is not None
    field = "a field of {1}×{0}, ".format(*model.field.shape) if isinstance(model, VaryingBlur) else ""
    return "{0}{2}×{1} pixels".format(field, *model.kernel.shape[2:])


def _to_tone_scale(picture: Level, scale: Scale, nominal: float) -> tuple[Level, Scale, Tones]:
    """A photograph is put on the scale of its tone curve, from black to white. Other data stay on `scale`."""
    has_lights = bool(picture.clipped.any())
    if scale.offset < 0 or scale.offset + scale.unit > _MOST_OVERSHOOT * nominal or scale.unit <= _LEAST_FILL * nominal:
        return picture, scale, Tones(float(picture.planes.max()) if has_lights else math.inf)
    planes = (scale.unit * picture.planes + scale.offset) / nominal
    tones = Tones(float(planes.max()) if has_lights else 1, may_have_curve=True, has_lights=has_lights)
    return picture._replace(planes=planes, sigma=scale.unit / nominal * picture.sigma), Scale(0, nominal), tones


def _find_in_picture(
    whole: Screening,
    nominal: float,
    findings: Findings,
    search: SearchOptions,
    rough: Tensor | None,
    device: torch.device,
) -> KernelEstimate | None:
    grey, scale = _grey(whole, nominal)
    (noise,) = screen_and_measure(grey, [PictureContext(Findings(), nominal=1, is_cautious=True)])
    picture = _level(whole, grey, _sigma_at(noise.model, 1), device)
    if rough is None and (of_stars := _measure_from_stars(picture, grey.statistics()[0], search)) is not None:
        model = _to_model(of_stars, search.size)
        findings.notes.append(f"kernel: measured on its stars or beads, {_describe(model)}")
        return KernelEstimate(model)

    picture, own, tones = _to_tone_scale(picture, scale, nominal)
    tones = tones if rough is None else Tones(tones.white)
    choice = choose_kernel(picture, lambda n: scale.unit / own.unit * _sigma_at(noise.model, n), search, rough, tones)
    if choice is None:
        return None
    best, gain = choice.trial, choice.outcome.gain
    if gain < _LEAST_GAIN:
        if rough is None:
            advice = "give a region that is blurred evenly, or refine a rough kernel"
            findings.warn("no-kernel-found", f"it seems blurred, but no kernel was found, {_ONLY_DENOISED}; {advice}")
        return None
    if not choice.is_sure:
        findings.warn("rough-kernel", "the kernel that was found fits it only roughly, so look at the result")
    kernels = best.kernels
    model = _to_model(_centre_kernel(kernels[0, 0], rough)[None, None] if len(kernels) == 1 else kernels, search.size)
    findings.notes.append(f"kernel: found, {_describe(model)}")
    return KernelEstimate(model, best.error * own.unit, best.in_light)


@torch.no_grad()
@use_all_cores()
def find_blur(
    whole: Screening,
    nominal: float,
    findings: Findings,
    search: SearchOptions,
    start: ForwardModel,
    device: torch.device | None = None,
) -> KernelEstimate:
    """For one picture. `start` may have a rough kernel, which stands unless the picture shows a better one."""
    device, rough, estimate = device or whole.values.device, None, None
    if start.kernel is not None:
        rough = windows.pad_to_square(start.kernels.mean((0, 1, 2)).float().relu()).to(device)
        if (extent := 2 * windows.reach(rough := rough / rough.sum())) > LARGEST_WINDOW:
            raise ValueError(f"a kernel to refine may be at most {LARGEST_WINDOW} pixels across; got {extent:.0f}")
    # A region says nothing of the rest, and a rough kernel stays one kernel.
    if search.region is not None or (search.field is None and isinstance(start, Blur)):
        search = replace(search, field=False)
    whole = _crop_to_region(whole, search.region)
    if min(whole.pixels.shape[2:]) < SMALLEST_SIDE or whole.valid_pixels(0) < SMALLEST_SIDE**2:
        outcome = _ONLY_DENOISED if rough is None else "so the given one stands"
        findings.warn("too-small", f"finding a kernel takes {SMALLEST_SIDE}×{SMALLEST_SIDE} valid pixels, {outcome}")
    else:
        with full_precision(torch.empty(0, device=device)):
            estimate = _find_in_picture(whole, nominal, findings, search, rough, device)
        if estimate is None and rough is None:
            findings.notes.append("kernel: none")
        elif estimate is None:
            findings.warn(
                "kernel-not-refined", "it does not bear out the given kernel or any like it, so that one stands"
            )
    estimate = estimate or KernelEstimate(start)
    findings.model = estimate.model
    return estimate

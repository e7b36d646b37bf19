"""From pictures, to the jobs that restore them: one for a photograph, and otherwise one for each channel."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ..._backends.shortcuts import try_shortcut
from ..._checks import check_broadcast
from ..._estimation.noise.algebra import (
    as_luma_chroma_noise,
    select_noise,
    to_channel_noise,
    typical_sigma,
    white_noise_model,
)
from ..._estimation.noise.model import NoiseModel
from ..._estimation.noise.mosaic import estimate_mosaic_noise
from ..._estimation.pixels.mosaic import find_mosaic_periods
from ..._estimation.pixels.photographs import are_photographs
from ..._physics.kernels.sizes import shrink_kernels
from ..._physics.models import Blur, ForwardModel, Identity, VaryingBlur
from ..._physics.tone import ToneCurve
from ..._tensors.dtypes import is_integer, stack_any_dtype, to_computable_dtype
from ..._tensors.host import count_true, select_rows, to_host
from ..._tensors.modes import can_read
from ..grouping import group_indices
from ..jobs import Findings, PreparedPicture, Region
from ..settings import Noise, Settings
from .blind import KernelEstimate, find_blur
from .corrections import plan_corrected_jobs
from .linear_light import to_linear_light
from .noise import PictureContext
from .screening import Screening

# A photograph loses a whole pixel where one channel has a gap. It is taken apart rather than lose this share so.
_MOST_WASTED = 0.01
_ROUNDING_ERROR = 12**-0.5
# The many bands of a large picture are measured in turn, to spare memory.
_CPU_VALUES_AT_ONCE = 2**21


class Request(NamedTuple):
    """One picture, and what is known of it. Those of one call have kernels of one shape and one kind of noise."""

    pixels: Tensor
    """(C, H, W), of any type."""
    mask: Tensor | None = None
    """(C or 1, H, W): true where a value is invalid."""
    model: ForwardModel | Literal["auto"] = Identity()
    """On the host. It leaves a flat picture as it is, as a normalised kernel does."""
    sigma: float | None = None
    noise: Noise = "auto"
    nominal: float | None = None
    """The range that its file or stack implies."""

    @property
    def given_kernel(self) -> Tensor | None:
        return None if isinstance(self.model, str) else self.model.kernel


class _Part(NamedTuple):
    """The channels of a picture that make one job."""

    picture: PreparedPicture
    region: Region
    context: PictureContext
    label: str = ""


def _check(request: Request) -> None:
    channels, *size = request.pixels.shape
    if request.given_kernel is not None:
        check_broadcast("kernel", request.given_kernel, (1, channels))
    if isinstance(request.noise, NoiseModel):
        check_broadcast("noise", request.noise.levels, (1, channels))
    if request.mask is not None and list(request.mask.shape[1:]) != size:
        raise ValueError(
            f"mask must have the picture's height and width {tuple(size)}; got {tuple(request.mask.shape[1:])}"
        )


def _to_planar(pixels: Tensor) -> Tensor:
    is_rgb = pixels.dtype == torch.uint8 and len(pixels) == 3 and pixels.permute(1, 2, 0).is_contiguous()
    planes = try_shortcut("to_planar", pixels) if is_rgb else None
    return pixels if planes is None else planes


def _are_grey(pixels: Tensor, kernel: Tensor | None, masks: Tensor | None) -> list[bool]:
    """Whether three channels are one grey picture that was stored as colour."""

    def are_alike(part: Tensor) -> Tensor:
        first, others = to_computable_dtype(part).split([1, 2], 1)
        differs = first != others
        return count_true(differs & ~(first.isnan() & others.isnan()) if first.is_floating_point() else differs) == 0

    may_be = pixels.shape[1] == 3 and all(each is None or each.shape[1] == 1 for each in (kernel, masks))
    # One row settles it for most pictures.
    if not may_be or (can_read(pixels) and not are_alike(pixels[:, :, pixels.shape[2] // 2]).any()):
        return [False] * len(pixels)
    return to_host(are_alike(pixels))[0].bool().tolist()


def _are_one_job(whole: Screening, context: PictureContext) -> list[bool]:
    """Whether there is one channel, or those of a photograph with one blur and nearly the same gaps."""
    count, channels = whole.values.shape[:2]
    if channels != 3 or (context.kernel is not None and context.kernel.shape[1] > 1):
        return [channels == 1] * count
    if isinstance(context.noise, NoiseModel) and context.noise.levels.shape[1] == 3:
        are_one = whole.values.new_full((count,), context.noise.luma_chroma, dtype=torch.bool)
    else:
        are_one = are_photographs(whole.values, whole.invalid)
    if whole.kept is not None and whole.kept.shape[1] > 1:
        are_one &= count_true(whole.kept.amax(1)) <= count_true(whole.kept) / channels + _MOST_WASTED * whole.area
    return to_host(are_one)[0].bool().tolist()


def _whole_part(
    whole: Screening, request: Request, picture: PreparedPicture, nominal: float, settings: Settings
) -> _Part:
    noise, blur = request.noise, KernelEstimate(Identity() if isinstance(request.model, str) else request.model)
    if request.sigma is not None:
        # No picture of integers has less noise than its rounding.
        noise = white_noise_model(max(request.sigma * nominal, _ROUNDING_ERROR * is_integer(whole.pixels.dtype)))
    if _is_searched(request, settings):
        blur = find_blur(whole, nominal, picture.findings, settings.search, blur.model, settings.device)
    gamma = settings.gamma or ("srgb" if blur.is_in_linear_light else 1)
    curve = None if blur.model.kernel is None or gamma == 1 else ToneCurve(gamma, nominal)
    if curve is not None:
        picture.findings.notes.append(f"blur undone in linear light, with gamma {gamma}")
    context = PictureContext(Findings(), nominal, blur.model, noise, request.sigma, blur.error, curve=curve)
    return _Part(picture, (slice(None),), context)


def _select_channel(part: _Part, channel: int | None, planes: int) -> _Part:
    """With the kernel and the noise of one channel, or with None of all its `planes` together."""
    one, noise = slice(channel or 0, (channel or 0) + 1), part.context.noise
    if isinstance(noise, NoiseModel) and planes == 3:
        noise = as_luma_chroma_noise(noise)
    elif isinstance(noise, NoiseModel):
        noise = select_noise(to_channel_noise(noise), slice(None), one)
    model = part.context.model.select(slice(None), one)
    part = part._replace(context=part.context._replace(findings=Findings(), model=model, noise=noise))
    return part if channel is None else part._replace(region=(one,), label=f"channel {channel}")


def _add_jobs(screening: Screening, parts: Sequence[_Part], settings: Settings) -> None:
    rows = [row for row in range(len(parts)) if screening.valid_pixels(row)]
    jobs = (
        dict(
            zip(
                rows, plan_corrected_jobs(screening.part(rows), [parts[n].context for n in rows], settings), strict=True
            )
        )
        if rows
        else {}
    )
    for row, (picture, region, context, label) in enumerate(parts):
        if row in jobs:
            curve = None if jobs[row].is_denoising else context.curve  # Its kernel may have been dropped.
            picture.jobs.append((region, to_linear_light(jobs[row], curve) if curve else jobs[row]))
        else:
            context.findings.warn("no-valid-pixels", "it has no valid pixel, and is left as it was")
        picture.findings.notes.extend(f"{label}: " * bool(label) + note for note in context.findings.notes)
        picture.findings.warnings.extend(warning.about(label) for warning in context.findings.warnings)


def _add_mosaic_jobs(whole: Screening, parts: Sequence[_Part], period: int, settings: Settings) -> None:
    contexts, shrink = [part.context for part in parts], partial(shrink_kernels, factor=period)
    contexts = [each._replace(model=each.model.map_kernels(shrink), is_undersampled=True) for each in contexts]
    if isinstance(contexts[0].noise, str):
        noises = estimate_mosaic_noise(whole.values, whole.invalid, period)
        # The planes of a longer period hold too little to be measured themselves.
        contexts = [
            each._replace(most_noise=noise)
            if period == 2
            else each._replace(noise=noise, sigma=typical_sigma(noise) / each.nominal)
            for each, noise in zip(contexts, noises, strict=True)
        ]
    parts = [part._replace(context=context) for part, context in zip(parts, contexts, strict=True)]
    for part in parts:
        part.picture.findings.notes.append(f"it is a colour mosaic, whose {period**2} planes are restored apart")
    for down, across in product(range(period), repeat=2):
        region = slice(None), slice(down, None, period), slice(across, None, period)
        label = f"plane ({down}, {across})"
        planes = [_select_channel(part, None, 1)._replace(region=region, label=label) for part in parts]
        _add_jobs(whole.select_plane(*region[1:]), planes, settings)


def _prepare_alike(
    pixels: Tensor, masks: Tensor | None, pairs: Sequence[tuple[Request, PreparedPicture]], settings: Settings
) -> None:
    whole, (channels, *size) = Screening.of(pixels, masks), pixels.shape[1:]
    nominals = [settings.data_range or request.nominal for request, _ in pairs]
    guesses = [0.0] * len(pairs) if all(nominals) else whole.nominal_ranges()
    parts = [_whole_part(whole, *pair, nominals[row] or guesses[row], settings) for row, pair in enumerate(pairs)]
    may_be_mosaic = (
        channels == 1
        and not _is_searched(pairs[0][0], settings)
        and isinstance(parts[0].context.model, Identity | Blur | VaryingBlur)
    )
    periods = (
        to_host(find_mosaic_periods(whole.values, whole.invalid))[0].tolist() if may_be_mosaic else [1] * len(parts)
    )
    layouts = zip(_are_one_job(whole, parts[0].context), map(int, periods), strict=True)
    for (is_one_job, period), rows in group_indices(layouts).items():
        if period > 1:
            _add_mosaic_jobs(whole.part(rows), [parts[row] for row in rows], period, settings)
        elif is_one_job:
            _add_jobs(whole.part(rows), [_select_channel(parts[row], None, channels) for row in rows], settings)
        else:
            planes = select_rows(pixels, rows).view(-1, 1, *size)
            marks = (
                None if masks is None else select_rows(masks, rows).expand(-1, channels, -1, -1).reshape(planes.shape)
            )
            by_plane = [_select_channel(parts[row], channel, 1) for row in rows for channel in range(channels)]
            step = max(_CPU_VALUES_AT_ONCE // whole.area, 1) if planes.is_cpu else len(planes)
            for some in (slice(start, start + step) for start in range(0, len(planes), step)):
                _add_jobs(Screening.of(planes[some], None if marks is None else marks[some]), by_plane[some], settings)


def _is_searched(request: Request, settings: Settings) -> bool:
    return isinstance(request.model, str) or settings.refine_kernel


@torch.no_grad()
def prepare(requests: Sequence[Request], settings: Settings) -> list[PreparedPicture]:
    """Pictures of one shape and type are measured together, on their device. Kernels are searched for one by one."""
    for request in requests:
        _check(request)
    pairs = [(request, PreparedPicture(request.pixels, [], Findings())) for request in requests]
    forms = [
        (s.pixels.shape, s.pixels.dtype, None if s.mask is None else len(s.mask), _is_searched(s, settings) * index)
        for index, s in enumerate(requests)
    ]
    for alike in group_indices(forms).values():
        pixels, marks = (
            stack_any_dtype([_to_planar(requests[n].pixels) for n in alike]).contiguous(),
            [requests[n].mask for n in alike],
        )
        masks = None if marks[0] is None else stack_any_dtype([mask for mask in marks if mask is not None]).contiguous()
        for is_grey, rows in group_indices(_are_grey(pixels, requests[alike[0]].given_kernel, masks)).items():
            some = select_rows(pixels[:, :1] if is_grey else pixels, rows).contiguous()
            _prepare_alike(
                some, None if masks is None else select_rows(masks, rows), [pairs[alike[n]] for n in rows], settings
            )
    return [picture for _, picture in pairs]

"""From pictures, to the jobs that restore them: one for a photograph, and otherwise one for each channel."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .._backends.shortcuts import shortcut
from .._checks import check_broadcast
from .._estimation.noise_algebra import as_luma_chroma, by_channel, selected, white
from .._estimation.noise_model import NoiseModel
from .._estimation.photographs import are_photographs
from .._model.tone import ToneCurve
from .._tensors.dtypes import comparable, is_integer, stacked
from .._tensors.host import chosen, counted, fetched
from .._tensors.modes import can_read
from .finding import Verdict, find_blur
from .grouping import grouped
from .jobs import Findings, Prepared
from .linear_light import in_linear_light
from .measuring import Case
from .planning import plan
from .screening import Screening
from .settings import Noise, Settings

# A photograph loses a whole pixel where one channel has a gap. It is taken apart rather than lose this share so.
_MOST_WASTED = 0.01
_ROUNDING_ERROR = 12**-0.5
# The many bands of a large picture are measured in turn, to spare memory.
_CPU_VALUES_AT_ONCE = 2**21


class Subject(NamedTuple):
    """One picture, and what is known of it. Those of one call have kernels of one shape and one kind of noise."""

    pixels: Tensor
    """(C, H, W), of any type."""
    mask: Tensor | None = None
    """(C or 1, H, W): true where a value is not to be believed."""
    kernel: Tensor | Literal["auto"] | None = None
    """Normalised, and on the host."""
    sigma: float | None = None
    noise: Noise = "auto"
    nominal: float | None = None
    """The range that its file or stack implies."""

    @property
    def given_kernel(self) -> Tensor | None:
        return None if isinstance(self.kernel, str) else self.kernel


class _Part(NamedTuple):
    """The channels of a picture that make one job."""

    picture: Prepared
    channels: slice
    case: Case
    curve: ToneCurve | None
    label: str = ""


def _check(subject: Subject) -> None:
    channels, *size = subject.pixels.shape
    if subject.given_kernel is not None:
        check_broadcast("kernel", subject.given_kernel, (1, channels))
    if isinstance(subject.noise, NoiseModel):
        check_broadcast("noise", subject.noise.levels, (1, channels))
    if subject.mask is not None and list(subject.mask.shape[1:]) != size:
        raise ValueError(
            f"mask must have the picture's height and width {tuple(size)}; got {tuple(subject.mask.shape[1:])}"
        )


def _planar(pixels: Tensor) -> Tensor:
    is_rgb = pixels.dtype == torch.uint8 and len(pixels) == 3 and pixels.permute(1, 2, 0).is_contiguous()
    planes = shortcut("planar", pixels) if is_rgb else None
    return pixels if planes is None else planes


def _are_grey(pixels: Tensor, kernel: Tensor | None, masks: Tensor | None) -> list[bool]:
    """Whether three channels are one grey picture that was stored as colour."""

    def are_alike(part: Tensor) -> Tensor:
        first, others = comparable(part).split([1, 2], 1)
        differs = first != others
        return counted(differs & ~(first.isnan() & others.isnan()) if first.is_floating_point() else differs) == 0

    may_be = pixels.shape[1] == 3 and all(each is None or each.shape[1] == 1 for each in (kernel, masks))
    # One row settles it for most pictures.
    if not may_be or (can_read(pixels) and not are_alike(pixels[:, :, pixels.shape[2] // 2]).any()):
        return [False] * len(pixels)
    return fetched(are_alike(pixels))[0].bool().tolist()


def _are_one_job(whole: Screening, case: Case) -> list[bool]:
    """Whether there is one channel, or those of a photograph with one blur and nearly the same gaps."""
    count, channels = whole.values.shape[:2]
    if channels != 3 or (case.kernel is not None and case.kernel.shape[1] > 1):
        return [channels == 1] * count
    if isinstance(case.noise, NoiseModel) and case.noise.levels.shape[1] == 3:
        are_one = whole.values.new_full((count,), case.noise.luma_chroma, dtype=torch.bool)
    else:
        are_one = are_photographs(whole.values, whole.untrusted)
    if whole.kept is not None and whole.kept.shape[1] > 1:
        are_one &= counted(whole.kept.amax(1)) <= counted(whole.kept) / channels + _MOST_WASTED * whole.area
    return fetched(are_one)[0].bool().tolist()


def _whole_part(whole: Screening, subject: Subject, picture: Prepared, nominal: float, settings: Settings) -> _Part:
    noise, blur = subject.noise, Verdict(subject.given_kernel)
    if subject.sigma is not None:
        is_rounded = is_integer(whole.pixels.dtype)
        noise = white(max(subject.sigma * nominal, _ROUNDING_ERROR * is_rounded))  # None has less than its rounding.
    if _is_searched(subject, settings):
        blur = find_blur(whole, nominal, picture.findings, start=blur.kernel, device=settings.device)
    gamma = settings.gamma or ("srgb" if blur.is_in_linear_light else 1)
    curve = None if blur.kernel is None or gamma == 1 else ToneCurve(gamma, nominal)
    if curve is not None:
        picture.findings.notes.append(f"blur undone in linear light, with gamma {gamma}")
    case = Case(Findings(), nominal, blur.kernel, noise, subject.sigma, blur.error, blur.may_ripple)
    return _Part(picture, slice(None), case, curve)


def _narrowed(part: _Part, channel: int | None, planes: int) -> _Part:
    """With the kernel and the noise of one channel, or with None of all its `planes` together."""
    one, kernel, noise = slice(channel or 0, (channel or 0) + 1), part.case.kernel, part.case.noise
    if isinstance(noise, NoiseModel) and planes == 3:
        noise = as_luma_chroma(noise)
    elif isinstance(noise, NoiseModel):
        noise = selected(by_channel(noise), slice(None), one)
    kernel = kernel if kernel is None or kernel.shape[1] == 1 else kernel[:, one]
    part = part._replace(case=part.case._replace(findings=Findings(), kernel=kernel, noise=noise))
    return part if channel is None else part._replace(channels=one, label=f"channel {channel}: ")


def _add_jobs(screening: Screening, parts: Sequence[_Part], settings: Settings) -> None:
    rows = [row for row in range(len(parts)) if screening.trusted_pixels(row)]
    jobs = (
        dict(zip(rows, plan(screening.part(rows), [parts[n].case for n in rows], settings), strict=True))
        if rows
        else {}
    )
    for row, (picture, channels, case, curve, label) in enumerate(parts):
        if row in jobs:
            picture.jobs.append((channels, jobs[row] if curve is None else in_linear_light(jobs[row], curve)))
        else:
            case.findings.doubts.append("it has no pixel that can be believed, and is left as it was")
        picture.findings.notes.extend(label + note for note in case.findings.notes)
        picture.findings.doubts.extend(label + doubt for doubt in case.findings.doubts)


def _prepare_alike(
    pixels: Tensor, masks: Tensor | None, pairs: Sequence[tuple[Subject, Prepared]], settings: Settings
) -> None:
    whole, (channels, *size) = Screening.of(pixels, masks), pixels.shape[1:]
    nominals = [settings.data_range or subject.nominal for subject, _ in pairs]
    guesses = [0.0] * len(pairs) if all(nominals) else whole.nominal_ranges()
    parts = [_whole_part(whole, *pair, nominals[row] or guesses[row], settings) for row, pair in enumerate(pairs)]
    for is_one_job, rows in grouped(_are_one_job(whole, parts[0].case)).items():
        if is_one_job:
            _add_jobs(whole.part(rows), [_narrowed(parts[row], None, channels) for row in rows], settings)
        else:
            planes = chosen(pixels, rows).view(-1, 1, *size)
            marks = None if masks is None else chosen(masks, rows).expand(-1, channels, -1, -1).reshape(planes.shape)
            by_plane = [_narrowed(parts[row], channel, 1) for row in rows for channel in range(channels)]
            step = max(_CPU_VALUES_AT_ONCE // whole.area, 1) if planes.is_cpu else len(planes)
            for some in (slice(start, start + step) for start in range(0, len(planes), step)):
                _add_jobs(Screening.of(planes[some], None if marks is None else marks[some]), by_plane[some], settings)


def _is_searched(subject: Subject, settings: Settings) -> bool:
    return isinstance(subject.kernel, str) or settings.refine_kernel


@torch.no_grad()
def prepare(subjects: Sequence[Subject], settings: Settings) -> list[Prepared]:
    """Pictures of one shape and type are measured together, on their device. Kernels are searched for one by one."""
    for subject in subjects:
        _check(subject)
    pairs = [(subject, Prepared(subject.pixels, [], Findings())) for subject in subjects]
    forms = [
        (s.pixels.shape, s.pixels.dtype, None if s.mask is None else len(s.mask), _is_searched(s, settings) * index)
        for index, s in enumerate(subjects)
    ]
    for alike in grouped(forms).values():
        pixels, marks = (
            stacked([_planar(subjects[n].pixels) for n in alike]).contiguous(),
            [subjects[n].mask for n in alike],
        )
        masks = None if marks[0] is None else stacked([mask for mask in marks if mask is not None]).contiguous()
        for is_grey, rows in grouped(_are_grey(pixels, subjects[alike[0]].given_kernel, masks)).items():
            some = chosen(pixels[:, :1] if is_grey else pixels, rows).contiguous()
            _prepare_alike(
                some, None if masks is None else chosen(masks, rows), [pairs[alike[n]] for n in rows], settings
            )
    return [picture for _, picture in pairs]

"""From the working scale back to each picture's own type and values."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._backends.shortcuts import try_shortcut
from ..._estimation.noise.stabilising import Stabiliser
from ..._physics.tone import ToneCurve
from ..._tensors.dtypes import as_bits, is_integer, precise_dtype
from ..._tensors.host import to_device
from ..._warnings import RestorationWarning
from ..jobs import Job, PreparedPicture
from .solving import Solved

# On the CPU, strips of this many values stay in the cache through all the steps.
_STRIP_VALUES = 2**17
# A result whose range is between these many integers is neither flat nor finely stored.
_LEAST_STEPS = (0.5, 8)
# If the input spans more integers than this, its noise leaves a greater error than rounding does.
_FEW_VALUES = 32
# Warn when the result does not explain the input at more than this share of the pixels.
_MUCH_UNEXPLAINED = 0.05
_ADVICE = "give it as floats, or use --float"


class FinishedJob(NamedTuple):
    pixels: Tensor
    summary: Tensor
    """(4,): the least and the greatest working value, and `Solved.checks`."""
    error: Tensor | None
    """(1, H, W), in the picture's units."""


def _to_stored_values(
    working: Tensor, parameters: Tensor, dtype: torch.dtype, curve: ToneCurve | Stabiliser | None
) -> tuple[Tensor, Tensor]:
    if dtype == torch.uint8 and curve is None and (quick := try_shortcut("round_to_bytes", working, parameters)):
        return quick
    result, extremes = torch.empty_like(working, dtype=dtype), []
    offset, unit, lowest, highest = parameters.T[..., None, None, None]
    step = max(_STRIP_VALUES // working[:, :, 0].numel(), 1) if working.is_cpu else working.shape[2]
    for strip, target in zip(working.split(step, 2), result.split(step, 2), strict=True):
        extremes += [strip.amin((1, 2, 3)), strip.amax((1, 2, 3))]
        values = strip.to(parameters.dtype).mul_(unit).add_(offset)
        values = (values if curve is None else curve.stored(values)).clamp_(lowest, highest)
        target.copy_(values if dtype.is_floating_point else values.round_())
    return result, torch.stack(torch.stack(extremes, 1).aminmax(dim=1), 1)


def _to_stored_error(job: Job, planes: Tensor) -> Tensor:
    error = planes[-1:] * job.scale.unit
    if job.curve is None:
        return error
    values = planes[:-1].mean(0, keepdim=True) * job.scale.unit + job.scale.offset
    return (job.curve.stored(values + error) - job.curve.stored(values - error)) / 2


def finish_jobs(jobs: Sequence[Job], solved: Solved) -> list[FinishedJob]:
    """For jobs of one kind. It overwrites `solved`."""
    dtype, channels, planes = jobs[0].pixels.dtype, len(jobs[0].pixels), solved.planes
    errors = [
        _to_stored_error(*pair) if planes.shape[1] > channels else None for pair in zip(jobs, planes, strict=True)
    ]
    parameters = to_device([[*job.scale, *job.limits] for job in jobs], planes.device, precise_dtype(dtype))
    result, extremes = _to_stored_values(planes[:, :channels].contiguous(), parameters, dtype, jobs[0].curve)
    for job, picture in zip(jobs, as_bits(result), strict=True):
        if job.kept is not None:
            torch.where(job.kept, as_bits(job.pixels), picture, out=picture)
    return list(map(FinishedJob, result, torch.cat([extremes, solved.checks], 1), errors))


def warnings_about_result(job: Job, summary: Tensor) -> list[RestorationWarning]:
    """Those that only the result shows. `summary` is on the host."""
    # The extremes of the result, and then those of the input's usual range.
    messages, values = {}, summary.new_tensor([*summary[:2], 0, 1]).double() * job.scale.unit + job.scale.offset
    _, greatest, unexplained, has_failed = summary.tolist()
    if has_failed:
        messages["not-finite"] = (
            "the solver overflowed, so some or all of it is left as it was; mask any extreme values"
        )
    is_unexplained = unexplained > _MUCH_UNEXPLAINED * job.pixels[0].numel()
    if is_unexplained and job.model.kernel is None:
        messages["removed-too-much"] = "more was removed than its noise explains, so some of that was put back"
    elif is_unexplained:
        messages["poor-fit"] = "the kernel and the noise do not explain all of it, so it was sharpened less"
    if job.has_points and greatest >= 0.999 * job.ceiling:
        messages["peaks-clipped"] = (
            f"its sharpened peaks do not fit below {job.limits[1]:g}, so they are left wider; {_ADVICE}"
        )
    lowest, highest, dark, bright = (values if job.curve is None else job.curve.stored(values)).tolist()
    is_coarse = _LEAST_STEPS[0] < highest - lowest < _LEAST_STEPS[1] and bright - dark < _FEW_VALUES
    if is_integer(job.pixels.dtype) and is_coarse:
        messages["few-values"] = (
            f"its values are so few that rounding them to integers loses much of the result; {_ADVICE}"
        )
    return [RestorationWarning(message, code) for code, message in messages.items()]


def assemble_picture(picture: PreparedPicture, results: Sequence[Tensor]) -> Tensor:
    """From the results of its jobs. A channel that has none stays as it was."""
    if len(results) == 1 and results[0].shape == picture.pixels.shape:
        return results[0]
    whole = picture.pixels.clone()
    for (region, _), result in zip(picture.jobs, results, strict=True):
        as_bits(whole)[region] = as_bits(result)
    return whole


def assemble_error(picture: PreparedPicture, errors: Sequence[Tensor | None]) -> Tensor:
    """(C, H, W), and zero in a channel that has no job."""
    whole = torch.zeros_like(picture.pixels, dtype=torch.float32)
    for (region, _), error in zip(picture.jobs, errors, strict=True):
        whole[region] = 0 if error is None else error
    return whole

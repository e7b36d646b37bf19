"""From the working scale back to each picture's own type and values."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._backends.shortcuts import try_shortcut
from ..._physics.tone import ToneCurve
from ..._tensors.dtypes import as_bits, is_integer, precise_dtype
from ..._tensors.host import to_device
from ..jobs import Job, PreparedPicture

# On the CPU, strips of this many values stay in the cache through all the steps.
_STRIP_VALUES = 2**17
# A result whose range is between these many integers is neither flat nor finely stored.
_LEAST_STEPS = (0.5, 8)


def _to_stored_values(
    working: Tensor, parameters: Tensor, dtype: torch.dtype, curve: ToneCurve | None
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


def finish_jobs(jobs: Sequence[Job], working: Tensor) -> tuple[Tensor, Tensor]:
    """The results of jobs of one kind, and (B, 2) extremes for `warnings_about_result`. It overwrites `working`."""
    dtype = jobs[0].pixels.dtype
    parameters = to_device([[*job.scale, *job.limits] for job in jobs], working.device, precise_dtype(dtype))
    result, extremes = _to_stored_values(working, parameters, dtype, jobs[0].curve)
    for job, picture in zip(jobs, as_bits(result), strict=True):
        if job.kept is not None:
            torch.where(job.kept, as_bits(job.pixels), picture, out=picture)
    return result, extremes


def warnings_about_result(job: Job, extremes: Tensor) -> list[str]:
    """Those that only the result shows. Its least and greatest working values are on the host."""
    warnings, values = [], extremes.double() * job.scale.unit + job.scale.offset
    if job.has_sky and extremes[1] >= 0.999 * job.ceiling:
        warnings.append(f"its sharpened peaks do not fit below {job.limits[1]:g}, so they are left wider")
    lowest, highest = (values if job.curve is None else job.curve.stored(values)).tolist()
    if is_integer(job.pixels.dtype) and _LEAST_STEPS[0] < highest - lowest < _LEAST_STEPS[1]:
        warnings.append("its values are so few that rounding them to integers loses much of the result")
    return [f"{warning}; give it as floats" for warning in warnings]


def assemble_picture(picture: PreparedPicture, results: Sequence[Tensor]) -> Tensor:
    """From the results of its jobs. A channel that has none stays as it was."""
    if len(results) == 1 and results[0].shape == picture.pixels.shape:
        return results[0]
    whole = picture.pixels.clone()
    for (channels, _), result in zip(picture.jobs, results, strict=True):
        whole[channels] = result
    return whole

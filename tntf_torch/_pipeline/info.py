"""What `restore(..., return_info=True)` says of each picture."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .._estimation.noise.algebra import concatenate_noise_models, map_noise, rescale_noise
from .._estimation.noise.model import NoiseModel
from .._physics.kernels.field import KernelField
from .._physics.models import ForwardModel, VaryingBlur
from .._warnings import RestorationWarning
from .jobs import Job
from .restorer import RestoredPicture

# A model of curved values is carried back at this many levels.
_LEVELS = 9


@dataclass(frozen=True)
class RestorationInfo:
    """The two maps are (H, W): tensors beside a tensor's picture, and otherwise NumPy arrays.

    Attributes:
        noise: what the picture was solved with, allowances included, in its own units. For a mosaic it has a plane
            for each place in the pattern. None if no pixel was valid.
        kernel: (h, w), (C, h, w) or a `KernelField`, as it was repaired or found. None is no blur.
        invalid: true where a pixel was left out, in any channel.
        method: "learned", "fast", "tntf" or "paper". If the channels differ, their methods are joined by "+".
        warnings: each with its `code`.
        error: the root-mean-square error that is expected at each place, over the channels, in the picture's units.
        notes: what was found and done, in words.
    """

    noise: NoiseModel | None
    kernel: Tensor | KernelField | None = field(repr=False)
    invalid: Any = field(repr=False)
    method: str
    warnings: list[RestorationWarning]
    error: Any = field(repr=False)
    notes: list[str]


def _to_stored_noise(job: Job) -> NoiseModel:
    offset, unit = job.scale
    noise = rescale_noise(job.noise, -offset / unit, 1 / unit)
    levels = torch.linspace(offset, offset + unit, _LEVELS, dtype=torch.float64)
    return noise if job.curve is None else map_noise(noise, levels, job.curve.stored)


def _gather_kernel(model: ForwardModel | str) -> Tensor | KernelField | None:
    if isinstance(model, VaryingBlur):
        return KernelField(model.field.float())
    kernel = None if isinstance(model, str) else model.kernel
    return None if kernel is None or kernel.numel() == 1 else kernel[0].squeeze(0).float()


def describe_result(
    result: RestoredPicture,
    model: ForwardModel | str,
    warnings: Sequence[RestorationWarning],
    convert: Callable[[Tensor], Any],
) -> RestorationInfo:
    """`model` and `warnings` are the call's. `convert` gives a map the caller's kind of array."""
    assert result.error is not None
    jobs, invalid = [job for _, job in result.jobs], torch.ones_like(result.error, dtype=torch.bool)
    for region, job in result.jobs:
        invalid[region] = False if job.invalid is None else job.invalid.to(invalid.device)
    return RestorationInfo(
        noise=concatenate_noise_models([_to_stored_noise(job) for job in jobs], 1) if jobs else None,
        kernel=_gather_kernel(result.findings.model or model),
        invalid=convert(invalid.any(0)),
        method="+".join(dict.fromkeys(job.method for job in jobs)),
        warnings=[*warnings, *result.findings.warnings],
        error=convert(reduce(torch.hypot, result.error / len(result.error) ** 0.5)),
        notes=result.findings.notes,
    )

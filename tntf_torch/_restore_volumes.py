"""`restore` with `dims=3`."""

import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._containers import as_tensor, wrap_like
from ._estimation.noise.model import NoiseModel
from ._estimation.pixels.scale import nominal_range
from ._files.volumes.kernels import VolumeKernel, load_volume_kernel, prepare_kernel
from ._physics.kernels.field import KernelField
from ._physics.kernels.optics import Microscope, Spacing, check_spacing
from ._pipeline.info import RestorationInfo
from ._pipeline.volumes.jobs import Volume, VolumeJob
from ._pipeline.volumes.restorer import VolumeRestorer
from ._pipeline.volumes.tiles import Box
from ._tensors.dtypes import as_bits, precise_dtype


def refuse_for_volumes(**options: object) -> None:
    if given := [name for name, value in options.items() if value]:
        raise ValueError(f"{' and '.join(given)} cannot be used with volumes")


def _read_box(values: Tensor, invalid: Tensor | None, box: Box) -> Tensor:
    part = values[box].to(precise_dtype(values.dtype))
    return part if invalid is None else part.masked_fill(invalid[box], torch.nan)


def _as_voxels(image: Any) -> Tensor:
    if not isinstance(image, Tensor | np.ndarray):
        raise TypeError(f"a volume must be a tensor or a NumPy array; got {type(image).__name__}")
    if image.is_complex() if isinstance(image, Tensor) else image.dtype.kind not in "iuf":
        raise TypeError(f"image must hold real numbers; got {image.dtype}")
    if image.ndim < 3 or 0 in image.shape[-3:]:
        raise ValueError(f"with dims=3, image must end in the axes z, y and x; got shape {tuple(image.shape)}")
    return image.detach() if isinstance(image, Tensor) else as_tensor(np.asarray(image))


def _read_mask(image: Any, mask: Any, like: Tensor) -> Tensor | None:
    """The caller's, and a masked array's own."""
    invalid = None
    for given in (each for each in (mask, np.ma.getmask(image)) if each is not None and each is not np.ma.nomask):
        marks = given.detach() if isinstance(given, Tensor) else as_tensor(np.asarray(given))
        if marks.is_floating_point():
            raise TypeError(f"mask must hold booleans, true where a voxel is invalid; got {given.dtype}")
        try:
            marks = marks.bool().to(like.device).expand(like.shape)
        except RuntimeError as error:
            raise ValueError(f"mask must broadcast to shape {tuple(like.shape)}; got {tuple(marks.shape)}") from error
        invalid = marks if invalid is None else invalid | marks
    return invalid


def _list_kernels(kernel: Any, leading: tuple[int, ...], spacing: Spacing | None) -> list[VolumeKernel | None]:
    """One for each volume. The last of the leading axes has the channels."""
    indices, channels = list(np.ndindex(leading)), leading[-1] if leading else 1
    if kernel is None:
        return [None] * len(indices)
    if isinstance(kernel, KernelField):
        raise ValueError("a KernelField is for pictures, so dims must be 2")
    if isinstance(kernel, str | os.PathLike):
        return [
            load_volume_kernel(kernel, spacing, Microscope(), (n % channels, channels)) for n in range(len(indices))
        ]
    stacks = kernel if isinstance(kernel, Tensor) else np.asarray(kernel)
    try:
        numbers = np.broadcast_to(np.arange(np.prod(stacks.shape[:-3], dtype=int)).reshape(stacks.shape[:-3]), leading)
    except ValueError as error:
        raise ValueError(
            f"kernel must have leading sizes {leading}, or 1 in their place; got {tuple(stacks.shape)}"
        ) from error
    prepared = [prepare_kernel(stacks[index]) for index in np.ndindex(stacks.shape[:-3])]
    return [prepared[numbers[index]] for index in indices]


def convert_sigma(sigma: float, sample: Tensor, data_range: float | None) -> NoiseModel:
    """From a fraction of the range, which an (H, W) sample of the volume shows."""
    if not 0 <= sigma <= 1:
        raise ValueError(f"sigma must be a fraction of the data range, such as 0.02 or 5 / 255; got {sigma:g}")
    values = (sample.float() if sample.is_floating_point() else sample).cpu().numpy()
    return NoiseModel([0], [(sigma * (data_range or nominal_range(values[None]))) ** 2])


def _fill_tiles(restorer: VolumeRestorer, job: VolumeJob, target: Tensor, advance: Callable[[int], object]) -> Tensor:
    """`target` starts as a copy of the volume. Gives the voxels that were left as they are."""
    invalid = torch.empty_like(target, dtype=torch.bool)
    for tile in job.list_tiles():
        result, invalid[tile.kept] = (each.to(target.device) for each in restorer.restore_tile(job, tile))
        bits = as_bits(target)[tile.kept]
        torch.where(invalid[tile.kept], bits, as_bits(result.to(target.dtype)), out=bits)
        advance(result.numel())
    return invalid


def restore_volumes(
    restorer: VolumeRestorer,
    image: Any,
    kernel: Any,
    advance: Callable[[int], object],
    *,
    sigma: Any,
    noise: Any,
    mask: Any,
    spacing: Any,
    data_range: float | None,
) -> tuple[Any, list[RestorationInfo]]:
    voxels = _as_voxels(image)
    invalid, leading, restored, infos = _read_mask(image, mask, voxels), voxels.shape[:-3], voxels.clone(), []
    for index, own in zip(np.ndindex(leading), _list_kernels(kernel, leading, check_spacing(spacing)), strict=True):
        values, model = voxels[index], noise if isinstance(noise, NoiseModel) else None
        if sigma is not None:
            model = convert_sigma(float(sigma), values[len(values) // 2], data_range)
        read = partial(_read_box, values, None if invalid is None else invalid[index])
        volume = Volume(read, values.shape, values.dtype, own and own.taps)
        job = restorer.measure(volume, model, own and own.to_findings())
        left_out = _fill_tiles(restorer, job, restored[index], advance)
        findings = job.conclude()
        for warning in findings.warnings:
            warnings.warn(warning.about(f"volume {index}" if leading else "the volume"), stacklevel=3)
        infos.append(
            RestorationInfo(
                noise=job.noise,
                kernel=own and own.taps,
                invalid=left_out if isinstance(image, Tensor) else left_out.numpy(),
                method="tntf" if restorer.method == "tntf" else "learned",
                warnings=findings.warnings,
                error=None,
                notes=findings.notes,
            )
        )
    if isinstance(image, Tensor):
        return restored, infos
    return wrap_like(image, restored.numpy().astype(image.dtype, copy=False)), infos

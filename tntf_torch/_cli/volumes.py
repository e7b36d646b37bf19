"""`tntf restore --dims 3`."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._containers import as_tensor
from .._files.batch.processing import Finish, Loaded, Work
from .._files.volumes.kernels import VolumeKernel, load_volume_kernel
from .._files.volumes.stacks import Stack, list_stacks
from .._files.volumes.zarr_stores import ZarrImage, ZarrOutput, is_zarr
from .._physics.kernels.optics import Microscope, Spacing, check_spacing
from .._pipeline.jobs import Findings
from .._pipeline.volumes.jobs import Volume, VolumeJob
from .._pipeline.volumes.restorer import VolumeRestorer
from .._pipeline.volumes.tiles import Box
from .._ranks import Ranks, join_process_group
from .._report.page import Entry
from .._restore_volumes import convert_sigma, refuse_for_volumes
from .._tensors.dtypes import precise_dtype
from .console import exit_on_bad_input, exit_on_interrupt, progress_bar, say
from .folders import Run, share_files
from .reporting import describe_volume
from .restoring import InputOptions, print_findings


class _Command(NamedTuple):
    run: Run
    restorer: VolumeRestorer
    sigma: float | None
    spacing: Spacing | None
    verbose: bool

    def load_kernel(self, spacing: Spacing | None, optics: Microscope, channel: tuple[int, int]) -> VolumeKernel | None:
        kernels, (index, count) = self.run.kernels, channel
        if len(kernels) not in (0, 1, count):
            raise ValueError(f"there are kernels for {len(kernels)} channels, and it has {count}")
        own = channel if len(kernels) == 1 else (0, 1)
        return (
            load_volume_kernel(kernels[index % len(kernels)], self.spacing or spacing, optics, own) if kernels else None
        )

    def measure(self, volume: Volume, middle_plane: np.ndarray, kernel: VolumeKernel | None) -> VolumeJob:
        noise = None if self.sigma is None else convert_sigma(self.sigma, as_tensor(middle_plane), self.run.data_range)
        return self.restorer.measure(volume, noise, kernel and kernel.to_findings())


def _to_floats(values: np.ndarray) -> Tensor:
    return (tensor := as_tensor(values)).to(precise_dtype(tensor.dtype))


def _read_planes(planes: Sequence[np.ndarray], masks: Sequence[np.ndarray | None], box: Box) -> Tensor:
    values = _to_floats(np.stack([plane[box[1:]] for plane in planes[box[0]]]))
    for own, mask in zip(values, masks[box[0]], strict=True):
        if mask is not None:
            own[as_tensor(mask[box[1:]])] = torch.nan
    return values


def _restore_stack(command: _Command, stack: Stack, result: np.ndarray, advance: Callable[[float], None]) -> VolumeJob:
    planes, kernel = stack.planes(), command.load_kernel(stack.spacing, stack.optics, stack.channel)
    read, dtype = partial(_read_planes, planes, stack.masks()), as_tensor(planes[0][:1]).dtype
    white = stack.pages[0].nominal if not dtype.is_floating_point else None
    job = command.measure(
        Volume(read, result.shape, dtype, kernel and kernel.taps, white), planes[len(planes) // 2], kernel
    )
    for tile in job.list_tiles():
        values, is_invalid = (each.cpu().numpy() for each in command.restorer.restore_tile(job, tile))
        result[tile.kept] = np.where(
            is_invalid, np.stack([plane[tile.kept[1:]] for plane in planes[tile.kept[0]]]), values
        )
        advance(values.size / result.size)
    return job


def _restore_file(command: _Command, loaded: Loaded, advance: Callable[[float], None]) -> Finish:
    stacks, results, jobs = list_stacks(loaded.task.source, loaded.picture), [], []
    for stack in stacks:
        planes, spool = stack.planes(), loaded.picture.spool
        results.append(
            (np.empty if spool is None else spool.allocate)((len(planes), *planes[0].shape), planes[0].dtype)
        )
        jobs.append(_restore_stack(command, stack, results[-1], lambda share: advance(share / len(stacks))))

    def finish() -> Entry | None:
        findings = [job.conclude() for job in jobs]
        for stack, own in zip(stacks, findings, strict=True):
            print_findings(", ".join(filter(None, (str(loaded.task.source), stack.label))), own, command.verbose)
        entry = None if command.run.report is None else describe_volume(stacks, results, findings)
        for stack, result in zip(stacks, results, strict=True):
            for plane, restored in zip(stack.planes(), result, strict=True):
                plane[...] = restored
        return entry

    return finish


def _start_zarr(
    command: _Command, image: ZarrImage, output: ZarrOutput, kernels: Sequence[VolumeKernel | None]
) -> None:
    run, restorer, shape = command.run, command.restorer, image.array.shape[-3:]
    widest = np.max([(1, 1, 1) if kernel is None else kernel.taps.shape for kernel in kernels], 0).tolist()
    tile_shape = restorer.choose_tile_shape(shape, tuple(widest))
    dtype = np.result_type(image.array.dtype, np.float32) if run.as_floats else image.array.dtype
    sums = [kernel and f"{float(kernel.taps.square().sum()):.4g}" for kernel in kernels]
    options = restorer.method, restorer.boundary, restorer.strength, command.sigma, run.data_range
    settings = repr((run.inputs[0].name, image.array.shape, tile_shape, dtype.name, sums, options))
    output.start(dtype, tile_shape, settings, overwrite=run.overwrite)


def _restore_zarr(command: _Command, ranks: Ranks) -> None:
    """The ranks share the tiles. Each measures every volume for itself, and all find the same."""
    run, source = command.run, command.run.inputs[0]
    if len(run.inputs) > 1 or run.report is not None:
        raise ValueError("an OME-Zarr image must be the only input, and has no --report")
    if any(a.resolve().is_relative_to(b.resolve()) for a, b in ((source, run.output), (run.output, source))):
        raise ValueError(f"{run.output} must lie apart from the input, which is never overwritten")
    if run.output.exists() and not is_zarr(run.output):
        raise ValueError(f"the output must be the name of a new OME-Zarr image; {run.output} exists, and is none")
    if ranks.gather(run.output.exists() and not run.overwrite)[0]:
        say(f"{run.output} exists already, and is as it was; --overwrite applies new settings to it.")
        return
    image = ZarrImage(source)
    output, volumes = ZarrOutput(run.output, image), list(image.list_volumes())
    kernels = [command.load_kernel(image.spacing, Microscope(), channel) for _, channel in volumes]
    if ranks.rank == 0:
        _start_zarr(command, image, output, kernels)
    ranks.gather(None)
    output.open()
    shape, dtype, number = image.array.shape[-3:], as_tensor(np.empty(1, output.array.dtype)).dtype, 0
    with (
        exit_on_interrupt(lambda: say("The run was interrupted; the same command goes on from here.")),
        progress_bar(ranks.rank == 0) as bar,
    ):
        task = bar.add_task("Restoring", total=math.prod(image.array.shape))
        for (index, _), kernel in zip(volumes, kernels, strict=True):
            volume = Volume(partial(_read_zarr, image.array, index), shape, dtype, kernel and kernel.taps)
            job = command.measure(volume, image.array[(*index, shape[0] // 2, slice(2048), slice(2048))], kernel)
            job.tile_shape = output.array.chunks[-3:]
            for tile in job.list_tiles():
                number += 1
                if number % ranks.size == ranks.rank and not output.has((*index, *(side.start for side in tile.kept))):
                    output.array[(*index, *tile.kept)] = command.restorer.restore_tile(job, tile)[0].cpu().numpy()
                bar.advance(task, math.prod(side.stop - side.start for side in tile.kept))
            for totals in [each for rank, each in enumerate(ranks.gather(job.totals)) if rank != ranks.rank]:
                job.add(totals)
            label = ", ".join([str(source), *(f"{name} {n}" for name, n in zip(image.names, index, strict=False))])
            print_findings(label, job.conclude() if ranks.rank == 0 else Findings(), command.verbose)
    if ranks.rank == 0:
        output.finish()
        for name in image.lost:
            say(f"warning: not kept: {name} ({source})", error=True)
        say(f"{len(volumes)} restored. Output: {run.output}")


def _read_zarr(array: Any, index: tuple[int, ...], box: Box) -> Tensor:
    return _to_floats(array[(*index, *box)])


def _parse_spacing(text: str | None) -> Spacing | None:
    try:
        return check_spacing(None if text is None else [float(size) for size in text.split(",")])
    except ValueError as error:
        raise ValueError(f"--spacing must be a voxel's size in micrometres, as Z,Y,X; got {text}") from error


def restore_volume_files(
    run: Run, given: InputOptions, device: str | None, options: dict[str, Any], verbose: bool, spacing: str | None
) -> None:
    with exit_on_bad_input(), join_process_group(device) as ranks:
        unused = {
            f"--{name.replace('_', '-')}": options[name]
            for name in ("refine_kernel", "kernel_size", "region", "gamma", "clip", "weights")
        }
        unused |= {
            "--mask": given.mask,
            "--channel-axis": given.channel_axis is not None,
            "--save-kernel": run.saved_kernels,
        }
        refuse_for_volumes(**unused, **{"--noise FILE": given.noise not in ("auto", "white")})
        restorer = VolumeRestorer(
            ranks.device, *(options[name] for name in ("method", "boundary", "strength", "tile", "backend"))
        )
        command = _Command(run, restorer, given.sigma, _parse_spacing(spacing), verbose)
        if any(map(is_zarr, run.inputs)):
            _restore_zarr(command, ranks)
            return

        def make_work(advance: Callable[[float], None], files: int) -> Work:
            return lambda group: [_restore_file(command, loaded, advance) for loaded in group]

        remarks = [f"Output: {run.output}", f"Kernel: {' and '.join(run.kernels) or 'none'}"]
        share_files(run._replace(are_volumes=True), ranks, "restored", make_work, remarks)

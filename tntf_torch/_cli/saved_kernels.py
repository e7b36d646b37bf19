"""`--save-kernel`."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from .._files.batch.processing import describe_error
from .._files.batch.tasks import Task, check_targets, check_writable, is_picture
from .._files.kernels.writing import SUFFIXES, kernel_path, write_kernel
from .._files.registry import suffix_of
from .._physics.models import ForwardModel, VaryingBlur
from .._pipeline.jobs import Findings


def check_destination(destination: Path, tasks: Sequence[Task], protected: Sequence[Path]) -> None:
    """Refuses, before any work, a place where the kernels would be lost or would replace something else."""
    is_file_name = not destination.is_dir() and (
        destination.exists() or is_picture(destination) or suffix_of(destination) in (*SUFFIXES, ".mat")
    )
    if is_file_name and destination.suffix.lower() not in SUFFIXES:
        raise ValueError(f"--save-kernel must be a folder, or end in {', '.join(SUFFIXES)}; got {destination}")
    if is_file_name and len(tasks) > 1:
        raise ValueError(f"--save-kernel must be a folder for several pictures; got the file name {destination}")
    kernels = [Task(task.source, kernel_path(destination, task.name), task.name) for task in tasks]
    check_targets([*tasks, *kernels], protected)
    check_writable(kernels)


def _list_files(path: Path, model: ForwardModel) -> dict[Path, Tensor]:
    """Only NPZ holds a field. Any other file gets the kernel at the centre, and the field goes beside it."""
    if not isinstance(model, VaryingBlur):
        return {path: torch.ones(1, 1) if model.kernel is None else model.kernel.mean((0, 1))}
    rows, columns = model.field.shape[:2]
    whole = path if path.suffix.lower() == ".npz" else path.with_suffix(".npz")
    return {path: model.field[rows // 2, columns // 2], whole: model.field}


def save_kernel(destination: Path, findings: Findings, overwrite: bool) -> None:
    """The picture is still written if its kernel cannot be."""
    assert findings.model is not None
    for path, kernel in _list_files(destination, findings.model).items():
        if path.exists() and not overwrite:
            message = f"its kernel was not saved, since {path} exists; --overwrite replaces that"
            findings.warn("kernel-not-saved", message)
            continue
        try:
            write_kernel(path, kernel.numpy())
        except OSError as error:
            findings.warn("kernel-not-saved", f"its kernel was not saved to {path}: {describe_error(error)}")

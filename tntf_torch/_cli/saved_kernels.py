"""`--save-kernel`."""

from collections.abc import Sequence
from pathlib import Path

from .._files.batch.processing import describe_error
from .._files.batch.tasks import Task, check_targets, check_writable, is_picture
from .._files.kernels.writing import SUFFIXES, kernel_path, write_kernel
from .._files.registry import suffix_of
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


def save_kernel(path: Path, findings: Findings, overwrite: bool) -> None:
    """The picture is still written if its kernel cannot be."""
    assert findings.kernel is not None
    if path.exists() and not overwrite:
        findings.warn("kernel-not-saved", f"its kernel was not saved, since {path} exists; --overwrite replaces that")
        return
    try:
        write_kernel(path, findings.kernel.numpy())
    except OSError as error:
        findings.warn("kernel-not-saved", f"its kernel was not saved to {path}: {describe_error(error)}")

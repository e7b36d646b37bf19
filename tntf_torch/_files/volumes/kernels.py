"""The kernel of a volume: from an array, from a file of a kernel or of beads, or from a microscope's optics."""

import math
import os
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._checks import as_kernel
from ..._estimation.kernel.repair import undo_fft_order
from ..._estimation.volumes.beads import extract_kernel
from ..._estimation.volumes.sampling import change_voxel_size, is_cut_off
from ..._physics.kernels.optics import MICROSCOPES, Microscope, Spacing, compute_microscope_kernel
from ..._pipeline.jobs import Findings
from ..._warnings import RestorationWarning
from ..picture import optional_library
from ..registry import read_picture
from .stacks import list_stacks

_MOST_VOXELS = 2**28
_FORM = "widefield:na=1.4,wavelength=520,index=1.515"


class VolumeKernel(NamedTuple):
    taps: Tensor
    """(d, h, w) in float32, with a sum of 1."""
    note: str | None = None
    warnings: Sequence[RestorationWarning] = ()

    def to_findings(self) -> Findings:
        findings = Findings([self.note] if self.note else [])
        findings.warnings += [warning.about("the kernel") for warning in self.warnings]
        return findings


def prepare_kernel(stack: Any, old: Spacing | None = None, new: Spacing | None = None) -> VolumeKernel:
    """From a (d, h, w) kernel or stack of beads. It is resampled if both spacings are known."""
    taps, warnings = as_kernel(stack, 3).detach().cpu().numpy(), list[RestorationWarning]()
    taps, note = extract_kernel(undo_fft_order(taps, warnings) if taps.max() > 0 else taps)
    if is_cut_off(taps):
        message = "it is still bright at its edge, so some of the blur may be left; measure it over a larger box"
        warnings.append(RestorationWarning(message, "kernel-cut-off"))
    taps = taps if old is None or new is None else change_voxel_size(taps, old, new)
    if not taps.sum() > 1e-6 * abs(taps).sum():
        raise ValueError("kernel must have a positive sum, since it is normalised to 1")
    return VolumeKernel(torch.from_numpy(taps / taps.sum()).float(), note, warnings)


def _parse_optics(text: str) -> Microscope:
    try:
        values = {name.strip(): float(value) for name, value in (each.split("=") for each in text.split(",") if each)}
    except ValueError:
        raise ValueError(f"expected the form {_FORM}") from None
    if unknown := values.keys() - set(Microscope._fields):
        raise ValueError(f"{unknown.pop()} is not one of {', '.join(Microscope._fields)}")
    if not all(0 < value < math.inf for value in values.values()):
        raise ValueError("its numbers must be positive")
    return Microscope(**values)


@lru_cache(8)
def _compute_from_optics(kind: str, optics: Microscope, spacing: Spacing | None) -> VolumeKernel:
    if spacing is None:
        raise ValueError("it needs the voxels' size; give spacing as z, y, x in micrometres")
    taps = compute_microscope_kernel(optional_library("psf", "psf", "a kernel from optics"), kind, optics, spacing)
    known = ", ".join(f"{name}={value:g}" for name, value in optics._asdict().items() if value)
    return VolumeKernel(torch.from_numpy(taps / taps.sum()).float(), f"kernel: {kind}, {known}")


@lru_cache(8)
def _read_from_file(path: Path, changed: int, channel: tuple[int, int], spacing: Spacing | None) -> VolumeKernel:
    """`changed` is the file's time, which keeps the cache true."""
    picture = read_picture(path, _MOST_VOXELS)
    stacks = list_stacks(path, picture)
    if len(stacks) not in (1, channel[1]):
        raise ValueError(f"it holds {len(stacks)} stacks, and the volume has {channel[1]} channels")
    stack = stacks[channel[0] % len(stacks)]
    return prepare_kernel(np.stack(stack.planes()), stack.spacing, spacing)


def load_volume_kernel(
    source: str | os.PathLike[str], spacing: Spacing | None, known: Microscope, channel: tuple[int, int]
) -> VolumeKernel:
    """`known` is what the volume's metadata says, and `channel` is which of how many it is."""
    text = os.fspath(source)
    kind, _, arguments = text.strip().lower().partition(":")
    try:
        if Path(text).is_file():
            return _read_from_file(Path(text).resolve(), Path(text).stat().st_mtime_ns, channel, spacing)
        if kind not in MICROSCOPES:
            raise ValueError(f"there is no such file, and it is not optics such as {_FORM}")
        return _compute_from_optics(kind, _parse_optics(arguments).complete_from(known), spacing)
    except (ValueError, OSError) as error:
        raise ValueError(f"kernel {text!r} cannot be used for a volume: {error}") from error

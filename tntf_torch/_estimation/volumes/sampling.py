"""How a volume's kernel lies on its voxels: its centre, its extent and its spacing."""

import numpy as np
from scipy import ndimage

from ..._physics.kernels.optics import Spacing
from ..kernel.repair import NEAR_PIXELS

MOST_REACH = 64
"""In voxels from the centre."""
# A kernel is cut off along an axis of this many taps or more if a face has this share of its peak.
_FEW_TAPS, _BRIGHT_FACE = 7, 0.25


def _shift_forwards(kernel: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """By cubic splines, into one more voxel. A matrix for each axis is many times as fast as one shift along all."""
    lowest = min(kernel.min(), 0)
    for axis in np.flatnonzero(shift).tolist():
        matrix = ndimage.shift(np.eye(kernel.shape[axis] + 1)[:-1], (0, shift[axis]), mode="grid-constant")
        kernel = (kernel.swapaxes(axis, 2) @ matrix).swapaxes(axis, 2)
    return np.ascontiguousarray(kernel.clip(lowest))


def centre_even_axes(kernel: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, str | None]:
    """An axis of even size has no middle voxel, and programs put the centre on either of the two, or between them.

    Any other offset may be meant, so it is only named.
    """
    shift, said = np.where(np.array(kernel.shape) % 2, 0, (np.round(-2 * offset) / 2).clip(0, 1)), []
    if shift.any():
        kernel = _shift_forwards(kernel, shift)
        said.append(f"it has an even size, and was moved by {_list_voxels(shift)} to its centre")
    if abs(offset + shift).max() > NEAR_PIXELS:
        said.append(f"its peak is {_list_voxels(offset + shift)} from its centre, which shifts the result")
    return kernel, "kernel: " + "; ".join(said) if said else None


def _list_voxels(lengths: np.ndarray) -> str:
    return ", ".join(f"{length:g}" for length in lengths.round(1) + 0) + " voxels"


def is_cut_off(kernel: np.ndarray) -> bool:
    """Whether it is still bright at a face. A box, or a few taps along an axis, is meant to be."""
    profiles = (np.moveaxis(kernel, axis, 0).max((1, 2)) for axis in range(3) if kernel.shape[axis] >= _FEW_TAPS)
    return any(np.ptp(each) > 0 and max(each[0], each[-1]) > _BRIGHT_FACE * each.max() for each in profiles)


def change_voxel_size(kernel: np.ndarray, old: Spacing, new: Spacing) -> np.ndarray:
    """Each new voxel gets the light that falls within it. The centre stays at size // 2."""
    from scipy.interpolate import PchipInterpolator  # Slow to import.

    for axis, (size, before, after) in enumerate(zip(kernel.shape, old, new, strict=True)):
        if abs(after / before - 1) > 0.01:
            edges = (np.arange(size + 1) - size // 2 - 0.5) * before
            reach = min(int(size // 2 * before / after), MOST_REACH)
            wanted = ((np.arange(-reach, reach + 2) - 0.5) * after).clip(edges[0], edges[-1])
            totals = np.insert(kernel.cumsum(axis), 0, 0, axis)
            kernel = np.diff(PchipInterpolator(edges, totals, axis)(wanted), axis=axis)
    return kernel

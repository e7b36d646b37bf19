"""What goes wrong with measured kernels: the order of an FFT, the camera's offset, and a bead far off centre."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

_SMALLEST_SIDE = 5
# Moving the corners to the middle shrinks the kernel's variance by this factor: to warn, and to repair.
_SUSPECT_SHRINKAGE, _SURE_SHRINKAGE = 3, 6
# The share of the light that a pedestal holds: for a warning, and to be taken away.
_SUSPECT_PEDESTAL, _SURE_PEDESTAL = 0.05, 0.1
# A pedestal is level over this share of the kernel, within its noise or within this share of itself.
_LEVEL_SHARE, _LEVEL_WITHIN = 0.5, 0.02
# The medians of two rings differ by chance by up to this many times the noise over the root of their length.
_CHANCE = 6
# A bead rises this many deviations above the pedestal, and ends where it falls below this many.
_PEAK_DEVIATIONS, _RIM_DEVIATIONS = 8, 2.5
# Shake has no true centre, so a kernel is off centre only beyond both this many pixels and this many of its radii.
_FAR_PIXELS, _FAR_RADII = 2.5, 1.5


def _moments(taps: np.ndarray) -> tuple[np.ndarray, float]:
    """The offset of the light's centre from the kernel's, and the light's variance about its centre."""
    light = np.where(taps >= 0.02 * taps.max(), taps, 0)
    places = np.indices(taps.shape) - np.array(taps.shape)[:, None, None] // 2
    centre = (places * light).sum((1, 2)) / light.sum()
    return centre, float(((places - centre[:, None, None]) ** 2 * light).sum() / light.sum())


def _undo_fft_order(taps: np.ndarray, warnings: list[str]) -> np.ndarray:
    shifted = np.fft.fftshift(taps)
    (offset, variance), before = _moments(shifted), _moments(taps)[1]
    # Two dots are a double exposure, and would come together by chance.
    if np.count_nonzero(taps >= 0.02 * taps.max()) <= 2 or before <= _SUSPECT_SHRINKAGE * variance:
        return taps
    if before > _SURE_SHRINKAGE * variance and np.hypot(*offset) <= max(variance**0.5, 1):
        warnings.append("it is in FFT order, with its centre at the corner, and was centred")
        return shifted
    warnings.append("it may be in FFT order, with its centre at the corner; if so, centre it with fftshift")
    return taps


def _ring(taps: np.ndarray, depth: int) -> np.ndarray:
    inner = taps[depth : len(taps) - depth, depth : taps.shape[1] - depth]
    return np.concatenate([inner[0, :-1], inner[:-1, -1], inner[-1, :0:-1], inner[:0:-1, 0]])


def _remove_background(taps: np.ndarray, warnings: list[str]) -> np.ndarray:
    rim, further_in = _ring(taps, 0), _ring(taps, max(min(taps.shape) // 8, 1))
    # From second differences, so that a slope does not count. Their median size is 1.65 deviations.
    level, noise = float(np.median(rim)), float(np.median(np.abs(np.diff(rim, 2)))) / 1.65
    within = max(_CHANCE * noise / np.sqrt(len(rim)), _LEVEL_WITHIN * abs(level))
    is_near = np.abs(taps - level) <= max(3 * noise, within)
    is_level = is_near.mean() >= _LEVEL_SHARE and abs(np.median(further_in) - level) <= within
    share = abs(level) * taps.size / abs(taps.sum())
    has_peak = taps.max() - level > max(_PEAK_DEVIATIONS * noise, 2 * within)
    if share < _SUSPECT_PEDESTAL or abs(level) <= within or not has_peak or not is_level:
        return taps
    level = float(taps[is_near].mean())
    if share < _SURE_PEDESTAL:
        warnings.append(f"{share:.0%} of it is a level background; subtract that if it is the camera's offset")
        return taps
    warnings.append(
        f"it stands on a level background of {abs(level) / (taps.max() - level):.1%} of its peak, which was taken away"
    )
    labels = ndimage.label(ndimage.uniform_filter(taps - level, 3) > _RIM_DEVIATIONS * noise / 3, np.ones((3, 3)))[0]
    bright = np.unique(labels[taps - level > _PEAK_DEVIATIONS * noise])
    bead = np.where(np.isin(labels, bright[bright > 0]), taps - level, 0)
    return bead / bead.sum()


def _trim_empty_rim(kernel: np.ndarray) -> np.ndarray:
    """Without the rim that holds no light, about the same centre."""
    for axis in (2, 3):
        size = kernel.shape[axis]
        used = np.flatnonzero(np.abs(kernel).max((0, 1, 5 - axis)) > 1e-7 * kernel.max())
        reach = int(np.abs(used - size // 2).max())
        kernel = kernel.take(np.arange(size // 2 - reach, size // 2 + reach + 1), axis) if 2 * reach < size else kernel
    return kernel


def repair_kernel(kernel: Tensor) -> tuple[Tensor, list[str]]:
    """A (B, C, h, w) kernel of sum 1 with its certain faults repaired, and a warning on each fault."""
    planes, warnings = kernel.numpy().copy(), list[str]()
    for taps in planes.reshape(-1, *planes.shape[2:]):
        if min(taps.shape) >= _SMALLEST_SIDE:
            taps[:] = _undo_fft_order(_remove_background(taps, warnings), warnings)
        offset, variance = _moments(taps)
        if np.hypot(*offset) > max(_FAR_PIXELS, _FAR_RADII * variance**0.5):
            warnings.append(
                f"its light is {offset[0]:+.0f} rows and {offset[1]:+.0f} columns from its centre, which shifts the "
                "result; crop it about its middle if that is not meant"
            )
    is_changed = not np.array_equal(planes, kernel.numpy())
    return torch.from_numpy(_trim_empty_rim(planes)) if is_changed else kernel, list(dict.fromkeys(warnings))

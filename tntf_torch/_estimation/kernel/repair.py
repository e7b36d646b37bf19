"""What goes wrong with measured kernels: the order of an FFT, the camera's offset, and a bead far off centre."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ..._physics.models import ForwardModel
from ..._warnings import RestorationWarning

_SMALLEST_SIDE = 5
# Moving the corners to the middle shrinks the kernel's variance by this factor: to warn, and to repair.
_SUSPECT_SHRINKAGE, _SURE_SHRINKAGE = 3, 6
# The share of the light that a pedestal holds: for a warning, and to be taken away.
_SUSPECT_PEDESTAL, _SURE_PEDESTAL = 0.05, 0.1
# A background is a plane over this share of the kernel, within its noise or within this share of itself.
_LEVEL_SHARE, _LEVEL_WITHIN = 0.5, 0.1
# The medians of two rings differ by chance by up to this many times the noise over the root of their length.
_CHANCE = 6
# A bead rises this many deviations above the pedestal, and ends where it falls below this many.
_PEAK_DEVIATIONS, _RIM_DEVIATIONS = 8, 2.5
# A streak is cut with a scene that holds this share of the light, and is this much brighter than that. It ends at this
# share of its height.
_SMALLEST_CUT, _SCENE_SHARE, _OVER_SCENE, _STREAK_RIM = 11, 0.5, 1.25, 0.25
# The channels of one streak are at least this well correlated.
_LEAST_AGREEMENT = 0.85
# A hot pixel is this many deviations of the noise high, and its neighbours rise by less than this share of that.
_HOT_DEVIATIONS, _LEAST_SPILL = 20, 0.01
# Noise turns at two samples of three. A recorded rim turns at this share, by more than this share of the peak.
_LEAST_TURNS, _LEAST_NOISE = 0.4, 1e-6
# Shake has no true centre, so a kernel is off centre only beyond both this many pixels and this many of its radii.
_FAR_PIXELS, _FAR_RADII = 2.5, 1.5
# A kernel that is this nearly symmetric has a true centre, and is off it beyond this part of a pixel.
_MOST_ASYMMETRY, NEAR_PIXELS = 0.025, 0.25


def _moments(taps: np.ndarray) -> tuple[np.ndarray, float]:
    """The offset of the light's centre from the kernel's, and the light's variance about its centre."""
    light = np.where(taps >= 0.02 * taps.max(), taps, 0)
    centre, variance = np.zeros(taps.ndim), 0.0
    for axis, size in enumerate(taps.shape):
        places, shares = np.arange(size) - size // 2, light.sum(tuple(set(range(taps.ndim)) - {axis})) / light.sum()
        centre[axis] = shares @ places
        variance += float(shares @ (places - centre[axis]) ** 2)
    return centre, variance


def undo_fft_order(taps: np.ndarray, warnings: list[RestorationWarning]) -> np.ndarray:
    """For a kernel with any number of axes."""
    shifted = np.fft.fftshift(taps)
    (offset, variance), before = _moments(shifted), _moments(taps)[1]
    # Two dots are a double exposure, and would come together by chance.
    if np.count_nonzero(taps >= 0.02 * taps.max()) <= 2 or before <= _SUSPECT_SHRINKAGE * variance:
        return taps
    if before > _SURE_SHRINKAGE * variance and np.linalg.norm(offset) <= max(variance**0.5, 1):
        warnings.append(
            RestorationWarning("it is in FFT order, with its centre at the corner, and was centred", "kernel-order")
        )
        return shifted
    message = "it may be in FFT order, with its centre at the corner; if so, centre it with fftshift"
    warnings.append(RestorationWarning(message, "kernel-order"))
    return taps


def _ring(taps: np.ndarray, depth: int) -> np.ndarray:
    inner = taps[depth : len(taps) - depth, depth : taps.shape[1] - depth]
    return np.concatenate([inner[0, :-1], inner[:-1, -1], inner[-1, :0:-1], inner[:0:-1, 0]])


def _fit_plane_to_rim(taps: np.ndarray) -> np.ndarray:
    rows, columns = np.indices(taps.shape)
    basis = np.stack([np.ones(taps.shape), rows, columns], 2)
    on_rim = np.stack([_ring(term, 0) for term in np.moveaxis(basis, 2, 0)], 1)
    rim, kept = _ring(taps, 0), np.ones(len(on_rim), bool)
    for _ in range(3):  # Another star may lie on the rim.
        coefficients = np.linalg.lstsq(on_rim[kept], rim[kept], rcond=None)[0]
        misfit = np.abs(rim - on_rim @ coefficients)
        kept = misfit <= 4 * np.median(misfit)
    return basis @ coefficients


def remove_hot_pixels(plane: np.ndarray, sigma: float) -> np.ndarray:
    """However small a bead is, it lights the pixels beside it. A hot pixel or a cosmic ray does not."""
    inner, outer = (side**2 * ndimage.uniform_filter(plane, side, mode="mirror") for side in (3, 5))
    near, around = (inner - plane) / 8, (outer - inner) / 16
    is_hot = (plane - around > _HOT_DEVIATIONS * sigma) & (near - around < _LEAST_SPILL * (plane - around))
    return np.where(is_hot, near, plane)


def _clean_recording(taps: np.ndarray, warnings: list[RestorationWarning]) -> np.ndarray:
    """Without its hot pixels. A kernel with a smooth rim was not recorded, so its lone taps are meant."""
    steps = np.diff(_ring(taps, 0))
    noise, turns = float(np.median(np.abs(steps))), np.mean(steps[1:] * steps[:-1] < 0)
    if min(taps.shape) < _SMALLEST_CUT or turns < _LEAST_TURNS or noise < _LEAST_NOISE * taps.max():
        return taps
    cleaned, centre = remove_hot_pixels(taps, noise), tuple(size // 2 for size in taps.shape)
    cleaned[centre] = taps[centre]
    if np.array_equal(cleaned, taps) or cleaned.max() - np.median(taps) < _HOT_DEVIATIONS * noise:
        return taps
    warnings.append(RestorationWarning("it has hot pixels, which were left out", "kernel-background"))
    return cleaned / cleaned.sum()


def _remove_scene(taps: np.ndarray, warnings: list[RestorationWarning]) -> np.ndarray:
    """For a streak that was cut from a photograph. A kernel that is merely cut short is about symmetric."""
    rim = _ring(taps, 0)
    is_symmetric = np.abs(taps - taps[::-1, ::-1]).max() < _STREAK_RIM * np.ptp(taps)
    stands_out = taps.max() > max(_OVER_SCENE * np.quantile(rim, 0.9), rim.max())
    if min(taps.shape) < _SMALLEST_CUT or is_symmetric or not stands_out:
        return taps
    light = taps - ndimage.grey_opening(ndimage.uniform_filter(taps, 3), _SMALLEST_CUT)
    light = (light - _STREAK_RIM * light.max()).clip(0)
    labels, count = ndimage.label(ndimage.binary_dilation(light > 0), np.ones((3, 3)))
    streak = light * (labels == 1 + np.argmax(ndimage.sum(light, labels, range(1, count + 1))))
    message = "it seems to be a streak in a scene, which was taken away; refining it should help"
    warnings.append(RestorationWarning(message, "kernel-background"))
    return streak / streak.sum()


def _remove_background(taps: np.ndarray, warnings: list[RestorationWarning]) -> np.ndarray:
    background = _fit_plane_to_rim(taps)
    level, light = abs(float(background.mean())), taps - background
    rim, further_in = _ring(light, 0), _ring(light, max(min(taps.shape) // 8, 1))
    noise = 1.48 * float(np.median(np.abs(rim)))
    within = max(_CHANCE * noise / np.sqrt(len(rim)), _LEVEL_WITHIN * level)
    is_near = np.abs(light) <= max(3 * noise, within)
    is_level = is_near.mean() >= _LEVEL_SHARE and abs(np.median(further_in)) <= within
    share = level * taps.size / abs(taps.sum())
    has_peak = light.max() > max(_PEAK_DEVIATIONS * noise, 5 * within)
    if share < _SUSPECT_PEDESTAL or level <= within or not has_peak or not is_level:
        return _remove_scene(taps, warnings) if share > _SCENE_SHARE else taps
    if share < _SURE_PEDESTAL:
        message = f"{share:.0%} of it is a level background; subtract that if it is the camera's offset"
        warnings.append(RestorationWarning(message, "kernel-background"))
        return taps
    message = f"it stands on a level background of {level / light.max():.1%} of its peak, which was taken away"
    warnings.append(RestorationWarning(message, "kernel-background"))
    light = light - np.median(light[is_near])
    labels = ndimage.label(ndimage.uniform_filter(light, 3) > _RIM_DEVIATIONS * noise / 3, np.ones((3, 3)))[0]
    bright = np.unique(labels[light > max(_PEAK_DEVIATIONS * noise, _STREAK_RIM * light.max())])
    bead = np.where(np.isin(labels, bright[bright > 0]), light, 0)
    return bead / bead.sum()


def _check_centre(taps: np.ndarray, warnings: list[RestorationWarning]) -> None:
    if np.ptp(taps) == 0:  # A box was not measured, and one of even size has no middle pixel to be centred on.
        return
    offset, variance = _moments(taps)
    # About its centre, a symmetric kernel has a real spectrum. Sampling spoils that only at high frequencies.
    down, across = (
        np.exp(-2j * np.pi * np.linspace(-0.2, 0.2, 17)[:, None] * (np.arange(size) - size // 2 - centre))
        for size, centre in zip(taps.shape, offset, strict=True)
    )
    spectrum = down @ taps @ across.T
    is_symmetric = np.linalg.norm(spectrum.imag) < _MOST_ASYMMETRY * np.linalg.norm(spectrum)
    if np.hypot(*offset) > (NEAR_PIXELS if is_symmetric else max(_FAR_PIXELS, _FAR_RADII * variance**0.5)):
        rows, columns = (f"{round(part, 1) + 0:+g}" for part in offset)
        message = (
            f"its light is {rows} rows and {columns} columns from its centre, which shifts the result; "
            "if that is not meant, centre it on a middle pixel"
        )
        warnings.append(RestorationWarning(message, "kernel-off-centre"))


def _trim_empty_rim(kernel: np.ndarray) -> np.ndarray:
    """Without the rim that holds no light, about the same centre."""
    for axis in (2, 3):
        size = kernel.shape[axis]
        used = np.flatnonzero(np.abs(kernel).max((0, 1, 5 - axis)) > 1e-7 * kernel.max())
        reach = int(np.abs(used - size // 2).max())
        kernel = kernel.take(np.arange(size // 2 - reach, size // 2 + reach + 1), axis) if 2 * reach < size else kernel
    return kernel


def repair_kernel(kernel: Tensor) -> tuple[Tensor, list[RestorationWarning]]:
    """A (B, C, h, w) kernel of sum 1 with its certain faults repaired, and a warning on each kind of fault."""
    planes, warnings = kernel.numpy().copy(), list[RestorationWarning]()
    for taps in planes.reshape(-1, *planes.shape[2:]):
        if min(taps.shape) >= _SMALLEST_SIDE:
            taps[:] = undo_fft_order(_remove_background(_clean_recording(taps, warnings), warnings), warnings)
        _check_centre(taps, warnings)
    # A coloured light is too faint in some channels to be told from the scene.
    has_background = any(warning.code == "kernel-background" for warning in warnings)
    if has_background and planes.shape[:2] == (1, 3) and np.corrcoef(planes.reshape(3, -1)).min() < _LEAST_AGREEMENT:
        return repair_kernel(kernel.mean(1, keepdim=True))
    is_changed = not np.array_equal(planes, kernel.numpy())
    distinct = {warning.code: warning for warning in reversed(warnings)}
    return torch.from_numpy(_trim_empty_rim(planes)) if is_changed else kernel, list(distinct.values())[::-1]


def repair_model(model: ForwardModel) -> tuple[ForwardModel, list[RestorationWarning]]:
    """As `repair_kernel`, for all its kernels."""
    faults: list[RestorationWarning] = []

    def repair(kernels: Tensor) -> Tensor:
        repaired, faults[:] = repair_kernel(kernels)
        return repaired

    return model.map_kernels(repair), faults

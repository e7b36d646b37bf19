"""Makes a kernel of a stack of one or several beads: without its background and noise, centred, and averaged."""

import numpy as np
from scipy import ndimage

from ..._physics.kernels.optics import Spacing
from ..kernel.repair import remove_hot_pixels

# Beads are at least this share of the brightest, and this many of its widths apart.
_FAINTEST_BEAD, _LEAST_DISTANCE = 0.3, 6
# A value is taken as it is from this many deviations of its noise on. Fainter ones come from ever wider means.
_CLEAR, _SMOOTHINGS = 4, (1, 2.5)
_MOST_REACH, _NEGLIGIBLE_LIGHT = 64, 0.002
# A bead's background is fitted beyond this share of its box.
_WITHIN_RIM, _ROUNDS = 0.7, 3
# A peak this near to the centre counts as centred.
_NEAR_VOXELS = 0.25
# A kernel is cut off along an axis of this many taps or more if a face has this share of its peak.
_FEW_TAPS, _BRIGHT_FACE = 7, 0.25


def _take_rim(stack: np.ndarray) -> np.ndarray:
    """The sides of the brightest planes, which the light that is out of focus does not reach."""
    focus = int(ndimage.uniform_filter(stack, 3).max((1, 2)).argmax())
    planes, width = stack[max(focus - 2, 0) : focus + 3], max(min(stack.shape[1:]) // 16, 1)
    sides = (
        planes[:, :width],
        planes[:, -width:],
        planes[:, :, :width].swapaxes(1, 2),
        planes[:, :, -width:].swapaxes(1, 2),
    )
    return np.concatenate([side.reshape(-1, side.shape[2])[:, : min(stack.shape[1:])] for side in sides])


def _measure_background(stack: np.ndarray) -> tuple[float, float]:
    """Its level and its noise."""
    rim = _take_rim(stack)
    bends = np.diff(rim.clip(None, np.quantile(rim, 0.99)), 2)
    return float(rim.clip(None, np.quantile(rim, 0.99)).mean()), float(
        np.sqrt(np.square(bends).mean() / 6)
    ) if bends.size else 0.0


def _find_beads(smooth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their (N, 3) centres, brightest first, and the width of the brightest along each axis."""
    labels, count = ndimage.label(smooth > _FAINTEST_BEAD * smooth.max())
    order = 1 + np.argsort(-np.atleast_1d(ndimage.maximum(smooth, labels, range(1, count + 1))))
    centres = ndimage.center_of_mass((smooth - _FAINTEST_BEAD * smooth.max()) ** 2, labels, order)
    box = ndimage.find_objects(labels)[order[0] - 1]
    return np.array(centres), np.array([side.stop - side.start for side in box])


def _smooth_noise(sigma: float, width: float) -> float:
    """What is left of white noise after a Gaussian mean."""
    return sigma * float(np.linalg.norm(ndimage.gaussian_filter(np.pad(np.ones((1, 1, 1)), 10), width)))


def _suppress_noise(kernel: np.ndarray, sigma: float) -> np.ndarray:
    """Each scale keeps what stands clear of its noise, and leaves the rest to the next wider one."""
    result = np.zeros_like(kernel)
    for width in (0, *_SMOOTHINGS):
        # Single voxels are judged by a mean too, or the noise would choose itself.
        clear = ndimage.gaussian_filter(kernel - result, max(width, _SMOOTHINGS[0]), mode="constant").clip(0) ** 4
        share = clear / (clear + (_CLEAR * _smooth_noise(sigma, width)) ** 4 + 1e-300)
        result += share * ndimage.gaussian_filter(kernel - result, width, mode="constant")
    # What stands apart from the bead is chance, and there is far more room for that than for the bead.
    widest = ndimage.gaussian_filter(kernel, _SMOOTHINGS[-1], mode="constant")
    labels = ndimage.label(widest > _CLEAR / 2 * _smooth_noise(sigma, _SMOOTHINGS[-1]))[0]
    return result.clip(0) * (labels == labels[tuple(size // 2 for size in kernel.shape)])


def _trim(kernel: np.ndarray) -> np.ndarray:
    """Without the outer planes, rows and columns that hold next to nothing. Its sides are odd, and stay so."""
    for axis in range(3):
        profile = np.moveaxis(kernel, axis, 0).sum((1, 2))
        cut = int(((profile + profile[::-1]).cumsum() < _NEGLIGIBLE_LIGHT * profile.sum()).sum())
        kernel = kernel.take(range(cut, len(profile) - cut), axis)
    return kernel


def _shift_forwards(kernel: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """By cubic splines, into one more voxel. A matrix for each axis is many times as fast as one shift along all."""
    lowest = min(kernel.min(), 0)
    for axis in np.flatnonzero(shift).tolist():
        matrix = ndimage.shift(np.eye(kernel.shape[axis] + 1)[:-1], (0, shift[axis]), mode="grid-constant")
        kernel = (kernel.swapaxes(axis, 2) @ matrix).swapaxes(axis, 2)
    return np.ascontiguousarray(kernel.clip(lowest))


def _centre_even_axes(kernel: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, str | None]:
    """An axis of even size has no middle voxel, and programs put the centre on either of the two, or between them.

    Any other offset may be meant, so it is only named.
    """
    shift, said = np.where(np.array(kernel.shape) % 2, 0, (np.round(-2 * offset) / 2).clip(0, 1)), []
    if shift.any():
        kernel = _shift_forwards(kernel, shift)
        said.append(f"it has an even size, and was moved by {_list_voxels(shift)} to its centre")
    if abs(offset + shift).max() > _NEAR_VOXELS:
        said.append(f"its peak is {_list_voxels(offset + shift)} from its centre, which shifts the result")
    return kernel, "kernel: " + "; ".join(said) if said else None


def _list_voxels(lengths: np.ndarray) -> str:
    return ", ".join(f"{length:g}" for length in lengths.round(1) + 0) + " voxels"


def _clip_outliers(values: np.ndarray) -> np.ndarray:
    """Along the last axis. They may be other beads, or a camera's bad columns."""
    low, middle, high = np.quantile(values, (0.25, 0.5, 0.75), -1, keepdims=True)
    return values.clip(middle - 2 * (high - low), middle + 2 * (high - low))


def _fit_background(crop: np.ndarray, is_seen: np.ndarray, offsets: np.ndarray, width: int) -> np.ndarray:
    """Around one bead, whose box is so large that an error of one count could outweigh it.

    `is_seen` (h, w) and `offsets` (2, h, w) are those of each plane.
    """
    squares, focus = np.square(offsets).sum(0), len(crop) // 2
    rim = np.quantile(squares[is_seen], _WITHIN_RIM)
    is_rim, is_around = (is_seen & (squares >= least) for least in (rim, min(rim, (_LEAST_DISTANCE * width) ** 2)))
    # Uneven lighting makes it slope and curve. That shows best near the focus, where the bead is small.
    terms = np.stack([np.ones_like(squares), *offsets, squares], -1)
    values = crop[max(focus - 2, 0) : focus + 3].mean(0)[is_around]
    for _ in range(_ROUNDS):
        weights = np.linalg.lstsq(terms[is_around], values, rcond=None)[0]
        values = terms[is_around] @ weights + _clip_outliers(values - terms[is_around] @ weights)
    rest = crop - terms @ weights
    levels = _clip_outliers(rest[:, is_rim]).mean(1)
    # Flicker and bleaching change it from plane to plane. The bead's own haze changes slowly, is alike on both sides
    # of the focus, and gives no plane more light than the focus has.
    above = rest[:, is_seen].mean(1) - levels
    steady = ndimage.minimum_filter1d(np.minimum(levels, levels[::-1]), 3)
    haze = np.minimum(steady, above[focus] - above).clip(0)
    return terms @ weights + (levels - haze)[:, None, None]


def _average_beads(stack: np.ndarray, beads: np.ndarray, reach: np.ndarray, width: int) -> np.ndarray:
    """About their (N, 3) centres. What no bead has within the stack is taken to mirror the other side."""
    offsets = np.stack(np.meshgrid(*(np.arange(-int(n), int(n) + 1) for n in reach), indexing="ij"))
    spline, middle = ndimage.spline_filter(stack, mode="mirror"), (np.reshape(stack.shape, (3, 1, 1, 1)) - 1) / 2
    sums, counts = np.zeros((2, *offsets.shape[1:]))
    for bead in beads:
        places = offsets + bead[:, None, None, None]
        is_inside = (abs(places - middle) <= middle + 0.5).all(0)
        crop = ndimage.map_coordinates(spline, places, mode="mirror", prefilter=False)
        sums += is_inside * (crop - _fit_background(crop, is_inside[len(crop) // 2], offsets[1:, 0], width))
        counts += is_inside
    for axis in range(3):
        sums, counts = (np.where(counts > 0, each, np.flip(each, axis)) for each in (sums, counts))
    return sums / counts.clip(1)


def is_cut_off(kernel: np.ndarray) -> bool:
    """Whether it is still bright at a face. A box, or a few taps along an axis, is meant to be."""
    profiles = (np.moveaxis(kernel, axis, 0).max((1, 2)) for axis in range(3) if kernel.shape[axis] >= _FEW_TAPS)
    return any(np.ptp(each) > 0 and max(each[0], each[-1]) > _BRIGHT_FACE * each.max() for each in profiles)


def extract_kernel(stack: np.ndarray) -> tuple[np.ndarray, str | None]:
    """Also says what was done. A kernel that is clean and about centred already keeps its shape."""
    stack = stack.astype(np.float64)
    if min(stack.shape[1:]) < 8:
        return stack, None
    level, sigma = _measure_background(stack)
    # A background that holds much of the light, or noise that dips below zero, shows that it is as it was recorded.
    is_raw = level * stack.size > stack.sum() / 3 or stack.clip(None, 0).sum() < -stack.sum() / 3
    cleaned = np.stack([(remove_hot_pixels(plane, sigma) if is_raw else plane) - level for plane in stack])
    smooth = ndimage.gaussian_filter(cleaned, _SMOOTHINGS[0], mode="nearest")
    if smooth.max() <= _CLEAR * sigma / 4 or np.ptp(stack) == 0:
        return stack, None
    centres, widths = _find_beads(smooth)
    offset = centres[0] - np.array(stack.shape) // 2
    is_centred = (abs(offset) <= np.maximum(widths / 2, 1)).all()
    is_lone = (abs(centres - centres[0]) <= _LEAST_DISTANCE / 2 * widths).all()
    if is_centred and is_lone and not is_raw:
        return _centre_even_axes(stack, offset)

    # Side lobes and close pairs are no beads of their own.
    gaps = abs(centres[:, None] - centres)[..., 1:].max(2) + np.diag(np.full(len(centres), np.inf))
    is_apart = gaps.min(1) > _LEAST_DISTANCE * widths[1:].max()
    beads = centres[is_apart] if is_apart.any() else centres[:1]
    room = np.maximum(beads, np.array(stack.shape) - 1 - beads)
    reach = np.minimum(room.max(0).round(), _MOST_REACH)
    reach[1:] = reach[1:].clip(None, gaps[is_apart].min(initial=np.inf) / 2)
    kernel = _trim(_suppress_noise(_average_beads(cleaned, beads, reach, widths[1:].max()), sigma / len(beads) ** 0.5))
    count = f"{len(beads)} bead{'s' * (len(beads) > 1)}"
    return kernel, f"kernel: the mean of {count}, centred, less a background of about {level:.4g}"


def change_voxel_size(kernel: np.ndarray, old: Spacing, new: Spacing) -> np.ndarray:
    """Each new voxel gets the light that falls within it. The centre stays at size // 2."""
    from scipy.interpolate import PchipInterpolator  # Slow to import.

    for axis, (size, before, after) in enumerate(zip(kernel.shape, old, new, strict=True)):
        if abs(after / before - 1) > 0.01:
            edges = (np.arange(size + 1) - size // 2 - 0.5) * before
            reach = min(int(size // 2 * before / after), _MOST_REACH)
            wanted = ((np.arange(-reach, reach + 2) - 0.5) * after).clip(edges[0], edges[-1])
            totals = np.insert(kernel.cumsum(axis), 0, 0, axis)
            kernel = np.diff(PchipInterpolator(edges, totals, axis)(wanted), axis=axis)
    return kernel

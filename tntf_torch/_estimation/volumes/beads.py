"""Makes a kernel of a stack of one or several beads: without its background and noise, centred, and averaged."""

import numpy as np
from scipy import ndimage

from ..kernel.repair import remove_hot_pixels
from .sampling import MOST_REACH, centre_even_axes

# Beads are at least this share of the brightest, and this many of its widths apart.
_FAINTEST_BEAD, _LEAST_DISTANCE = 0.3, 6
# A value is taken as it is from this many deviations of its noise on. Fainter ones come from ever wider means.
_CLEAR, _SMOOTHINGS = 4, (1, 2.5)
_NEGLIGIBLE_LIGHT = 0.002
# A bead's background is fitted beyond this share of its box.
_WITHIN_RIM, _ROUNDS = 0.7, 3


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
    peaks = ndimage.maximum(smooth[labels > 0], labels[labels > 0], range(1, count + 1))  # It sorts all it is given.
    order = 1 + np.argsort(-np.atleast_1d(peaks))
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
        return centre_even_axes(stack, offset)

    # Side lobes and close pairs are no beads of their own.
    gaps = abs(centres[:, None] - centres)[..., 1:].max(2) + np.diag(np.full(len(centres), np.inf))
    is_apart = gaps.min(1) > _LEAST_DISTANCE * widths[1:].max()
    beads = centres[is_apart] if is_apart.any() else centres[:1]
    room = np.maximum(beads, np.array(stack.shape) - 1 - beads)
    reach = np.minimum(room.max(0).round(), MOST_REACH)
    reach[1:] = reach[1:].clip(None, gaps[is_apart].min(initial=np.inf) / 2)
    kernel = _trim(_suppress_noise(_average_beads(cleaned, beads, reach, widths[1:].max()), sigma / len(beads) ** 0.5))
    count = f"{len(beads)} bead{'s' * (len(beads) > 1)}"
    return kernel, f"kernel: the mean of {count}, centred, less a background of about {level:.4g}"

"""Pixels that hold no measurement: NaN, infinity, dead lines, and the fill that registration leaves at the margins."""

from typing import NamedTuple

import numpy as np

# A run of fill ends in a step this many times the size of the steps that follow. A blurred edge has no such step.
_STEP_RATIO = 4
_LOOK_AHEAD = 4
_LEAST_VARIED, _CONSTANT_SHARE = 0.3, 0.9
# A dead line is judged on this many of its pixels, against the lines within this distance.
_PROBES, _SHORTEST_LINE, _NEARBY = 128, 32, 3


class Margins(NamedTuple):
    """Both are (H, W)."""

    fill: np.ndarray
    mixed: np.ndarray


def non_finite(pixels: np.ndarray) -> np.ndarray | None:
    if pixels.dtype.kind != "f" or np.isfinite([pixels.min(), pixels.max()]).all():
        return None
    return ~np.isfinite(pixels)


def _from_each_side(array: np.ndarray) -> list[np.ndarray]:
    """Four views, whose last axes run inwards from the left, right, top and bottom."""
    transposed = array.swapaxes(-2, -1)
    return [array, array[..., ::-1], transposed, transposed[..., ::-1]]


def _fill_of(pixels: np.ndarray, colour: np.ndarray) -> Margins | None:
    sides = _from_each_side(pixels)
    on_edges = sum(np.count_nonzero((side[..., 0] == colour[:, None]).all(0)) for side in sides)
    if on_edges < min(pixels.shape[1:]) / 2:
        return None
    is_colour = (pixels == colour[:, None, None]).all(0)
    fill, rim = np.zeros_like(is_colour), np.zeros_like(is_colour)
    profiles = []
    for side, matches, filled, first in zip(sides, *map(_from_each_side, (is_colour, fill, rim)), strict=True):
        width = matches.shape[1]
        lengths = np.where(matches.all(1), width, matches.argmin(1))
        filled |= np.arange(width) < lengths[:, None]
        (lines,) = np.nonzero((lengths > 0) & (lengths <= width - _LOOK_AHEAD))
        first[lines, lengths[lines]] = True
        beyond = side[:, lines[:, None], lengths[lines, None] + np.arange(_LOOK_AHEAD)]
        profiles.append(beyond.astype(np.float64).mean(0))
    profile = np.concatenate(profiles)
    profile = profile[np.isfinite(profile).all(1)]
    if len(profile) < min(pixels.shape[1:]) / 4:
        return None
    steps, heights = np.abs(np.diff(profile, axis=1)), np.abs(profile - colour.astype(np.float64).mean())
    # The flat shapes of a drawing go on without any steps, and a picture with noise does not.
    usual_step = max(np.median(steps[:, 2]), steps[:, 2].mean() / 2)
    if not np.median(heights[:, 2]) > _STEP_RATIO * usual_step or np.mean(steps[:, 1:].any(1)) < _LEAST_VARIED:
        return None
    # Interpolation mixes the first pixel with the fill.
    is_mixed = np.median(heights[:, 1] - heights[:, 0]) > usual_step
    return Margins(fill, rim & ~fill & is_mixed)


def margin_fill(pixels: np.ndarray) -> Margins | None:
    """For (C, H, W) pixels: where runs of a corner's colour reach in from the edges, and the pixels mixed with it."""
    corners = pixels[:, [0, 0, -1, -1], [0, -1, 0, -1]].T
    colours = np.unique(corners[np.isfinite(corners).all(1)].astype(pixels.dtype.newbyteorder("=")), axis=0)
    found = [fill for colour in colours if (fill := _fill_of(pixels, colour)) is not None]
    return Margins(*np.any(found, 0)) if found else None


def dead_lines(pixels: np.ndarray) -> np.ndarray | None:
    """(H, W): the whole rows and columns that hold one value in some channel, far from that of noisy neighbours."""
    if min(pixels.shape[1:]) < _SHORTEST_LINE:
        return None
    found = np.zeros(pixels.shape[1:], bool)
    for lines, marks in ((pixels, found), (pixels.swapaxes(1, 2), found.T)):
        probes = lines[..., :: max(lines.shape[2] // _PROBES, 1)].astype(np.float64)
        probes[~np.isfinite(probes)] = np.nan
        # Another line may cross it.
        usual = np.median(probes[..., :: probes.shape[2] // 8], 2, keepdims=True)
        is_constant = (probes == usual).mean(2) >= _CONSTANT_SHARE
        for plane, index in np.argwhere(is_constant):
            nearby = slice(max(index - _NEARBY, 0), index + _NEARBY + 1)
            others, value = probes[plane, nearby][~is_constant[plane, nearby]], usual[plane, index]
            # A wider band, or a line along the edge, is a frame or a part of the picture.
            if len(others) >= 2 * _NEARBY - 1:
                step, gap = np.median(np.abs(np.diff(others))), np.median(np.abs(others - value))
                marks[index] |= (0 < _STEP_RATIO * step < gap) & (lines[plane, index] == value)
    return found if found.any() else None

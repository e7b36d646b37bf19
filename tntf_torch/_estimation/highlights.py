"""Clipped highlights that are brighter than white, and so would ring if a blur were undone there."""

import numpy as np
from scipy import ndimage

from .scale import trusted_range

# A smaller plateau at the picture's peak may be the top of an unclipped star.
_LEAST_PLATEAU = 5
# Compression leaves clipped pixels of an 8-bit picture this far below 255.
_JPEG_WOBBLE = 4
# A highlight's rim must be this much steeper than the edge from black to white, and by this much noise.
_STEEPER, _NOISE_FACTOR = 1.25, 4
# The light that was clipped also spills over this many pixels beyond the plateau.
SPILL = 3


def _steepest_edges(kernel: np.ndarray) -> tuple[float, float]:
    """The greatest steps, down and across, that the kernel leaves of an edge of height 1."""
    return float(np.abs(kernel.sum(-1)).max()), float(np.abs(kernel.sum(-2)).max())


def _too_bright(
    plane: np.ndarray, trusted: np.ndarray, kernel: np.ndarray, black: float, sigma: float
) -> np.ndarray | None:
    peak = trusted_range(plane, trusted)[1]
    clipped = trusted & (plane >= (peak - _JPEG_WOBBLE if peak == 255 else peak))
    if np.count_nonzero(clipped) < _LEAST_PLATEAU:
        return None
    steep = np.zeros_like(clipped)
    views = ((plane, clipped, trusted, steep), (plane.T, clipped.T, trusted.T, steep.T))
    for (values, inside, valid, marks), steepest in zip(views, _steepest_edges(kernel), strict=True):
        bound = _STEEPER * steepest * (peak - black) + _NOISE_FACTOR * sigma
        for way in (1, -1):
            rows, columns = np.nonzero(
                inside[::way][:-2] & ~inside[::way][1:-1] & valid[::way][1:-1] & valid[::way][2:]
            )
            first, second = (values[::way][rows + step, columns].astype(np.float64) for step in (1, 2))
            is_steep = np.maximum(peak - first, first - second) > bound
            marks[::way][rows[is_steep], columns[is_steep]] = True
    if not steep.any():
        return None
    labels, count = ndimage.label(clipped, np.ones((3, 3)))
    sizes, steep_steps = (np.bincount(labels[where], minlength=count + 1) for where in (clipped, steep))
    # The steep steps must be a fair part of the rim, whose length is about the root of the size.
    chosen = (sizes >= _LEAST_PLATEAU) & (steep_steps >= 2 + 0.1 * np.sqrt(sizes))
    return chosen[labels] if chosen.any() else None


def clipped_highlights(
    pixels: np.ndarray, trusted: np.ndarray, kernel: np.ndarray, black: float, sigma: float
) -> np.ndarray | None:
    """(H, W): the plateaus at the peak of any plane whose rims are too steep for a scene between black and white.

    Paper that is merely white is not among them, so it stays in the fit.
    """
    found = [each for plane in pixels if (each := _too_bright(plane, trusted, kernel, black, sigma)) is not None]
    return np.any(found, 0) if found else None


def grown(mask: np.ndarray, steps: int) -> np.ndarray:
    """By about `steps` pixels in every direction."""
    for step in range(steps):
        before, mask = mask, mask.copy()
        mask[1:] |= before[:-1]
        mask[:-1] |= before[1:]
        before = mask.copy() if step % 2 == 0 else before
        mask[:, 1:] |= before[:, :-1]
        mask[:, :-1] |= before[:, 1:]
    return mask

"""Finds the stars, beads and streaks of light in a grey picture. Each is an image of the kernel at its place."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

# A light rises this many deviations of the noise above its background, and reaches as far as it is above this many.
_PEAK_DEVIATIONS, _RIM_DEVIATIONS = 12, 3
_MOST_LIGHTS = 400


class Light(NamedTuple):
    box: tuple[slice, ...]
    taps: np.ndarray
    """Its light within the box, without its background and its neighbours."""

    @property
    def centroid(self) -> np.ndarray:
        return np.array(ndimage.center_of_mass(self.taps)) + [side.start for side in self.box]


def subtract_sky(picture: np.ndarray, cell: int) -> np.ndarray:
    """The sky is the median of each cell of this side, interpolated."""
    counts = [max(size // cell, 1) for size in picture.shape]
    sides = [size // count for size, count in zip(picture.shape, counts, strict=True)]
    cells = picture[: counts[0] * sides[0], : counts[1] * sides[1]].reshape(counts[0], sides[0], counts[1], sides[1])
    sky = ndimage.median_filter(np.median(cells, (1, 3)), 3, mode="nearest")
    return picture - ndimage.zoom(sky, np.divide(picture.shape, counts), order=1, mode="nearest", grid_mode=True)


def find_lights(light: np.ndarray, sigma: float, least_rim: float = 0) -> list[Light]:
    """The brightest, of those that lie wholly within a picture whose background is 0. No rim is below `least_rim`."""
    smooth = ndimage.gaussian_filter(light, 0.7)
    labels, count = ndimage.label(smooth > max(_RIM_DEVIATIONS * sigma / 2, least_rim), np.ones((3, 3)))
    peaks, boxes = np.zeros(count + 1, light.dtype), ndimage.find_objects(labels)
    np.maximum.at(peaks, labels[labels > 0], smooth[labels > 0])
    lights = []
    for label in 1 + np.argsort(-peaks[1:])[:_MOST_LIGHTS]:
        box = boxes[label - 1]
        is_inside = all(side.start > 0 and side.stop < size for side, size in zip(box, light.shape, strict=True))
        if is_inside and peaks[label] > max(_PEAK_DEVIATIONS * sigma, 2 * least_rim):
            lights.append(Light(box, light[box].clip(0) * (labels[box] == label)))
    return lights

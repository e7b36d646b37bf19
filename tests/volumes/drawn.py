"""Small drawn volumes, blurred by SciPy."""

import numpy as np
from scipy import ndimage


def make_bell(widths=(2, 1.2, 1.2), sides=(13, 9, 9)):
    bell = ndimage.gaussian_filter(
        np.pad(np.ones((1, 1, 1)), [(side // 2,) * 2 for side in sides]), widths, mode="constant"
    )
    return (bell / bell.sum()).astype(np.float32)


def draw_specimen(shape=(16, 28, 28)):
    """Two balls and a rod on a faint background."""
    z, y, x = np.indices(shape) / np.reshape(shape, (3, 1, 1, 1))
    balls = sum((z - a) ** 2 + (y - b) ** 2 + (x - c) ** 2 < 0.02 for a, b, c in ((0.4, 0.3, 0.3), (0.6, 0.7, 0.4)))
    rod = (z - 0.5) ** 2 + (x - 0.75 + 0.1 * y) ** 2 < 0.005
    return (5 + 300 * ndimage.gaussian_filter(balls + 1.5 * rod, 0.5)).astype(np.float32)


def record(specimen, kernel, seed=0):
    blurred = specimen if kernel is None else ndimage.convolve(specimen, kernel, mode="nearest")
    return np.random.default_rng(seed).poisson(blurred).astype(np.float32)


def measure_gain(restored, degraded, specimen):
    return 10 * np.log10(np.square(degraded - specimen).mean() / np.square(restored - specimen).mean())

"""Frames that hold more than a few lone stars."""

import numpy as np
import pytest
from scipy import ndimage, signal

from tntf_torch import restore

SIDE = 320
ROWS, COLUMNS = np.indices((SIDE, SIDE))
MOFFAT = (1 + np.square(np.indices((31, 31)) - 15).sum(0) / 3.3**2) ** -3


def draw_sky(seed, stars, galaxies=0):
    random, sky = np.random.default_rng(seed), np.zeros((SIDE, SIDE))
    sky[*random.integers(0, SIDE, (2, stars))] = 10 ** random.uniform(3, 5.3, stars)
    sky = 200 + ndimage.gaussian_filter(sky, 0.5)
    for row, column, radius in random.uniform((0, 0, 1.5), (SIDE, SIDE, 6), (galaxies, 3)):
        sky += 10 ** random.uniform(3.2, 4.5) / radius**2 * np.exp(-np.hypot(ROWS - row, COLUMNS - column) / radius)
    blurred = signal.fftconvolve(np.pad(sky, 15, "edge"), MOFFAT / MOFFAT.sum(), "valid")
    return sky, random.poisson(blurred).astype(np.float32)


def measure_gain(result, frame, sky):
    return 10 * np.log10(np.square(frame - sky).mean() / np.square(result - sky).mean())


@pytest.mark.parametrize("seed", range(3))
def test_the_right_kernel_of_a_crowded_field_is_not_called_wrong(seed):
    sky, frame = draw_sky(seed, stars=1500)
    result, info = restore(frame, MOFFAT, return_info=True)
    assert not info.warnings and measure_gain(result, frame, sky) > 4


@pytest.mark.parametrize("seed", range(3))
def test_the_kernel_is_measured_on_the_stars_among_galaxies(seed):
    sky, frame = draw_sky(seed, stars=60, galaxies=30)
    result, info = restore(frame, "auto", return_info=True)
    assert any("its stars" in note for note in info.notes) and measure_gain(result, frame, sky) > 4

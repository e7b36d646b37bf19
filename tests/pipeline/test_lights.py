import numpy as np
import pytest
import skimage.data
from scipy import ndimage

from tntf_torch import estimate_kernel, restore

from helpers import HOOK, likeness, psnr

LAMPS = ((30, 25), (70, 110), (110, 50), (120, 125))


def draw_night(brightness, channels=1):
    """As light, with white at 1."""
    light = 0.2 * (skimage.data.astronaut()[20:170, 150:300, :channels] / 255) ** 2.2
    for row, column in LAMPS:
        light[row : row + 2, column : column + 2] = brightness * np.array([1, 0.6, 0.3])[:channels]
    return light


def record(light):
    stored = ndimage.convolve(light, HOOK[..., None], mode="mirror") ** (1 / 2.2)
    return (255 * np.random.default_rng(0).normal(stored, 0.004).clip(0, 1)).round().astype(np.uint8)


@pytest.mark.parametrize(("brightness", "channels"), [(6, 1), (80, 1), (80, 3)])
def test_lamps_shrink_to_points_and_do_not_ring(brightness, channels):
    light = draw_night(brightness, channels)
    scene, picture = 255 * light.clip(0, 1) ** (1 / 2.2), record(light)
    result, is_far = restore(picture, HOOK, gamma=2.2), ~ndimage.binary_dilation(light[..., 0] > 1, iterations=3)
    assert all(result[row : row + 2, column : column + 2, 0].max() == 255 for row, column in LAMPS)
    assert result[is_far].max() < 200 and psnr(result, scene, 255) > psnr(picture, scene, 255) + 7


def test_a_saturated_sky_stays_white():
    light = draw_night(0.2)
    light[:60] = 3
    assert restore(record(light), HOOK, gamma=2.2)[:58].min() >= 250


def test_the_kernel_is_found_from_saturated_streaks():
    assert likeness(estimate_kernel(record(draw_night(30))), HOOK) > 0.9


@pytest.mark.parametrize("channels", [1, 3])
def test_a_streak_that_is_cut_from_the_picture_is_a_rough_kernel(channels):
    light = draw_night(6, channels)
    scene, picture = 255 * light.clip(0, 1) ** (1 / 2.2), record(light)
    cut = np.moveaxis(picture[70 - 14 : 70 + 15, 110 - 14 : 110 + 15], 2, 0)
    with pytest.warns(UserWarning, match="taken away"):
        result, info = restore(picture, cut, gamma=2.2, return_info=True)
    assert likeness(info.kernel.reshape(-1, *info.kernel.shape[-2:]).mean(0), HOOK) > 0.9
    assert psnr(result, scene, 255) > psnr(picture, scene, 255)

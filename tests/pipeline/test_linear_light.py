import numpy as np
import pytest
import torch
from skimage.color import rgb2xyz

from tntf_torch import load_kernel, restore
from tntf_torch._physics.tone import ToneCurve

from helpers import degrade, photo, psnr, scipy_blur

KERNEL = load_kernel("motion:11,30")


def test_srgb_agrees_with_scikit_image():
    stored, curve = np.arange(256, dtype=np.uint8), ToneCurve("srgb", 255)
    np.testing.assert_allclose(
        curve.light(torch.from_numpy(stored)), rgb2xyz(np.stack([stored] * 3, 1))[:, 1], atol=1e-6
    )


@pytest.mark.parametrize("gamma", ["srgb", 2.2, 0.5])
def test_a_curve_is_undone_beyond_black_and_white(gamma):
    stored, curve = torch.linspace(-100, 5000, 77).double(), ToneCurve(gamma, 4095)
    np.testing.assert_allclose(curve.stored(curve.light(stored)), stored, atol=1e-6)


@pytest.mark.parametrize("colour", [False, True])
@pytest.mark.parametrize("sigma", [None, 0.004])
def test_blur_made_in_light_is_best_undone_there(colour, sigma):
    clean = photo(128, colour=colour)
    picture = degrade(scipy_blur(clean**2.2, KERNEL, "mirror").relu() ** (1 / 2.2), None, 0.004)
    pixels = (255 * picture).round().clamp(0, 255).byte()
    plain, linear = (restore(pixels, KERNEL, sigma=sigma, gamma=gamma) for gamma in (None, 2.2))
    assert linear.dtype == pixels.dtype and psnr(linear / 255, clean) > psnr(plain / 255, clean) + 1.5


def test_gaps_come_back_and_no_blur_needs_no_gamma():
    picture = degrade(photo(64), KERNEL, 0.01)[0, 0].numpy()
    picture[10:14, 20] = np.nan
    assert np.array_equal(np.isnan(restore(picture, KERNEL, gamma="srgb")), np.isnan(picture))
    np.testing.assert_array_equal(restore(picture, gamma="srgb"), restore(picture))


@pytest.mark.parametrize("gamma", [0, -1, float("nan"), 22, "linear", True, [2.2]])
def test_a_bad_gamma(gamma):
    with pytest.raises(ValueError, match="gamma must be 'srgb' or a number"):
        restore(photo(32), KERNEL, gamma=gamma)


def test_a_shadow_beside_bright_bars_does_not_turn_black():
    clean = torch.full((1, 1, 96, 96), 0.15)
    clean[..., 16:80, 20:80:24] = clean[..., 16:80, 21:80:24] = 0.95
    picture = degrade(scipy_blur(clean**2.2, KERNEL, "mirror").relu() ** (1 / 2.2), None, 0.004)
    # Without a floor, the ripples of this rough kernel reach 0.
    assert restore(picture, "motion:12,33", gamma=2.2).min() > 0.05

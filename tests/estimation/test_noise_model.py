"""`NoiseModel.fit` against noise whose variance and spectrum are known."""

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage

from tntf_torch import NoiseModel
from tntf_torch._estimation.noise.algebra import clamp_growth, typical_variance

from helpers import photo

GREY, COLOUR = photo(216), photo(216, colour=True)


def deviation(model, level=0.4):
    return model.variance(torch.full((1, 1, 1, 1), level)).sqrt().flatten()


def correlated(like, widths):
    noise = ndimage.gaussian_filter(torch.randn_like(like).numpy(), (0, 0, *widths))
    return torch.from_numpy(noise / noise.std())


@pytest.mark.parametrize("sigma", [0.02, 0.05, 0.15])
@pytest.mark.parametrize("clean", [GREY, COLOUR], ids=["grey", "colour"])
def test_white_noise_is_found_white_and_level(clean, sigma, device):
    model = NoiseModel.fit((clean + sigma * torch.randn_like(clean)).to(device))
    assert (model.variances.device.type, model.luma_chroma) == (device, clean is COLOUR)
    assert (model.spectrum, model.levels.shape[2]) == (None, 1)
    assert deviation(model).tolist() == pytest.approx([sigma] * clean.shape[1], rel=0.1)


@pytest.mark.parametrize("photons", [2, 30, 150, 1000])
def test_gain_and_offset_of_photon_counts(photons):
    gain, offset, read = 7, 100, 2
    frame = gain * torch.poisson(photons * GREY) + offset + read * torch.randn_like(GREY)
    model = NoiseModel.fit(frame)
    for light in (0.25 * photons, 0.7 * photons):
        assert float(deviation(model, offset + gain * light)) == pytest.approx(
            (gain**2 * light + read**2) ** 0.5, rel=0.15
        )


def test_a_tone_curve_puts_the_noise_in_the_shadows():
    light = (0.1 + 0.9 * GREY) ** 2.2
    model = NoiseModel.fit((light + 0.05 * torch.randn_like(light)).clamp_min(0) ** (1 / 2.2))
    for level in (0.45, 0.75):
        assert float(deviation(model, level)) == pytest.approx(0.05 / (2.2 * level**1.2), rel=0.25)


def test_weak_noise_in_dense_texture_is_found_if_only_roughly():
    light = (0.1 + 0.9 * GREY) ** 2.2
    toned = (light + 0.02 * torch.randn_like(light)).clamp_min(0) ** (1 / 2.2)
    for picture, sigma in ((toned, 0.02 / (2.2 * 0.5**1.2)), (torch.poisson(1000 * GREY) / 1000, 0.0005**0.5)):
        assert sigma / 1.5 < float(deviation(NoiseModel.fit(picture), 0.5)) < 1.5 * sigma


@pytest.mark.parametrize("widths", [(0.8, 0.8), (0, 0.9), (0.9, 0)])
def test_correlated_noise_has_its_level_and_direction(widths):
    noise = 0.06 * correlated(GREY, widths)
    model = NoiseModel.fit(GREY + noise)
    assert float(deviation(model)) == pytest.approx(0.06, rel=0.2)
    across, down = (float((noise * noise.roll(1, dim)).mean() / noise.var()) for dim in (3, 2))
    words = repr(model).split()
    assert [float(words[words.index(way) - 1]) for way in ("across", "down)")] == pytest.approx(
        [across, down], abs=0.15
    )


def test_luma_and_chroma_have_noise_of_their_own():
    noise = 0.05 * torch.randn_like(GREY) + 0.02 * torch.randn_like(COLOUR)
    expected = [(3 * 0.05**2 + 0.02**2) ** 0.5, 0.02, 0.02]
    assert deviation(NoiseModel.fit(COLOUR + noise)).tolist() == pytest.approx(expected, rel=0.2)


def test_unrelated_channels_are_measured_apart():
    clean = torch.cat([GREY, GREY.mT, GREY.flip(2)], 1)
    model = NoiseModel.fit(clean + torch.tensor([0.02, 0.04, 0.08])[:, None, None] * torch.randn_like(clean))
    assert not model.luma_chroma
    assert deviation(model).tolist() == pytest.approx([0.02, 0.04, 0.08], rel=0.12)


def test_each_picture_of_a_batch_is_measured_by_itself():
    batch = torch.cat([GREY + 0.03 * torch.randn_like(GREY), torch.poisson(20 * GREY) / 20])
    alone = torch.cat([deviation(NoiseModel.fit(picture)) for picture in batch])
    torch.testing.assert_close(deviation(NoiseModel.fit(batch)), alone, rtol=1e-3, atol=0)
    assert repr(NoiseModel.fit(batch)).count("\n") == 3


def test_the_model_is_in_the_pictures_own_units():
    pixels = ((COLOUR + 0.04 * torch.randn_like(COLOUR))[0].clamp(0, 1) * 255).byte().permute(1, 2, 0).numpy()
    expected = deviation(NoiseModel.fit(pixels / 255))
    for picture, gain, offset in (
        (Image.fromarray(pixels), 255, 0),
        ((pixels.astype(np.uint16) * 100 + 500).astype(">u2"), 25500, 500),
        (pixels * 1e-20, 255e-20, 0),
        (pixels + 1e9, 255, 1e9),
    ):
        level = torch.full((1, 1, 1, 1), 0.4 * gain + offset, dtype=torch.float64)
        found = NoiseModel.fit(picture).variance(level).sqrt().flatten() / gain
        torch.testing.assert_close(found.float(), expected, rtol=0.01, atol=0)


def test_invalid_pixels_do_not_count():
    noisy = (GREY + 0.05 * torch.randn_like(GREY))[0, 0].numpy()
    bad = np.zeros(noisy.shape, bool)
    bad[:, :80], bad[::20, ::20] = True, True
    spoilt = np.where(bad, np.random.default_rng(0).normal(0, 50, bad.shape), noisy)
    for model in (
        NoiseModel.fit(spoilt, mask=bad),
        NoiseModel.fit(np.ma.masked_array(spoilt, bad)),
        NoiseModel.fit(np.where(bad, np.nan, noisy)),
    ):
        assert float(deviation(model)) == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize("shape", [(1, 1), (3, 200), (40, 40), (16, 400), (3, 64, 64), (2, 5, 50, 50)])
@pytest.mark.parametrize("value", [0.0, 7.0, torch.nan])
def test_flat_and_empty_pictures_have_no_noise(shape, value):
    assert NoiseModel.fit(torch.full(shape, value)).variances.max() < 1e-12


def test_the_curve_is_linear_between_levels_and_goes_on_above_them():
    model, levels = NoiseModel([1, 2, 5], [10, 30, 50]), np.linspace(-1, 9, 41)
    expected = np.interp(levels, [1, 2, 5, 9], [10, 30, 50, 90])
    np.testing.assert_allclose(model.variance(torch.from_numpy(levels)[None, None, None]).flatten(), expected)


@pytest.mark.parametrize("factor", [3, 9])
def test_clamping_the_growth_changes_only_what_is_above_the_limit(factor):
    model = NoiseModel(torch.tensor([0.0, 0.5, 1.0]), torch.tensor([1.0, 3.0, 5.0]))
    clamped, levels = clamp_growth(model, factor, peak=100), torch.linspace(0, 100, 401).view(1, 1, 1, -1)
    assert torch.allclose(clamped.variance(levels), (1 + 4 * levels).clamp_max(2 * factor), rtol=1e-3)
    assert float(typical_variance(clamped)) == pytest.approx(2, rel=1e-3)

"""`restore` with nothing but the picture and its kernel, on each kind of fault that real pictures have."""

import io
import warnings

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image, ImageDraw
from scipy import ndimage

from tntf_torch import NoiseModel, load_kernel, restore
from tntf_torch._physics.smoothing import clamp_max_keeping_sum

from helpers import degrade, photo, psnr

SCENE = photo(128)[0, 0].double().numpy()
BELL, DISK, STREAK = (load_kernel(name).numpy() for name in ("gaussian:1.4", "disk:3.5", "motion:13,25"))

pytestmark = pytest.mark.filterwarnings("error:the picture")


@pytest.fixture
def random():
    return np.random.default_rng(0)


def blurred(scene, kernel):
    return scene if kernel is None else ndimage.convolve(scene, kernel, mode="mirror")


def captured(random, kernel, sigma=0.01, scene=SCENE):
    return blurred(scene, kernel) + random.normal(0, sigma, scene.shape)


def gain(picture, result, truth, where=...):
    return psnr(result[where], truth[where]) - psnr(picture[where], truth[where])


def test_few_photons(random):
    counts = random.poisson(1.5 * SCENE)
    result = restore(counts.astype(np.float32))
    assert gain(counts, result, 1.5 * SCENE) > 10
    assert result.mean() == pytest.approx(counts.mean(), rel=0.02)
    with pytest.warns(UserWarning, match="rounding them to integers.*give it as floats"):
        restore(counts.astype(np.uint16))
    restore(random.poisson(100 + 3 * SCENE).astype(np.uint16))  # With no warning.


@pytest.mark.parametrize("kernel", [None, BELL])
def test_correlated_noise(random, kernel):
    noise = ndimage.gaussian_filter(random.normal(size=(3, *SCENE.shape)), (0.7, 0.8, 0.8))
    truth = photo(128, colour=True)[0].double().numpy()
    picture = np.stack([blurred(plane, kernel) for plane in truth]) + 0.04 * noise / noise.std()
    measured = restore(picture, kernel, channel_axis=0)
    with warnings.catch_warnings(action="ignore"):  # White noise does not explain it.
        as_white = restore(picture, kernel, noise="white", channel_axis=0)
    assert gain(picture, measured, truth) > max(2, gain(picture, as_white, truth) + 1.5)


def test_dyes_are_restored_each_by_itself(random):
    truth = np.stack([30000 * SCENE, 200 * SCENE.T, 2000 * SCENE[::-1]], 2) + 100
    picture = random.poisson(ndimage.convolve(truth, BELL[..., None], mode="mirror")).astype(np.uint16)
    result = restore(picture, BELL)
    assert gain(picture, result, truth, np.s_[..., 1]) > 2.5
    assert psnr(result[..., 1], restore(picture[..., 1], BELL), 200) > 60


@pytest.mark.parametrize(
    ("fault", "kernel"),
    [
        *(("hot", kernel) for kernel in (None, BELL, DISK, STREAK)),
        *(("line", kernel) for kernel in (None, BELL, STREAK)),
        ("dead", BELL),
        ("many", BELL),
        ("ray", BELL),
        ("ray", DISK),
    ],
)
def test_faults_are_filled_in(random, fault, kernel):
    truth = 400 + 1000 * SCENE
    sound = captured(random, kernel, 10, truth).round().astype(np.uint16)
    picture = sound.copy()
    if fault == "line":
        picture[:, 70], picture[40] = 0, 4095
    elif fault == "ray":
        picture[np.arange(30, 42), np.arange(60, 84, 2) // 2] += random.integers(1000, 2500, 12, np.uint16)
        picture[90:92, 100:102] += 2000
    else:
        picture[*random.integers(128, size=(2, 150 if fault == "many" else 5))] = 0 if fault == "dead" else 4095
    result, faults = restore(picture, kernel), picture != sound
    assert psnr(result[~faults], truth[~faults]) > psnr(restore(sound, kernel)[~faults], truth[~faults]) - 0.7
    assert np.median(abs(result - truth)[faults]) < 50


@pytest.mark.parametrize("kernel", [DISK, BELL, STREAK])
def test_clipped_lamps_do_not_ring(random, kernel):
    scene = 0.5 * SCENE
    scene[30:33, 40:43] = scene[90:93, 80:83] = 30
    picture = (255 * captured(random, kernel, 0.004, scene)).clip(0, 255).round().astype(np.uint8)
    result = restore(picture, kernel)
    assert gain(picture, result, 255 * scene, ~ndimage.binary_dilation(picture == 255, iterations=2)) > 2
    assert (result[scene > 1] == 255).all() and (result == 255).sum() < (picture == 255).sum()


def test_paper_that_is_merely_white_stays_in_the_fit(random):
    ImageDraw.Draw(page := Image.new("L", (128, 128), 255)).text((4, 4), "Ferries\n7:15 9:40\nPier 3", 30, font_size=26)
    truth = np.asarray(page) / 255
    picture = captured(random, DISK, 0.005, truth).clip(0, 1)
    assert gain(picture, restore(picture, DISK), truth) > 6


@pytest.mark.parametrize("how", ["band", "rotated", "shifted", "no data"])
def test_fill_at_the_margins_comes_back_as_it_was(random, how):
    truth = 0.4 + 0.5 * SCENE
    sound, cover = captured(random, BELL, 0.005, truth), np.ones(SCENE.shape)
    if how == "rotated":
        cover = ndimage.rotate(cover, 8, reshape=False, order=0)
    else:
        cover[:, :9], cover[-5:], cover[:-5, 9] = 0, 0, 0.4 if how == "shifted" else 1
    picture = np.where(cover > 0, sound * cover, -3e38 if how == "no data" else 0).astype(np.float32)
    result = restore(picture, BELL)
    assert np.array_equal(result[cover == 0], picture[cover == 0])
    assert gain(picture, result, truth, cover == 1) > gain(sound, restore(sound, BELL), truth, cover == 1) - 1


@pytest.mark.parametrize("options", [{}, {"method": "tntf"}, {"sigma": 0.01}, {"tile": 64}, {"noise": "white"}])
def test_missing_values_come_back_as_they_were(random, options, without_gpu):
    sound, hole = captured(random, BELL), np.zeros(SCENE.shape, bool)
    hole[50:58, 60:66], hole[5, 5] = True, True
    with_nan, with_junk = np.where(hole, np.nan, sound), np.where(hole, random.normal(0, 1e6, hole.shape), sound)
    with_nan[5, 5] = -np.inf
    result = restore(with_nan, BELL, **options)
    np.testing.assert_array_equal(result[hole], with_nan[hole])
    assert psnr(result[~hole], SCENE[~hole]) > psnr(restore(sound, BELL, **options)[~hole], SCENE[~hole]) - 0.3

    masked = restore(np.ma.masked_array(with_junk, hole, fill_value=-9), BELL, **options)
    assert (masked.fill_value, masked.mask.tolist()) == (-9, hole.tolist())
    for other in (masked.data, restore(torch.from_numpy(with_junk), BELL, mask=torch.from_numpy(hole), **options)):
        np.testing.assert_allclose(other, np.where(hole, with_junk, result), atol=1e-4)


def test_a_gap_in_one_channel_of_a_photograph(random):
    picture = photo(64, colour=True)[0] + 0.03 * torch.randn(3, 64, 64)
    picture[1, 20:23, 30] = torch.nan
    assert torch.equal(restore(picture).isnan(), picture.isnan())
    assert torch.equal(restore(picture, BELL, method="paper").isnan(), picture.isnan())


def test_a_picture_with_no_valid_pixel_is_left_as_it_was():
    with pytest.warns(UserWarning, match="no valid pixel"):
        assert np.isnan(restore(np.full((40, 40), np.nan), BELL)).all()


def star_field(random, places, flux, sky, sigma, side=128):
    truth = np.full((side, side), float(sky))
    truth[*np.transpose(places)] += flux
    light = blurred(truth, BELL)
    return (light + random.normal(0, sigma, light.shape) if sigma else random.poisson(light)).astype(np.float32)


def fluxes(picture, places, sky):
    return [(picture[row - 7 : row + 8, column - 7 : column + 8] - float(sky)).sum() for row, column in places]


@pytest.mark.parametrize(
    ("count", "flux", "sky", "sigma"),
    [(1, 15000, 100, 3), (6, 2700, 20, 1), (6, 11.0, 0.05, 0.002), (6, 80000, 100, 3), (6, 80000, 100, None)],
    ids=["one star", "just under 255", "just under 1", "bright", "photon noise"],
)
def test_points_are_sharpened_and_keep_their_flux(random, count, flux, sky, sigma):
    places = [(row, column) for row in (30, 70) for column in (25, 60, 95)][:count]
    picture = star_field(random, places, flux, sky, sigma)
    result = restore(picture, BELL)
    assert result.max() > 2 * picture.max()
    assert fluxes(result, places, sky) == pytest.approx([flux] * count, rel=0.03)
    assert result.min() > sky - 3 * (sigma or sky**0.5)
    assert fluxes(restore(picture), places, sky) == pytest.approx([flux] * count, rel=0.03)
    assert restore(picture).max() == pytest.approx(picture.max(), rel=0.05)


def test_peaks_that_pass_the_type_keep_their_flux(random):
    places = [(30, 25), (70, 60)]
    picture = star_field(random, places, 2500, 20, 1).round().astype(np.uint8)
    with pytest.warns(UserWarning, match="peaks do not fit below 255"):
        assert fluxes(restore(picture, BELL), places, 20) == pytest.approx([2500] * 2, rel=0.03)


def test_a_hot_pixel_is_told_from_a_star_of_its_height(random):
    picture = star_field(random, [(30, 25)], 15000, 100, 3)
    picture[90, 90] = picture.max()
    result = restore(picture, BELL)
    assert result[30, 25] > 2 * picture.max()
    assert result[90, 90] < 115


def test_nothing_is_cut_at_a_guessed_white(random):
    scene = 20 + 230 * SCENE
    scene[60:63, 20:100] = 400
    picture = captured(random, BELL, 1, scene)
    picture *= 250 / picture.max()
    assert restore(picture, BELL).max() > 280
    assert restore(picture, BELL, data_range=255).max() == 255


def test_faint_noise_is_not_smoothed_as_if_it_were_strong(random):
    picture = captured(random, None, 2e-4, truth := blurred(SCENE, BELL))
    assert gain(picture, restore(picture), truth) > 0


def test_a_wrong_kernel_does_little_harm_and_is_named(random):
    truth = photo(216)[0, 0].numpy()
    picture, wrong = captured(random, load_kernel("motion:15,30").numpy(), 0.003, truth), load_kernel("motion:18,37")
    with (
        pytest.warns(UserWarning, match="sharpened less"),
        pytest.warns(UserWarning, match="the kernel is probably wrong"),
    ):
        allowed_for, as_given = restore(picture, wrong), restore(picture, wrong, sigma=0.003)
    assert gain(picture, allowed_for, truth) > max(0, gain(picture, as_given, truth) + 2)


def test_one_model_serves_a_series(random):
    frames = [
        random.poisson(40 * scene).astype(np.uint16) * 50 for scene in (photo(216)[0, 0].numpy(), SCENE[:40, :40])
    ]
    model, truth = NoiseModel.fit(frames[0]), 2000 * SCENE[:40, :40]
    exact = NoiseModel([0, 2000], [0, 50 * 2000])
    assert psnr(restore(frames[1], noise=model), truth) > psnr(restore(frames[1], noise=exact), truth) - 0.3
    with pytest.warns(UserWarning, match="in the units of the picture that it was fitted on"):
        restore(frames[1] / 4095, noise=model)


def test_tiles_and_batches_get_what_the_whole_does_alone(random, without_gpu):
    scene = photo(160)[0, 0].numpy()
    pictures = torch.from_numpy(np.stack([random.poisson(50 * blurred(scene, BELL)) / 50 for _ in range(2)]))[:, None]
    pictures[0, 0, 70, 70] = 9
    together = restore(pictures, BELL)
    for picture, result in zip(pictures, together, strict=True):
        assert psnr(restore(picture, BELL), result) > 80
    assert psnr(restore(pictures[0], BELL, tile=80), together[0]) > 48


@pytest.mark.parametrize("name", ["astronaut", "camera", "coffee", "chelsea", "brick", "grass", "text"])
def test_clean_photographs_are_left_alone(name):
    picture = np.asarray(Image.fromarray(getattr(skimage.data, name)()).reduce(2))
    with warnings.catch_warnings(action="ignore"):
        assert psnr(restore(picture), picture, 255) > 40


def test_an_even_grey_texture_that_is_taken_for_noise_gives_a_warning():
    with pytest.warns(UserWarning, match="hard to tell from its texture"):
        restore(Image.fromarray(skimage.data.gravel()).reduce(2))


def test_a_compressed_photograph_is_not_made_worse():
    truth = (photo(160, colour=True)[0] * 255).round().byte().permute(1, 2, 0).numpy()
    Image.fromarray(truth).save(file := io.BytesIO(), "JPEG", quality=60)
    assert psnr(restore(Image.open(file)), truth, 255) > psnr(Image.open(file), truth, 255)


@pytest.mark.parametrize(("kernel", "sigma"), [(None, 0.03), (None, 0.1), (BELL, 0.01), (STREAK, 0.02)])
def test_measuring_white_noise_costs_little(random, kernel, sigma):
    truth = photo(216)[0, 0].numpy()
    picture = captured(random, kernel, sigma, truth)
    assert psnr(restore(picture, kernel), truth) > psnr(restore(picture, kernel, sigma=sigma), truth) - 0.15


def test_spilling_a_peak_does_not_depend_on_the_batch():
    peaks = torch.zeros(2, 1, 15, 15)
    peaks[:, 0, 7, 7] = torch.tensor([1.0005, 9])
    together = clamp_max_keeping_sum(peaks, torch.ones(2, 1, 1, 1), 40)
    assert torch.equal(together[:1], clamp_max_keeping_sum(peaks[:1], torch.ones(1, 1, 1, 1), 40))
    assert (float(together.max()), float(together[1].sum())) == pytest.approx((1, 9), abs=0.02)


@pytest.mark.parametrize("distance", [1, 2, 3, 5])
def test_a_hot_pixel_beside_a_gap_is_found(distance):
    picture = degrade(photo(96), None, 0.01)[0, 0].numpy()
    expected = float(picture[44, 49 + distance])
    picture[40:50, 30:50], picture[44, 49 + distance] = np.nan, 20
    assert restore(picture)[44, 49 + distance] == pytest.approx(expected, abs=0.15)

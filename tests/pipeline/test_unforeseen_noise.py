"""`restore` with nothing but the picture, on kinds of noise and of input that a first estimate gets wrong."""

import io
import pickle
import warnings
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, stats

from tntf_torch import LearnedTNTF, NoiseModel, RestorationWarning, load_kernel, restore
from tntf_torch._estimation.noise.algebra import clamp_growth
from tntf_torch._estimation.noise.mosaic import estimate_mosaic_noise
from tntf_torch._estimation.pixels.impulses import find_impulses
from tntf_torch._pipeline.analyse import noise as measuring
from tntf_torch._pipeline.execute import solving
from tntf_torch._pipeline.verify.result_check import limit_removal
from tntf_torch._training.simulate import sensors

from helpers import JOINT_WEIGHTS, photo, psnr, tntf

GREY = photo(160)[0, 0].double().numpy()
COLOUR = photo(160, colour=True)[0].permute(1, 2, 0).double().numpy()
BELL = load_kernel("gaussian:1.4").numpy()

pytestmark = pytest.mark.filterwarnings("error::tntf_torch.RestorationWarning")


@pytest.fixture
def random():
    return np.random.default_rng(0)


def gain(picture, truth, where=..., kernel=None, **options):
    return psnr(restore(picture, kernel, **options)[where], truth[where]) - psnr(picture[where], truth[where])


def blur(scene):
    return ndimage.convolve(scene, BELL.reshape(*BELL.shape, *[1] * (scene.ndim - 2)), mode="mirror")


@pytest.mark.parametrize("factor", [0.4, 2.5])
def test_a_wrong_first_estimate_is_corrected_either_way(random, factor):
    picture, fit = COLOUR + random.normal(0, 0.05, COLOUR.shape), measuring.fit_noise

    def fit_wrongly(*arguments):
        return (found := fit(*arguments))._replace(variances=factor**2 * found.variances)

    with mock.patch.object(measuring, "fit_noise", fit_wrongly):
        noise = restore(picture, return_info=True)[1].noise
    assert float(noise.variances.mean().sqrt()) == pytest.approx(0.05, rel=0.2)


def test_a_phone_in_dim_light(random):
    captures = [sensors.phone(random, np.moveaxis(COLOUR, 2, 0).astype(np.float32)) for _ in range(4)]
    for capture in captures:
        picture, truth = (np.moveaxis(each, 0, 2) for each in (capture.picture, capture.truth()))
        smoothed = max(psnr(ndimage.gaussian_filter(picture, (width, width, 0)), truth) for width in (0.7, 1, 1.5, 2))
        assert psnr(restore(picture), truth) > smoothed + 1


@pytest.mark.parametrize("order", [0, 1])
def test_noise_that_was_enlarged(random, order):
    small = COLOUR[:80, :80]
    picture, truth = (
        ndimage.zoom(x, (2, 2, 1), order=order, grid_mode=True, mode="nearest")
        for x in (small + random.normal(0, 0.05, small.shape), small)
    )
    assert gain(picture, truth) > 3


@pytest.mark.parametrize("tile", [None, 80])
def test_noise_that_varies_with_the_place(random, tile):
    sigma = np.geomspace(0.015, 0.1, 160)
    picture = GREY + sigma * random.normal(size=GREY.shape)
    told = LearnedTNTF.pretrained()(*(torch.from_numpy(x).view(1, 1, -1, 160) for x in (picture, sigma)))
    assert psnr(restore(picture, tile=tile), GREY) > psnr(told[0, 0], GREY) - 0.7


def test_noise_that_the_channels_share(random):
    assert gain(COLOUR + random.normal(0, 0.06, (160, 160, 1)), COLOUR) > 5


@pytest.mark.parametrize("shape", [(160, 1), (1, 160)])
def test_stripes(random, shape):
    picture = GREY + random.normal(0, 0.03, GREY.shape) + random.normal(0, 0.04, shape)
    assert gain(picture, GREY) > gain(picture, GREY, noise="white") + 2


def test_stripes_in_clipped_shadows(random):
    picture = (random.normal(20 * GREY**2, 15) + random.normal(0, 8, 160)).clip(0).round().astype(np.uint8)
    assert any("stripes" in note for note in restore(picture, return_info=True)[1].notes)


def test_a_fence_is_not_taken_for_stripes(random):
    scene = GREY + 0.2 * (np.arange(160) % 13 < 3)
    assert gain(scene + random.normal(0, 0.03, GREY.shape), scene) > 4


def draw_matrix_code(random):
    return 0.1 + 0.8 * ndimage.gaussian_filter(random.integers(2, size=(80, 80)).repeat(2, 0).repeat(2, 1) * 1.0, 0.4)


def draw_particles(random):
    return 0.05 + ndimage.gaussian_filter((random.random((480, 480)) < 0.01) * 20.0, 2)[::3, ::3]


@pytest.mark.parametrize("draw", [draw_matrix_code, draw_particles])
def test_a_fine_pattern_that_fills_the_picture_is_not_erased(random, draw):
    scene = draw(random)
    with pytest.warns(RestorationWarning, match="hard to tell from its texture"):
        assert gain(scene + random.normal(0, 0.01, scene.shape), scene) > -0.3


def draw_siemens_star(random):
    return 0.5 + 0.4 * np.tanh(2 * np.sin(40 * np.arctan2(*np.indices(GREY.shape) - 79.5)))


def draw_grid_of_spots(random):
    """They repeat every 8 pixels, and so have a wave at the frequency of a quad Bayer mosaic."""
    return 0.1 + ndimage.gaussian_filter(
        (np.indices(GREY.shape) % 8 == 3).all(0) * random.uniform(2, 6, GREY.shape), 0.9
    )


@pytest.mark.parametrize(
    ("draw", "name"),
    [(draw_particles, "motion:7,30"), (draw_siemens_star, "gaussian:1"), (draw_grid_of_spots, "gaussian:1")],
)
def test_a_scene_with_another_spectrum_than_a_photograph_is_deblurred(random, draw, name):
    scene, kernel = draw(random), load_kernel(name).numpy()
    picture = ndimage.convolve(scene, kernel, mode="mirror") + random.normal(0, 0.005, scene.shape)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(its texture|explain all)")
        assert gain(picture, scene, kernel=kernel) > 5


@pytest.mark.parametrize("gamma", [None, 2.2])
def test_a_picture_is_only_denoised_if_its_kernel_is_far_off(random, gamma):
    kernel, power = load_kernel("motion:21,30").numpy(), gamma or 1
    scenes = np.stack([GREY, ndimage.convolve(GREY**power, kernel, mode="mirror") ** (1 / power)])[:, None]
    pictures = torch.from_numpy(random.normal(scenes, 0.01).clip(0, 1))
    with pytest.warns(RestorationWarning, match="picture 0.*only denoised"):
        sharp, blurred = restore(pictures, kernel, gamma=gamma)[:, 0]
    assert psnr(sharp, GREY) > psnr(pictures[0, 0], GREY) and psnr(blurred, GREY) > psnr(pictures[1, 0], GREY) + 2


def test_lines_of_text_are_not_taken_for_stripes(random):
    pen = ImageDraw.Draw(page := Image.new("L", (192, 192), 235))
    for top in range(0, 192, 8):
        pen.text((0, top), "".join(random.choice(list("etaoinshrdlucmfwyp TA"), 90)), 20, ImageFont.load_default(8))
    scene = np.asarray(page) / 255
    with warnings.catch_warnings(action="ignore"):
        result = restore(scene + random.normal(0, 0.02, scene.shape))
    assert np.abs((result - scene).mean(1)).max() < 0.02


@pytest.mark.parametrize("given", [{}, {"noise": NoiseModel([0.05, 1, 30, 3000], np.square([0.005, 0.1, 3, 300]))}])
def test_a_high_dynamic_range(random, given):
    scene = 0.05 + GREY
    scene[20:70, 90:150] *= 3000
    picture = scene * random.gamma(100, 0.01, scene.shape)
    result = restore(picture, **given)
    assert psnr(np.log(result), np.log(scene)) > psnr(np.log(picture), np.log(scene)) + 3


def test_clipped_shadows_and_highlights_keep_their_level(random):
    scene = (2 * GREY - 0.5).clip(0.02, 0.98)
    picture = (scene + random.normal(0, 0.15, scene.shape)).clip(0, 1)
    result = restore(picture)
    for ends in (ndimage.binary_erosion(scene == level, iterations=2) for level in (0.02, 0.98)):
        assert abs((result - scene)[ends].mean()) < abs((picture - scene)[ends].mean()) / 2


@pytest.mark.parametrize("photons", [0.2, 2])
def test_counts_of_zero_are_not_taken_for_clipping(random, photons):
    picture = random.poisson(photons * (GREY + 0.1)).astype(np.float32)
    assert restore(picture).mean() == pytest.approx(picture.mean(), rel=0.1)


def test_a_clean_picture_that_is_clipped_keeps_its_level(random):
    picture = np.round(255 * (GREY / 4 - 0.02 + 0.7 * random.integers(2, size=160)).clip(0, 1)) / 255
    assert abs((restore(picture) - picture).mean()) < 0.002


def test_a_regular_pattern_is_kept(random):
    wave = np.sin(np.tensordot([1.1, 1.7], np.indices(GREY.shape), 1))
    with warnings.catch_warnings(action="ignore"):
        result = restore(GREY + 0.05 * wave + random.normal(0, 0.05, GREY.shape))
    assert 2 * np.mean((result - GREY) * wave) > 0.6 * 0.05


def test_white_noise_is_not_put_back_as_a_pattern(random):
    noise = torch.from_numpy(random.normal(size=(1, 1, 512, 512)))
    returned, _ = limit_removal(noise, torch.zeros_like(noise), torch.ones(1, 1, 128, 128), None)
    assert returned.std() < 0.004


def test_pixel_art_is_not_taken_for_a_poor_jpeg(random):
    art = np.kron(random.random((12, 12)), np.ones((8, 8)))
    assert gain(random.normal(art, 0.01), art) > 3


def test_speckle_keeps_its_mean(random):
    scene = np.kron(random.choice([0.05, 0.2, 1, 5], (4, 4)), np.ones((40, 40)))
    result = restore(scene * random.gamma(3, 1 / 3, scene.shape))
    assert np.median(result / scene) == pytest.approx(1, abs=0.05)
    assert np.std(np.log(result / scene)) < 0.2


def test_a_crowded_field_keeps_its_stars(random):
    stars = np.zeros((160, 160))
    np.add.at(stars, tuple(random.integers(160, size=(2, 2500))), 300 * random.random(2500) ** -0.9)
    scene = 50 + ndimage.gaussian_filter(stars, 1.1)
    with warnings.catch_warnings(action="ignore"):
        assert gain(random.poisson(scene).astype(np.float32), scene) > -0.1


def test_bright_stars_come_out_no_worse_than_they_went_in(random):
    stars = np.zeros((160, 160))
    stars[*random.integers(160, size=(2, 60))] = 30 * 1000 ** random.random(60) ** 2
    scene = ndimage.gaussian_filter(stars, 1.3)
    assert gain(random.normal(scene, 1), scene, scene > 20) > -0.5


@pytest.mark.parametrize("width", [0.6, 0.75])
def test_sharp_stars_keep_their_peaks_among_many_hot_pixels(random, width):
    stars = np.zeros(GREY.shape)
    stars[20::40, 20::40] = 10
    scene = GREY + ndimage.gaussian_filter(stars, width)
    is_hot = (random.random(GREY.shape) < 0.02) & ~ndimage.binary_dilation(stars > 0, iterations=4)
    result = restore(random.normal(scene, 0.01) + is_hot)
    assert result[stars > 0] == pytest.approx(scene[stars > 0], rel=0.02)
    assert np.median(np.abs(result - scene)[is_hot]) < 0.02


def test_a_star_keeps_its_peak_beside_a_dead_pixel():
    star = torch.from_numpy(ndimage.gaussian_filter(50.0 * (np.indices((15, 15)) == 7).all(0), 0.65))[None, None]
    star[..., 7, 8] = 0
    found = find_impulses(star, star, 0.01, torch.full((1, 1, 1, 1), 0.05), star < 0)
    assert not found[..., 7, 7]


@pytest.mark.parametrize("ink", [0, 1])
@pytest.mark.parametrize("corners", [(10, 15, 150, 140), (4, 60, 153, 60), (30, 5, 70, 155)])
def test_thin_lines_of_pure_ink_are_not_taken_for_faults(random, ink, corners):
    ImageDraw.Draw(page := Image.new("L", GREY.shape)).line(corners, 255)
    is_ink, paper = np.asarray(page) > 0, 0.4 + GREY / 5
    result = restore(np.where(is_ink, ink, random.normal(paper, 0.02)))
    assert np.abs(result - ink)[is_ink].max() < 0.1


@pytest.mark.parametrize("fill", [-9999, np.finfo(np.float32).min, np.finfo(np.float64).min])
def test_scattered_fill_is_not_taken_for_ink(random, fill):
    is_hit = random.random(GREY.shape) < 0.02
    assert psnr(restore(np.where(is_hit, fill, random.normal(GREY, 0.02))), GREY) > 33


def test_a_drawn_grid_is_not_erased_without_a_word(random):
    picture = np.where((np.indices(GREY.shape) % 20 == 10).any(0), 1, random.normal(GREY / 2, 0.02))
    with pytest.warns(RestorationWarning, match="taken for faults"):
        restore(picture)


def test_a_dead_pixel_in_a_very_bright_star_is_filled_from_the_star(random):
    scene = GREY + 1e4 * np.exp(-np.square(np.indices(GREY.shape) - 80).sum(0) / 50)
    picture = random.normal(scene, 0.01)
    picture[80, 80] = 0
    assert restore(picture)[80, 80] == pytest.approx(scene[80, 80], rel=0.1)


@pytest.mark.parametrize("kernel", [None, BELL])
def test_a_far_star_changes_nothing(random, kernel):
    picture, star = (GREY if kernel is None else blur(GREY)) + random.normal(0, 0.02, GREY.shape), np.zeros(GREY.shape)
    star[12, 12] = 1e5 / BELL.max()
    assert gain(picture + blur(star), GREY, np.s_[80:], kernel) > gain(picture, GREY, np.s_[80:], kernel) - 0.3


def test_a_dim_photograph_with_a_far_star_is_not_taken_for_an_empty_sky(random):
    scene, star = GREY / 4, np.zeros(GREY.shape)
    picture, star[12, 12] = random.normal(blur(scene), 0.03), 1e6
    assert gain(picture + blur(star), scene, np.s_[80:], BELL) > gain(picture, scene, np.s_[80:], BELL) - 0.3


def test_a_far_star_under_a_thin_kernel_changes_nothing(random):
    kernel, star = load_kernel("motion:9,30").numpy(), np.zeros(GREY.shape)
    star[30, 30] = 1e5
    picture, star = (ndimage.convolve(x, kernel, mode="mirror") for x in (GREY, star))
    picture += random.normal(0, 0.01, GREY.shape)
    assert gain(picture + star, GREY, np.s_[80:], kernel) > gain(picture, GREY, np.s_[80:], kernel) - 0.3


def test_single_photons_are_not_deblurred_as_far_stars(random):
    scene, kernel = (COLOUR[:96, :96] + 0.2) / 10, load_kernel("motion:7,0").numpy()
    counts = random.poisson(ndimage.convolve(scene, kernel[..., None], mode="mirror"))
    assert gain(random.normal(counts, 0.004), scene, kernel=kernel) > 15


@pytest.mark.parametrize(("photons", "kernel"), [(0.06, None), (0.06, BELL), (0.3, BELL)])
def test_sparse_photons_keep_their_light_and_are_not_taken_for_stars(random, photons, kernel):
    scene = photons * (GREY + 0.2) ** 2 / np.mean((GREY + 0.2) ** 2)
    counts = random.poisson(scene if kernel is None else blur(scene)).astype(np.float32)
    with warnings.catch_warnings(action="ignore"):
        result, info = restore(counts, kernel, return_info=True)
    assert info.method == "learned"
    assert result.mean() == pytest.approx(counts.mean(), rel=0.04)


def test_stars_on_a_galaxy_keep_their_light_and_leave_it_smooth(random):
    galaxy, stars = 100 + 3000 * np.exp(-np.hypot(*np.indices(GREY.shape) - 80) / 12), np.zeros(GREY.shape)
    places = [(30, 30), (40, 120), (110, 60), (130, 130)]
    stars[*zip(*places, strict=True)] = 3e5, 3e4, 1e5, 2e4
    result = restore(random.poisson(blur(galaxy + stars)).astype(np.float32), BELL) - galaxy
    for row, column in places:
        assert result[row - 4 : row + 5, column - 4 : column + 5].sum() == pytest.approx(stars[row, column], rel=0.1)
    is_far = ~ndimage.binary_dilation(stars > 0, iterations=4)
    assert np.std((result / np.sqrt(galaxy))[is_far]) < 2 / 3  # The noise was 1.


@pytest.mark.parametrize(("width", "channels", "method"), [(0, 1, "tntf"), (0, 3, "tntf"), (1.2, 1, "learned")])
def test_only_what_is_as_sharp_as_the_kernel_is_taken_for_points(random, width, channels, method):
    scene = np.zeros((96, 96, channels))
    scene[*random.integers(8, 88, (2, 12))] = random.uniform(1e4, 1e5, (12, 1)) * random.uniform(0.5, 1, (12, channels))
    scene = 100 + ndimage.gaussian_filter(scene, (width, width, 0))
    picture = random.poisson(blur(scene)).astype(np.float32)
    result, info = restore(picture, BELL, channel_axis=2, return_info=True)
    assert info.method == method
    assert psnr(result, scene) > psnr(picture, scene) + 8


def test_a_dark_photograph_with_one_star_is_not_taken_for_points(random):
    scene = GREY**4 / 20
    scene[40:70, 90:120] += GREY[40:70, 40:70]
    scene[20, 20] = 100
    assert restore(random.normal(blur(scene), 0.005), BELL, return_info=True)[1].method == "learned"


@pytest.mark.parametrize(("name", "centre"), [("motion:21,0", 120), ("motion:17,70", 40)])
def test_a_part_that_was_in_focus_is_not_ruined(random, name, centre):
    kernel, is_sharp = load_kernel(name).numpy(), np.hypot(*np.indices(GREY.shape) - centre) < 25
    picture = random.normal(np.where(is_sharp, GREY, ndimage.convolve(GREY, kernel, mode="mirror")), 0.03)
    with warnings.catch_warnings(action="ignore"):
        assert gain(picture, GREY, kernel=kernel) > 1


def test_a_caption_that_was_never_blurred_does_not_ring(random):
    kernel, scene = load_kernel("disk:3").numpy(), GREY.copy()
    scene[20:29, 20:44] += 0.3 * np.kron(random.integers(2, size=(3, 6)), np.ones((3, 4)))
    picture = ndimage.convolve(GREY, kernel, mode="mirror") + random.normal(0, 0.005, GREY.shape)
    picture[20:29, 20:44] = scene[20:29, 20:44]
    unchecked = mock.patch.object(solving.result_check, "discount_misfit", lambda *given: 1 + 0 * given[3])
    # The shipped network hardly rings here, so the checks are tried on one that does.
    score = partial(gain, picture, scene, kernel=kernel, weights=JOINT_WEIGHTS)
    with warnings.catch_warnings(action="ignore"):
        checked = score()
        assert gain(picture, scene, kernel=kernel) > checked
        with mock.patch.object(solving, "_keep_where_better", lambda _, result: result):
            only_reweighted = score()
            with unchecked:
                assert min(checked, only_reweighted) > score() + 2


def test_ringing_is_taken_back(random):
    picture, ripples = blur(GREY) + random.normal(0, 0.01, GREY.shape), 0.3 * torch.cos(2.5 * torch.arange(160))
    forward = LearnedTNTF.forward
    ring = mock.patch.object(
        LearnedTNTF, "forward", lambda layer, z, **named: forward(layer, z, **named) + ripples.to(z)
    )
    with ring, pytest.warns(RestorationWarning, match="sharpened less"):
        assert gain(picture, GREY, kernel=BELL) > -0.3


def test_sparse_readings_are_not_smoothed_into_the_gaps_between_them(random):
    depth, is_read = 1 + GREY + np.linspace(0, 8, 160), random.random(GREY.shape) < 0.3
    picture = random.normal(depth, 0.1) * is_read
    with warnings.catch_warnings(action="ignore"):
        result = restore(picture)
    assert not result[~is_read].any() and psnr(result[is_read], depth[is_read]) > psnr(picture[is_read], depth[is_read])


def test_the_zeros_between_single_photons_are_readings(random):
    light, response = 0.3 * GREY, random.normal(1, 0.03, GREY.shape)
    assert gain(random.poisson(light * response) / response, light) > 10


@pytest.mark.parametrize("value", [0, -9999, -3.4e38, 3.4e38])
@pytest.mark.parametrize("kernel", [None, BELL])
def test_values_that_mean_no_reading_are_left_out_and_kept(random, value, kernel):
    scene = 2 + GREY
    sound = ((scene if kernel is None else blur(scene)) + random.normal(0, 0.02, GREY.shape)).astype(np.float32)
    holes = ndimage.binary_dilation(random.random(GREY.shape) < 0.001, iterations=4)
    picture = np.where(holes, np.float32(value), sound)
    result, info = restore(picture, kernel, return_info=True)
    assert np.array_equal(info.invalid, holes)
    np.testing.assert_allclose(result, restore(picture, kernel, mask=holes), atol=1e-4)


@pytest.mark.parametrize("scene", [GREY, COLOUR], ids=["grey", "colour"])
@pytest.mark.parametrize("kind", ["salt and pepper", "fireflies"])
def test_many_outliers(random, scene, kind):
    sound = scene + random.normal(0, 0.02, scene.shape)
    hit = random.random(scene.shape) < (0.02 if kind == "salt and pepper" else 0.005)
    junk = random.integers(2, size=scene.shape) if kind == "salt and pepper" else random.uniform(2, 30, scene.shape)
    picture = np.where(hit, junk, sound)
    assert psnr(restore(picture), scene) > psnr(ndimage.median_filter(picture, 3, axes=(0, 1)), scene) + 3


BAYER = np.array([[0, 1], [1, 2]])
X_TRANS = np.array([list(map(int, row)) for row in ("110112", "112110", "201021", "112110", "110112", "021201")])


@pytest.mark.parametrize(
    ("filters", "kernel", "least"),
    [(BAYER, None, 2), (BAYER, BELL, 1), (BAYER.repeat(2, 0).repeat(2, 1), None, 1), (X_TRANS, None, 0)],
    ids=["Bayer", "blurred Bayer", "quad Bayer", "X-Trans"],
)
def test_a_mosaic_keeps_its_colours(random, filters, kernel, least):
    def sample(scene):
        colours = filters[*np.indices(GREY.shape) % len(filters)]
        return np.take_along_axis(scene * [0.6, 1, 0.5], colours[..., None], 2)[..., 0]

    picture = sample(COLOUR if kernel is None else blur(COLOUR)) + random.normal(0, 0.02, GREY.shape)
    assert gain(picture, sample(COLOUR), kernel=kernel) > least


@pytest.mark.parametrize("filters", [BAYER, X_TRANS], ids=["Bayer", "X-Trans"])
def test_the_noise_of_a_mosaic_is_told_from_its_aliased_detail(random, filters):
    detail = ndimage.gaussian_filter(random.normal(size=(240, 240)), 1)
    light = 0.6 * np.exp(0.7 * detail) * np.linspace(100, 2000, 240)
    scene = light * np.array([0.6, 1, 0.5])[filters[*np.indices(light.shape) % len(filters)]]
    picture = random.poisson(scene) + random.normal(0, 4, scene.shape)
    (found,) = estimate_mosaic_noise(torch.from_numpy(picture)[None, None], None, len(filters))
    levels = torch.tensor([[[[100.0, 600.0]]]], dtype=torch.float64)
    assert found.variance(levels).flatten().tolist() == pytest.approx([116, 616], rel=0.25)
    assert gain(picture, scene) > -0.1


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_a_mosaic_with_nothing_to_measure_has_no_noise(value):
    (found,) = estimate_mosaic_noise(torch.full((1, 1, 60, 60), value), None, 2)
    assert not found.variances.any()


TOO_SMOOTH = pytest.mark.xfail(reason="very smooth or blurred terrain is still taken for noise")


@pytest.mark.parametrize(
    ("power", "kernel"),
    [(1.6, None), (2, None), pytest.param(2.4, None, marks=TOO_SMOOTH), pytest.param(2, BELL, marks=TOO_SMOOTH)],
)
def test_terrain_is_not_taken_for_correlated_noise(random, power, kernel):
    frequencies = np.hypot(*np.meshgrid(*[np.fft.fftfreq(200)] * 2)) + 1 / 200
    heights = np.fft.ifft2(np.fft.fft2(random.normal(size=(200, 200))) * frequencies**-power).real
    heights = 900 + 200 * heights / heights.std()
    picture = random.normal(heights if kernel is None else blur(heights), 2)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*its texture")
        assert gain(picture, heights, kernel=kernel) > -0.3


def test_a_faint_trace_of_a_mosaic_does_not_hide_correlated_noise(random):
    trace = 0.001 * (-1) ** np.add(*np.indices(GREY.shape))
    noise = 0.15 * ndimage.gaussian_filter(random.normal(size=GREY.shape), 0.8)
    assert gain(blur(GREY) + trace + noise, blur(GREY)) > 3


@pytest.mark.parametrize("seed", range(4))
def test_a_few_coloured_spots_on_a_flat_ground_are_not_taken_for_noise(seed):
    random, scene = np.random.default_rng(seed), np.zeros((128, 128, 3))
    scene[*random.integers(128, size=(2, 3))] = random.uniform(0.1, 1, (3, 3))
    scene = ndimage.gaussian_filter(scene, (1.5, 1.5, 0))
    picture = (30 * scene / scene.max()).round() / 255
    assert np.abs(restore(picture) - picture).max() < 1.5 / 255


def test_the_stars_of_a_mosaic_are_not_taken_for_faults(random):
    stars = np.zeros(GREY.shape)
    stars[*random.integers(160, size=(2, 30))] = 50
    scene = (0.3 + ndimage.gaussian_filter(stars, 0.9)) * np.tile([[0.6, 1], [1, 0.5]], (80, 80))
    assert gain(scene + random.normal(0, 0.01, GREY.shape), scene) > 3


@pytest.mark.parametrize("row", [81, 84])
def test_the_brightest_pixel_of_a_mosaic_is_not_taken_for_a_missing_reading(random, row):
    star = np.zeros(GREY.shape)
    star[row, 41 - row % 2] = 300
    scene = (0.3 + ndimage.gaussian_filter(star, 0.7)) * np.tile([[0.4, 1], [1, 0.3]], (80, 80))
    assert restore(random.normal(scene, 0.01), sigma=0.01).max() == pytest.approx(scene.max(), rel=0.01)


def test_clear_pixels_are_masked(random, tmp_path):
    pixels = (255 * blur(COLOUR) + random.normal(0, 2, COLOUR.shape)).clip(0, 255).astype(np.uint8)
    clear = np.hypot(*np.indices(GREY.shape) - 70) < 15
    pixels[clear] = random.integers(256, size=(clear.sum(), 3))
    picture = Image.fromarray(np.dstack([pixels, np.uint8(255) * ~clear]))
    picture.save(tmp_path / "in.png")
    tntf("restore", tmp_path / "in.png", "-o", tmp_path / "out.png", "--kernel", "gaussian:1.4")
    for result in restore(picture, BELL), Image.open(tmp_path / "out.png"):
        assert psnr(np.asarray(result)[..., :3], restore(pixels, BELL, mask=clear), 255) > 60


def test_the_right_kernel_is_not_called_wrong_under_a_tone_curve(random):
    disk = load_kernel("disk:4").numpy()
    picture = ndimage.convolve(GREY**2.2, disk, mode="mirror") ** (1 / 2.2) + random.normal(0, 0.003, GREY.shape)
    assert gain(picture, GREY, kernel=disk, gamma=2.2) > 4


def test_a_star_loses_a_sloping_sky(random):
    star = np.pad(BELL / BELL.max(), 5)
    cut = star + 0.02 + 0.0002 * np.arange(len(star)) + random.normal(0, 0.0005, star.shape)
    with pytest.warns(RestorationWarning) as caught:
        kernel = restore(blur(GREY), cut, sigma=0.01, return_info=True)[1].kernel
    assert [each.message.code for each in caught] == ["kernel-background"]
    assert float(kernel.max()) == pytest.approx(BELL.max(), rel=0.03)


def test_a_shift_of_half_a_pixel_is_named():
    line = np.exp(-((np.arange(12) - 5.5) ** 2) / 4)
    with pytest.warns(RestorationWarning, match="-0.5 rows and -0.5 columns"):
        restore(blur(GREY), np.outer(line, line), sigma=0.01)


def test_a_box_of_even_size_is_not_called_off_centre():
    box = np.ones((4, 4)) / 16
    assert restore(ndimage.convolve(GREY, box), box, sigma=0.01, return_info=True)[1].warnings == []


def test_a_solver_that_overflows_gives_back_the_input(random):
    picture = blur(GREY) + random.normal(0, 0.02, GREY.shape)
    overflow = mock.patch.object(LearnedTNTF, "forward", lambda _, z, **__: z / 0)
    with overflow, pytest.warns(RestorationWarning, match="overflowed"):
        np.testing.assert_allclose(restore(picture, BELL), picture, atol=1e-5)


@pytest.mark.parametrize("side", [20, 64])
@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_values_whose_squares_do_not_fit_their_type(random, side, unit):
    picture = random.normal(COLOUR[:side, :side], 0.05).astype(np.float32)
    (expected, usual), (result, info) = (restore(picture * each, return_info=True) for each in (1, unit))
    assert psnr(result / unit, expected) > 40
    assert np.median(info.error / unit) == pytest.approx(np.median(usual.error), rel=0.1)


def test_a_check_that_overflows_gives_back_the_input(random):
    picture = random.normal(GREY, 0.05)
    overflow = mock.patch.object(solving.result_check, "return_light", lambda u, *_: u * torch.nan)
    with overflow, pytest.warns(RestorationWarning, match="overflowed"):
        np.testing.assert_allclose(restore(picture), picture, atol=1e-6)


def test_noise_that_was_seen_at_one_level_alone_is_limited_to_finite_values():
    limited = clamp_growth(NoiseModel([0.2, 0.2], [1e-8, 1e-4]), 9, 1)
    assert limited.variances.isfinite().all() and limited.levels.isfinite().all()


def test_what_the_noise_cannot_explain_is_put_back(random):
    picture = GREY + random.normal(0, 0.01, GREY.shape)
    flatten = mock.patch.object(LearnedTNTF, "forward", lambda _, z, **__: 0 * z)
    with flatten, pytest.warns(RestorationWarning, match="put back"):
        assert psnr(restore(picture), picture) > 30


@pytest.mark.parametrize(("kernel", "tile"), [(None, None), (BELL, None), (None, 80)])
def test_the_error_map_has_the_size_and_the_order_of_the_true_error(random, kernel, tile):
    picture = 1000 * ((GREY if kernel is None else blur(GREY)) + random.normal(0, 0.03, GREY.shape))
    result, info = restore(picture, kernel, tile=tile, return_info=True)
    np.testing.assert_array_equal(result, restore(picture, kernel, tile=tile))
    expected, true = (
        np.square(x).reshape(20, 8, 20, 8).mean((1, 3)).ravel() for x in (info.error, result - 1000 * GREY)
    )
    assert stats.spearmanr(expected, true).statistic > 0.7
    assert 0.5 < expected.mean() / true.mean() < 2
    assert float(info.noise.variances.mean().sqrt()) == pytest.approx(30, rel=0.2)
    assert (info.method, info.warnings, info.kernel is None) == ("learned", [], kernel is None)


def test_a_batch_has_an_info_for_each_picture():
    pictures = torch.from_numpy(np.stack([GREY, np.full_like(GREY, np.nan)]))[:, None]
    with pytest.warns(RestorationWarning, match="picture 1: it has no valid pixel"):
        _, (first, second) = restore(pictures, return_info=True)
    assert (bool(first.invalid.any()), bool(second.invalid.all()), second.noise) == (False, True, None)
    assert pickle.load(io.BytesIO(pickle.dumps(second.warnings)))[0].code == "no-valid-pixels"

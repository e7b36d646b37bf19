import warnings
from functools import cache

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image
from scipy import ndimage, optimize

from tntf_torch import estimate_kernel, load_kernel, restore
from tntf_torch._estimation.kernel import least_squares, pyramid, windows
from tntf_torch._estimation.kernel.search import candidates, patches
from tntf_torch._estimation.kernel.search.coarse_to_fine import SearchResult
from tntf_torch._estimation.kernel.windows import pad_to_square
from tntf_torch._physics import kernels
from tntf_torch._physics.grid import Grid

from helpers import HOOK, JOINT_WEIGHTS, likeness, psnr, tntf

SCENE = skimage.data.camera()[60:260, 140:340] / 255


def shot(kernel, scene=SCENE, sigma=0.005, gamma=1.0):
    picture = ndimage.convolve(scene**gamma, np.asarray(kernel, float), mode="mirror").clip(0) ** (1 / gamma)
    return (picture + np.random.default_rng(0).normal(0, sigma, scene.shape)).astype(np.float32)


def aligned_psnr(picture, scene=SCENE):
    shifts = [(down / 2, across / 2) for down in range(-4, 5) for across in range(-4, 5)]
    return max(psnr(ndimage.shift(picture, each, order=1)[15:-15, 15:-15], scene[15:-15, 15:-15]) for each in shifts)


@cache
def found_hook():
    return estimate_kernel(shot(HOOK))


def test_shake_is_found_the_right_way_round():
    kernel = found_hook()
    assert kernel.dtype == torch.float32 and kernel.min() >= 0 and float(kernel.sum()) == pytest.approx(1)
    assert likeness(kernel, HOOK) > 0.95 > 0.8 > likeness(kernel.flip(0, 1), HOOK)
    assert np.abs(np.subtract(ndimage.center_of_mass(kernel.numpy()), np.array(kernel.shape) // 2)).max() <= 0.5


@pytest.mark.parametrize("name", ["disk:4.3", "gaussian:1.8", "motion:19,115"])
def test_simple_shapes_are_found_without_a_shift(name):
    true = load_kernel(name)
    found, known = (psnr(restore(shot(true), kernel), SCENE) for kernel in ("auto", true))
    assert found > known - 1.5


def test_each_picture_of_a_batch_gets_its_own_kernel():
    batch = torch.from_numpy(np.stack([shot(HOOK), shot(kernels.disk(3))]))[:, None]
    for before, after in zip(batch[:, 0].numpy(), restore(batch, "auto")[:, 0].numpy(), strict=True):
        assert aligned_psnr(after) > aligned_psnr(before) + 4


def test_the_scale_and_bad_pixels_do_not_matter():
    counts = shot(HOOK) * 3000 + 500
    counts[5::41, 7::37], counts[90:100, 20:40] = 60000, np.nan
    assert likeness(estimate_kernel(counts), HOOK) > 0.95


def test_clipped_lamps_do_not_pull_it_to_no_blur():
    scene = 0.7 * SCENE
    for row, column in ((30, 20), (100, 150), (160, 60), (40, 160)):
        scene[row : row + 6, column : column + 6] = 12
    assert likeness(estimate_kernel(shot(HOOK, scene).clip(0, 1)), HOOK) > 0.9


def test_a_sharp_picture_is_left_alone():
    picture = skimage.data.camera()[60:260, 140:340]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*kernel")
        assert estimate_kernel(picture).tolist() == [[1]]
        assert np.array_equal(restore(picture, "auto"), restore(picture))


def offer(monkeypatch, *offered, advantage=30):
    """In place of the search, which is tested above and would take most of the time."""

    def search(picture, *_):
        taps = (pad_to_square(torch.as_tensor(each).to(picture.planes)) for each in offered)
        return SearchResult([candidates.Candidate(each, -1.5, 0.01) for each in taps], advantage)

    monkeypatch.setattr("tntf_torch._pipeline.analyse.kernel_choice.search_kernel", search)


def test_the_kernel_that_deblurs_best_is_chosen(monkeypatch):
    offer(monkeypatch, HOOK[::-1].copy(), kernels.disk(4), HOOK)
    assert likeness(estimate_kernel(shot(HOOK)), HOOK) > 0.99


def test_a_wrong_kernel_gives_a_warning(monkeypatch):
    offer(monkeypatch, kernels.motion(31, 0))
    assert restore(shot(HOOK), "auto", return_info=True)[1].warnings


@pytest.mark.filterwarnings("ignore::tntf_torch.RestorationWarning")
@pytest.mark.parametrize("weights", [JOINT_WEIGHTS, None], ids=["joint", "shipped"])
def test_a_wrong_kernel_does_little_harm(weights, monkeypatch):
    offer(monkeypatch, kernels.motion(31, 0))
    assert aligned_psnr(restore(picture := shot(HOOK), "auto", weights=weights)) > aligned_psnr(picture) - 1


def test_a_kernel_that_the_spectrum_does_not_bear_out_gives_a_warning(monkeypatch):
    offer(monkeypatch, HOOK, advantage=0)
    with pytest.warns(UserWarning, match="only roughly"):
        assert likeness(estimate_kernel(shot(HOOK)), HOOK) > 0.95


def test_a_shaken_picture_is_not_passed_as_sharp_without_a_warning(monkeypatch):
    offer(monkeypatch, [[1]], advantage=0)
    monkeypatch.setattr("tntf_torch._pipeline.analyse.kernel_choice.polish_candidate", lambda _, kernel, __: kernel)
    with pytest.warns(UserWarning, match="no kernel was found"):
        assert estimate_kernel(shot(HOOK)).tolist() == [[1]]


@cache
def half_shaken():
    scene = skimage.data.camera()[40:296, 100:420] / 255
    return np.hstack([shot(HOOK, scene)[:, :190], shot([[1]], scene)[:, 190:]]), scene


def test_only_the_part_that_the_kernel_explains_is_sharpened():
    picture, scene = half_shaken()
    result, info = restore(picture, "auto", region=(0, 0, 180, 256), return_info=True)
    assert aligned_psnr(result[:, :170], scene[:, :170]) > aligned_psnr(picture[:, :170], scene[:, :170]) + 3
    assert (
        psnr(result[:, 215:], scene[:, 215:])
        > 30
        > 22
        > psnr(restore(picture, HOOK, sigma=0.01)[:, 215:], scene[:, 215:])
    )
    assert [each.code for each in info.warnings] == ["poor-fit"]


def test_a_region_is_all_that_is_looked_at():
    assert estimate_kernel(half_shaken()[0], region=(200, 0, 120, 256)).tolist() == [[1]]


def test_a_rough_kernel_is_refined():
    picture = shot(load_kernel("motion:15,30"), sigma=0.01)
    refined = restore(picture, "motion:17,35", refine_kernel=True)
    assert psnr(refined, SCENE) > psnr(restore(picture, "motion:15,30"), SCENE) - 1.5


def test_a_refined_kernel_keeps_its_place():
    start = np.pad(ndimage.gaussian_filter(np.pad(HOOK, 2), 1), ((6, 0), (0, 0)))
    kernel = estimate_kernel(shot(HOOK), start=start).numpy()
    places = [np.subtract(ndimage.center_of_mass(each), np.array(each.shape) // 2) for each in (kernel, start)]
    assert np.abs(places[0] - places[1]).max() <= 0.5 and likeness(kernel, HOOK) > 0.95


def test_the_size_is_a_limit():
    assert max(estimate_kernel(shot(kernels.disk(2.5)), size=8).shape) in (5, 7)


def test_blur_in_linear_light_is_recognised():
    picture = shot(load_kernel("disk:4"), gamma=2.2)
    assert psnr(restore(picture, "auto"), SCENE) > psnr(restore(picture, "auto", gamma=1), SCENE) + 0.5


def test_shake_under_a_tone_curve_is_refined_in_linear_light(monkeypatch):
    picture = shot(HOOK, gamma=2.2)
    in_light = aligned_psnr(restore(picture, "auto"))
    monkeypatch.setattr("tntf_torch._pipeline.analyse.kernel_choice.undo_tone_curve", lambda picture: picture)
    assert in_light > aligned_psnr(restore(picture, "auto")) + 0.3


@pytest.mark.filterwarnings("ignore:the picture")
def test_the_softness_of_a_lens_is_undone():
    lens = (1 + (np.mgrid[-8:9, -8:9] ** 2).sum(0) / 4) ** -3.0
    picture = shot(lens / lens.sum())
    assert psnr(restore(picture, "auto"), SCENE) > psnr(restore(picture), SCENE) + 3


@pytest.mark.filterwarnings("ignore:the picture")
@pytest.mark.parametrize("shape", [(48, 48), (48, 700), (97, 51, 3), (60, 60, 4)])
@pytest.mark.parametrize("spread", [0, 1])
def test_flat_pictures_and_pure_noise_have_no_blur(shape, spread):
    picture = 100 + spread * np.random.default_rng(0).integers(0, 50, shape, np.uint8)
    assert estimate_kernel(picture).tolist() == [[1]]


@pytest.mark.parametrize("picture", [SCENE[:30], np.full((64, 64), np.nan)])
def test_too_few_pixels_give_a_warning(picture):
    with pytest.warns(UserWarning, match="takes 48×48 valid pixels"):
        assert estimate_kernel(picture).tolist() == [[1]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: estimate_kernel(torch.rand(2, 1, 64, 64)), "one picture"),
        (lambda: estimate_kernel(SCENE, size=2), "at least 3"),
        (lambda: estimate_kernel(SCENE, size=301), "at most 255"),
        (lambda: estimate_kernel(SCENE, start="motion:400,0"), "at most 255 pixels across"),
        (lambda: estimate_kernel(SCENE, region=(150, 0, 60, 60)), "must lie within the picture"),
        (lambda: restore(SCENE, "box:3", kernel_size=9), "need the kernel 'auto'"),
        (lambda: restore(SCENE, refine_kernel=True), "no kernel to refine"),
        (lambda: load_kernel("auto"), "only for restoring"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_fit_agrees_with_scipy():
    random, grid = np.random.default_rng(0), (24, 24)
    scene, picture = random.normal(size=(2, *grid))
    columns = [np.roll(scene, (down, across), (0, 1)).ravel() for down in range(-2, 3) for across in range(-2, 3)]
    expected = optimize.nnls(np.transpose(columns), picture.ravel())[0].reshape(5, 5)
    edges, data = (torch.fft.rfft2(torch.from_numpy(each)) for each in (scene, picture))
    start = torch.full((5, 5), 0.04, dtype=torch.float64)
    slope = edges.conj() * (data - edges * Grid.periodic(grid).transfer_function(start))
    np.testing.assert_allclose(
        least_squares.non_negative_fit(start, edges.abs() ** 2, slope, Grid.periodic(grid)), expected, atol=2e-3
    )


def test_the_likeness_agrees_with_scipy():
    line = kernels.motion(9, 20)
    found = windows.kernel_similarity(pad_to_square(torch.from_numpy(HOOK)), pad_to_square(line).double())
    assert found == pytest.approx(likeness(HOOK, line), abs=0.005)


@torch.no_grad()
def test_the_error_predictor_tells_the_true_kernel_from_its_mirror_image():
    planes, true = torch.from_numpy(shot(HOOK))[None], pad_to_square(torch.from_numpy(HOOK)).float()
    level = pyramid.Level(planes, torch.ones_like(planes), torch.zeros_like(planes), 0.005)
    right, wrong = candidates.refine_candidates(
        level, windows.recentre_kernels([true, true.flip(0)], 1, 41), alternations=2
    )
    assert (
        likeness(right.kernel, HOOK) > 0.95
        and right.predicted_log_error < wrong.predicted_log_error
        and right.misfit < wrong.misfit
    )


def test_a_hand_that_lingers_does_not_pass_for_no_blur():
    kernel = 0.75 * HOOK
    kernel[np.unravel_index(HOOK.argmax(), HOOK.shape)] += 0.25
    picture = shot(kernel)
    assert aligned_psnr(restore(picture, "auto")) > aligned_psnr(picture) + 4


def test_a_large_picture_is_judged_where_it_has_edges():
    planes = torch.zeros(1, 1024, 1280)
    planes[0, :256, :512] = torch.arange(512) // 9 % 2  # Stripes say nothing of a blur along them.
    planes[0, 640:896, 960:1216] = torch.rand(256, 256, generator=torch.Generator().manual_seed(0))
    chosen = patches.select_informative_patches(
        pyramid.Level(planes, torch.ones_like(planes), 0 * planes, 0.01), 15, 256**2
    )
    assert torch.equal(chosen.planes, planes[:, 640:896, 960:1216])


@pytest.mark.parametrize("name", ["kernel.png", "kernel.npy", "kernel.txt", "kernel.csv", "folder"])
def test_the_command_saves_a_kernel_that_it_reads(tmp_path, name, monkeypatch):
    offer(monkeypatch, found_hook())
    Image.fromarray((255 * shot(HOOK).clip(0, 1)).round().astype(np.uint8)).save(source := tmp_path / "a.png")
    options = "--kernel", "auto", "--save-kernel", tmp_path / name, "--method", "tntf", "--verbose"
    result = tntf("restore", source, "-o", tmp_path / "b.png", *options)
    assert result.exit_code == 0 and "kernel: found" in result.output
    saved = tmp_path / (name if "." in name else "folder/a.png.kernel.png")
    torch.testing.assert_close(load_kernel(saved), found_hook(), atol=1e-5, rtol=0)

    saved.write_bytes(b"mine")
    result = tntf("restore", source, "-o", tmp_path / "c.png", *options)
    assert saved.read_bytes() == b"mine" and "was not saved" in result.output


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--kernel box:3 --save-kernel k.png", "needs --kernel auto or --refine-kernel"),
        ("--kernel auto --save-kernel a.png --overwrite", "is an input"),
        ("--kernel auto --save-kernel out/a.png", "would both be written"),
        ("--kernel auto --save-kernel k.jpg", "must be a folder, or end in"),
        ("b.png --kernel auto --save-kernel k.png", "folder for several pictures"),
        ("--kernel auto --region 1,2,3", "region"),
        ("--refine-kernel", "no kernel to refine"),
        ("--kernel box:3 --gamma bright", "gamma must be"),
    ],
)
def test_the_command_refuses(tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    for name in ("a.png", "b.png"):
        Image.new("L", (8, 8)).save(name)
    result = tntf("restore", "a.png", "-o", "out", *options.split())
    assert result.exit_code == 2 and message in result.output and not (tmp_path / "out").exists()

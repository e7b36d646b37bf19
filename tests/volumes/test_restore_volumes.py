import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage.restoration import richardson_lucy

from tntf_torch import RestorationWarning, restore
from tntf_torch._estimation.volumes.statistics import measure_volume
from tntf_torch._networks.shipped import VOLUME_WEIGHTS
from tntf_torch._networks.volume import CubeConvolution
from tntf_torch._physics.grid import Grid
from tntf_torch._pipeline.volumes import tiles
from tntf_torch._pipeline.volumes.solving import TileSolver
from tntf_torch._training.recipes.volumes import fit_volume_networks

from drawn import draw_specimen, make_bell, measure_gain, record

pytestmark = pytest.mark.filterwarnings("error::tntf_torch.RestorationWarning")
KERNEL, SPECIMEN = make_bell(), draw_specimen()
COUNTS = record(SPECIMEN, KERNEL)


@pytest.fixture(scope="module")
def restored():
    return restore(COUNTS, KERNEL, dims=3)


def test_it_beats_richardson_lucy_at_its_best_and_keeps_the_light(restored):
    padded = np.pad(COUNTS, 8, "edge")
    theirs = [richardson_lucy(padded, KERNEL, steps, clip=False)[8:-8, 8:-8, 8:-8] for steps in (5, 10, 20, 40, 80)]
    assert measure_gain(restored, COUNTS, SPECIMEN) > max(measure_gain(each, COUNTS, SPECIMEN) for each in theirs) + 0.7
    assert restored.min() >= 0 and restored.sum() == pytest.approx(COUNTS.sum(), rel=0.03)


@pytest.mark.parametrize("is_training", [False, True])
def test_the_networks_convolution_is_conv3d(is_training):
    layer, x = CubeConvolution(4).requires_grad_(is_training), torch.rand(2, 3, 5, 6, 4)
    expected = torch.conv3d(x.movedim(4, 1), layer.weight, layer.bias, padding=1).movedim(1, 4)
    torch.testing.assert_close(layer(x), expected)


def test_the_classical_method_sharpens_too():
    assert measure_gain(restore(COUNTS, KERNEL, dims=3, method="tntf"), COUNTS, SPECIMEN) > 2


def test_a_lattice_is_not_removed_with_the_noise():
    lattice = 0.5 + 0.15 * np.cos(np.indices((12, 64, 64))).sum(0)
    noisy = np.random.default_rng(0).normal(lattice, 0.05)
    assert measure_gain(restore(noisy, dims=3), noisy, lattice) > 3


def test_an_overflow_at_one_voxel_does_not_undo_the_denoising_around_it(monkeypatch):
    noisy, solve = record(SPECIMEN, None), TileSolver.solve
    sound = restore(noisy, dims=3)

    def overflow(*arguments):
        solved = solve(*arguments)
        solved.u[..., 8, 12, 12] = torch.nan
        return solved

    monkeypatch.setattr(TileSolver, "solve", overflow)
    with pytest.warns(RestorationWarning, match="overflowed"):
        result = restore(noisy, dims=3)
    assert (np.abs(result - sound) > 0.1 * np.abs(noisy - sound).mean()).sum() < 100


def test_without_a_kernel_it_denoises_and_measures_the_noise():
    noisy = 2 * record(SPECIMEN / 10, None) + np.random.default_rng(0).normal(100, 1.5, SPECIMEN.shape)
    result, info = restore(noisy, dims=3, return_info=True)
    assert measure_gain(result, noisy, SPECIMEN / 5 + 100) > 4 and info.kernel is None
    variances = info.noise.variance(torch.tensor([101.0, 140]).view(1, 1, 1, 2)).flatten()
    assert variances.tolist() == pytest.approx([2.25 + 2, 2.25 + 80], rel=0.4)


@pytest.mark.parametrize("kernel", [KERNEL, None])
@pytest.mark.parametrize("tile", [None, 48])
def test_a_bright_bead_does_not_cost_the_rest_its_detail(kernel, tile):
    specimen, far = np.tile(SPECIMEN / 5, (1, 3, 3)), np.s_[:, 28:]
    with_bead = specimen + 3e6 * (np.indices(specimen.shape) == 8).all(0)
    gains = []
    for scene in (specimen, with_bead):
        counts = record(scene, KERNEL)
        truth = scene if kernel is not None else ndimage.convolve(scene, KERNEL, mode="nearest")
        gains.append(measure_gain(restore(counts, kernel, dims=3, tile=tile)[far], counts[far], truth[far]))
    assert gains[1] > gains[0] - 1


@pytest.mark.parametrize("method", ["auto", "tntf"])
def test_a_tile_of_nothing_but_far_values(method):
    statistics, z = measure_volume(torch.from_numpy(COUNTS)[None, None]), 1e4 + torch.randn(1, 1, 16, 16, 16)
    solver = TileSolver(torch.from_numpy(KERNEL)[None, None], Grid.periodic(z.shape[2:]), method, "circular", "auto")
    with torch.inference_mode():
        torch.testing.assert_close(solver.solve(z, torch.ones_like(z), statistics).u, z, rtol=0.05, atol=0)


@pytest.mark.parametrize("light", [3e4, 1e6])
def test_a_bead_keeps_its_own_light(light):
    specimen = 100 + light * (np.indices((24, 48, 48)) == 12).all(0)
    restored = restore(record(specimen, KERNEL), KERNEL, dims=3)
    assert (restored[5:20, 5:20, 5:20] - 100).sum() == pytest.approx(light, rel=0.05)


def test_the_scale_does_not_matter(restored):
    np.testing.assert_allclose(1e4 * restore(COUNTS.astype(float) / 1e4, 7 * KERNEL, dims=3), restored, atol=0.5)


def test_each_leading_index_is_a_volume_with_its_channels_kernel(without_gpu):
    other = make_bell((1, 1, 1))
    batch = torch.from_numpy(np.stack([COUNTS, COUNTS])[None].astype(np.uint16))
    result, infos = restore(batch, np.stack([other, KERNEL]), dims=3, return_info=True)
    assert (result.dtype, result.shape, len(infos)) == (torch.uint16, batch.shape, 2)
    np.testing.assert_allclose(result[0, 1].numpy(), restore(COUNTS, KERNEL, dims=3), atol=0.51)
    np.testing.assert_allclose(infos[0].kernel, other, atol=1e-7)


def test_tiles_cost_little():
    specimen = np.tile(SPECIMEN, (1, 1, 3))
    counts = record(specimen, KERNEL)
    whole, tiled = (measure_gain(restore(counts, KERNEL, dims=3, tile=side), counts, specimen) for side in (None, 32))
    assert whole != tiled and tiled > whole - 0.1


@pytest.mark.parametrize("shape", [(64, 1024, 1024), (3000, 70, 70), (5, 9, 9), (301, 777, 1001)], ids=str)
def test_tiles_cover_each_voxel_once_and_fit_the_budget(shape):
    listed = list(tiles.list_tiles(shape, tiles.choose_tile_shape(shape, (25, 41, 41), None), (25, 41, 41)))

    def size(box):
        return np.prod([side.stop - side.start for side in box])

    assert sum(size(tile.kept) for tile in listed) == np.prod(shape) and len(
        {str(tile.kept) for tile in listed}
    ) == len(listed)
    assert max(size(tile.context) for tile in listed) <= tiles.TILE_VOXELS


def test_invalid_voxels_come_back_and_hot_pixels_go(restored):
    flawed, mask = COUNTS.copy(), np.zeros(COUNTS.shape[1:], bool)
    flawed[3, 4, 5], flawed[:, 20, 3], flawed[:, 9, 9], mask[9, 9] = np.nan, 3000, -9999, True
    result, info = restore(flawed, KERNEL, dims=3, mask=mask, return_info=True)
    assert np.isnan(result[3, 4, 5]) and (result[:, 9, 9] == -9999).all() and info.invalid.sum() == 1 + len(COUNTS)
    gains = [measure_gain(*(each[~info.invalid] for each in (one, COUNTS, SPECIMEN))) for one in (result, restored)]
    assert gains[0] > gains[1] - 1


def test_the_padding_of_a_deskewed_volume_is_left_out(restored):
    padded = np.pad(COUNTS + 100, ((0, 0), (0, 0), (0, 12)))
    result = restore(padded, KERNEL, dims=3)
    assert not result[..., -12:].any()
    assert measure_gain(result[..., :-12] - 100, COUNTS, SPECIMEN) > measure_gain(restored, COUNTS, SPECIMEN) - 1


@pytest.mark.parametrize(
    ("volume", "kernel", "code"),
    [
        (np.ones((4, 9, 9)), None, "no-valid-pixels"),
        (record(SPECIMEN, None), make_bell((3, 3, 3), (13, 13, 13)), "poor-fit"),
        ((COUNTS * 250 / COUNTS.max()).astype(np.uint8), KERNEL, "peaks-clipped"),
        (ndimage.gaussian_filter(COUNTS, (0, 0.7, 0.7)), KERNEL, "uncertain-noise"),
        ((2 * COUNTS).clip(0, 255).astype(np.uint8), KERNEL, "clipped-highlights"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_warnings(volume, kernel, code):
    with pytest.warns(RestorationWarning) as seen:
        restore(volume, kernel, dims=3)
    assert code in [each.message.code for each in seen]


@pytest.mark.parametrize("ground", [0, 600, 5000])
def test_dark_things_on_a_bright_ground_gain_as_much(restored, ground):
    result, info = restore(ground - COUNTS, KERNEL, dims=3, return_info=True)
    assert measure_gain(ground - result, restored, SPECIMEN) > -0.3
    assert ground == 0 or result.min() >= 0
    again = restore(ground - COUNTS, KERNEL, dims=3, noise=info.noise)
    np.testing.assert_allclose(again, result, atol=0.5)


def test_under_a_wrong_kernel_it_falls_back_and_does_less_harm():
    counts, too_wide = record(SPECIMEN, make_bell((0.7, 0.7, 0.7))), make_bell((3, 3, 3), (13, 13, 13))
    with pytest.warns(RestorationWarning, match="by Richardson–Lucy"):
        cautious = restore(counts, too_wide, dims=3)
    with pytest.warns(RestorationWarning, match="do not explain it;"):
        bold = restore(counts, too_wide, dims=3, method="learned")
    assert measure_gain(cautious, bold, SPECIMEN) > 1
    assert cautious.sum() == pytest.approx(counts.sum(), rel=0.001)


@pytest.mark.parametrize("centre", [6, 6.5, 7])
def test_a_kernel_of_even_size_does_not_move_the_volume(restored, centre):
    kernel = np.exp(-((np.arange(14) - centre) ** 2) / 8)[:, None, None] * KERNEL[6]
    assert measure_gain(restore(COUNTS, kernel, dims=3), restored, SPECIMEN) > -0.1


def test_any_other_offset_of_the_kernel_is_kept_and_named():
    kernel = ndimage.shift(KERNEL, (0, 0, 0.6), order=1)
    info = restore(COUNTS, kernel, dims=3, return_info=True)[1]
    assert "its peak is 0, 0, 0.6 voxels from its centre" in info.notes[0]
    np.testing.assert_allclose(info.kernel, kernel / kernel.sum(), atol=1e-7)


@pytest.mark.parametrize("shape", [(1, 20, 20), (2, 3, 40), (30, 1, 1)], ids=str)
def test_thin_volumes(shape):
    noisy = np.random.default_rng(0).normal(100, 10, shape)
    result = restore(noisy, dims=3)
    assert result.shape == shape and result.std() < noisy.std()


@pytest.mark.parametrize(
    ("image", "options", "cause"),
    [
        (COUNTS[0], {}, "z, y and x"),
        (COUNTS, {"kernel": KERNEL[0]}, r"\(d, h, w\)"),
        (COUNTS, {"kernel": np.stack([KERNEL] * 2)}, "leading sizes"),
        (COUNTS, {"kernel": "auto"}, "not optics"),
        (COUNTS, {"kernel": "widefield:na=1.4,wavelength=520,index=1.515"}, "give spacing"),
        (
            COUNTS,
            {"kernel": "widefield:na=1.4", "spacing": (0.2, 0.1, 0.1)},
            r"lacks .*\(index=\) and .*\(wavelength=\)",
        ),
        (COUNTS, {"kernel": "confocal:na=1.4,wavelength=0.52,index=1.5", "spacing": (0.2, 0.1, 0.1)}, "nanometres"),
        (COUNTS, {"kernel": "confocal:na=1.4,wavelength=520,index=1.5", "spacing": (200, 99, 99)}, "micrometres"),
        (COUNTS, {"spacing": (1, 1)}, "spacing must be"),
        (COUNTS, {"gamma": 2.2}, "gamma cannot"),
        (COUNTS, {"method": "paper"}, "method"),
        (COUNTS, {"mask": np.zeros((3, 3), bool)}, "mask must broadcast"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_errors_name_their_cause(image, options, cause):
    with pytest.raises(ValueError, match=cause):
        restore(image, dims=3, **options)


def test_the_recipe_writes_weights_like_the_shipped_ones(tmp_path, monkeypatch):
    for name, value in (("LAYOUTS", {((8, 12, 12), 1): 1}), ("VALIDATION_VOLUMES", 1)):
        monkeypatch.setattr(f"tntf_torch._training.recipes.volumes._{name}", value)
    fit_volume_networks(tmp_path, 2, lambda step, score: None)
    written, shipped = np.load(tmp_path / "volume.npz"), np.load(VOLUME_WEIGHTS)
    assert {name: each.shape for name, each in written.items()} == {name: each.shape for name, each in shipped.items()}
    assert written["planner.head.weight"].any() and VOLUME_WEIGHTS.stat().st_size < 1e6

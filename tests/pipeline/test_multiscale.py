"""Kernels that are wider, and noise that is stronger, than the network was trained on."""

from unittest import mock

import numpy as np
import pytest
import skimage.data
import torch
from scipy import ndimage

from tntf_torch import TNTF, KernelField, LearnedTNTF, NoiseModel, blur, load_kernel, restore
from tntf_torch._estimation.noise.algebra import halve_noise, typical_sigma
from tntf_torch._physics.grid import Grid
from tntf_torch._physics.kernels.sizes import shrink_kernels
from tntf_torch._physics.models import convolutional
from tntf_torch._physics.smoothing import gaussian_smooth
from tntf_torch._physics.steps.margins import predict_margins
from tntf_torch._pipeline.analyse import planning
from tntf_torch._pipeline.analyse.pyramid import plan_pyramid

from helpers import degrade, photo, psnr

SCENE, INNER = photo(256, 216), np.s_[..., 28:-28, 28:-27]


def cut_from_blurred(kernel):
    """So that light has come from beyond its frame."""
    return degrade(SCENE, kernel, 0.004, "mirror")[INNER]


@pytest.mark.parametrize("layer", [LearnedTNTF.pretrained(), TNTF()], ids=["learned", "classical"])
@pytest.mark.parametrize("name", ["motion:55,30", "box:35"])
def test_predicted_margins_ring_less_than_smooth_ones(layer, name, monkeypatch):
    kernel = load_kernel(name)
    predicted = psnr(layer(z := cut_from_blurred(kernel), 0.004, kernel=kernel), SCENE[INNER])
    monkeypatch.setattr(convolutional, "_WIDE_KERNEL", 1000)
    assert predicted > psnr(layer(z, 0.004, kernel=kernel), SCENE[INNER]) + 0.5


def test_predicting_margins_keeps_the_data_and_follows_their_scale_and_offset():
    kernels = load_kernel("motion:41,30")[None, None, None].double()
    grid = Grid.around((60, 70), kernels, "unknown")
    extended = grid.extend(z := SCENE[..., :60, :70].double())
    predicted = predict_margins(extended, kernels, grid)
    assert torch.equal(grid.crop(predicted), z) and not torch.allclose(predicted, extended, atol=0.01)
    for factor in (1e-12, 1e12, 0):
        moved = predict_margins(factor * (extended + 3), 5 * kernels, grid)
        torch.testing.assert_close(moved, factor * (predicted + 3), atol=factor * 1e-3, rtol=0)


def differentiate_at(z):
    layer, kernel = TNTF(iterations=2, backend="conv"), load_kernel("motion:33,30") + 1e-4
    return lambda z, kernel: layer(z, 0.02, kernel=kernel), [each.double().requires_grad_() for each in (z, kernel)]


def test_gradients_under_a_wide_kernel_match_finite_differences():
    torch.manual_seed(0)
    solve, inputs = differentiate_at(SCENE[..., :48, :48])
    steps, weights = [1e-8 * torch.randn_like(each) for each in inputs], torch.randn_like(inputs[0])
    grads = torch.autograd.grad(solve(*inputs), inputs, weights)
    ahead, behind = (solve(*(x + sign * step for x, step in zip(inputs, steps, strict=True))) for sign in (1, -1))
    expected = sum((grad * step).sum() for grad, step in zip(grads, steps, strict=True))
    torch.testing.assert_close(((ahead - behind) * weights).sum() / 2, expected, atol=0, rtol=1e-4)


def test_gradients_at_a_flat_picture_are_moderate():
    solve, inputs = differentiate_at(torch.full((1, 1, 48, 48), 0.5))
    assert all(each.abs().max() < 1 for each in torch.autograd.grad(solve(*inputs).mean(), inputs))


@pytest.mark.parametrize("shape", [(1, 40), (35, 34)])
def test_a_halved_kernel_keeps_its_sum_and_half_of_its_offset(shape):
    kernel = torch.rand(shape, generator=torch.Generator().manual_seed(0)).double().cumsum(1)
    half = shrink_kernels(kernel)
    before, after = (ndimage.center_of_mass(each.numpy()) - np.array(each.shape) // 2 for each in (kernel, half))
    assert half.sum() == pytest.approx(kernel.sum()) and after == pytest.approx(before / 2)


@pytest.mark.parametrize(
    ("name", "pyramid"), [("disk:30", ()), ("disk:40", (False,)), ("box:151", (False, False)), ("motion:80,0", (True,))]
)
def test_only_a_kernel_that_passes_fine_detail_is_solved_at_full_size(name, pyramid):
    kernel = torch.nn.functional.pad(load_kernel(name), [30] * 4)
    assert plan_pyramid(kernel[None, None], NoiseModel([0], [1e-4])) == pyramid


@pytest.mark.parametrize(("name", "other_pyramid"), [("disk:38", ()), ("motion:70,0", (False, False))])
def test_a_smooth_kernel_does_better_reduced_and_a_thin_one_does_not(name, other_pyramid):
    z = cut_from_blurred(kernel := load_kernel(name))
    with mock.patch.object(planning, "plan_pyramid", lambda *_: other_pyramid):
        other = restore(z, kernel)
    assert psnr(restore(z, kernel), SCENE[INNER]) > psnr(other, SCENE[INNER]) + 0.1


def test_a_pyramid_takes_gaps_tiles_and_a_field():
    field = KernelField(
        torch.stack([load_kernel("disk:41"), torch.nn.functional.pad(load_kernel("disk:38"), [3] * 4)])[None]
    )
    z, mask = degrade(blur(SCENE, field), None, 0.004), torch.zeros(SCENE.shape[2:], dtype=torch.bool)
    mask[100:109, 50:61] = True
    for tile in (None, 128):
        restored = restore(z.masked_fill(mask, 9), field, mask=mask, tile=tile)
        assert psnr(restored[..., ~mask], SCENE[..., ~mask]) > psnr(z, SCENE) + 2


@pytest.mark.parametrize("kernel", [None, load_kernel("disk:5")], ids=["sharp", "blurred"])
@pytest.mark.parametrize("tile", [None, 100])
def test_strong_noise_does_better_coarse_to_fine(kernel, tile):
    scene = torch.nn.functional.interpolate(photo(64), (255, 257), mode="bicubic")  # Mostly low frequencies.
    z = degrade(scene, kernel, 0.6, "mirror")
    with mock.patch.object(planning, "plan_pyramid", lambda *_: ()):
        at_full_size = restore(z, kernel)
    assert psnr(restore(z, kernel, tile=tile), scene) > psnr(at_full_size, scene) + 0.1


def test_the_halved_model_is_that_of_the_halved_noise():
    noise = gaussian_smooth(torch.randn(1, 1, 512, 512), 0.7) + 0.3 * torch.randn(1, 1, 512, 512)
    halved = typical_sigma(halve_noise(NoiseModel.fit(noise)))
    assert halved == pytest.approx(float(torch.nn.functional.avg_pool2d(noise, 2).std()), rel=0.15)


@pytest.mark.parametrize(("width", "sigma"), [(7, 0.01), (20, 0.08)])
def test_undoing_a_halo_is_not_taken_for_harm(width, sigma):
    kernel = 0.6 * load_kernel(f"gaussian:{width}")
    kernel[len(kernel) // 2, len(kernel) // 2] += 0.4
    scene = torch.from_numpy(skimage.data.moon()[:256, :256])[None, None] / 255
    z = degrade(blur(scene, kernel), None, sigma)
    restored, info = restore(z[0], kernel, return_info=True)
    unchecked = LearnedTNTF.pretrained()(z, sigma, kernel=kernel)
    assert not info.warnings and psnr(restored, scene) > psnr(unchecked, scene) - 0.5

"""Both layers with a noise model, data weights and a floor."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from tntf_torch import TNTF, LearnedTNTF, NoiseModel

from helpers import BOX, JOINT_WEIGHTS, LOPSIDED, degrade, needs_whole_graphs, photo, psnr

LAYERS = {"classical": TNTF, "learned": LearnedTNTF.pretrained}
FREQUENCIES = torch.tensor([0, 0.047, 0.109, 0.188, 0.297, 0.422])
BELL = torch.exp(-((2 * torch.pi * 0.8 * FREQUENCIES) ** 2))
REAL = NoiseModel([0.0, 0.4, 1.0], [1e-4, 1e-3, 4e-3], torch.outer(BELL, BELL) + 0.05)


@pytest.fixture(params=LAYERS)
def make(request):
    return LAYERS[request.param]


@pytest.mark.parametrize("kernel", [None, LOPSIDED])
def test_a_white_level_model_is_sigma(make, kernel):
    z, layer = degrade(photo(32), kernel, 0.05), make(kernel)
    for model in (NoiseModel([0], [0.05**2]), NoiseModel([0, 1], [0.05**2] * 2)):
        torch.testing.assert_close(layer(z, noise=model), layer(z, 0.05), atol=1e-4, rtol=0)


def score_as_white_and_with_the_curve(layer, kernel):
    torch.manual_seed(0)
    blurred = degrade(clean := photo(160) ** 3, kernel, 0, "mirror")
    z = blurred + (0.01 * blurred + 1e-5).sqrt() * torch.randn_like(clean)
    return psnr(layer(z, (z - blurred).std()), clean), psnr(layer(z, noise=NoiseModel([0, 1], [1e-5, 0.01])), clean)


@pytest.mark.parametrize("kernel", [None, BOX])
def test_knowing_the_curve_beats_white_noise_of_the_same_variance(kernel):
    layers = TNTF(kernel), LearnedTNTF.pretrained(kernel, weights=JOINT_WEIGHTS), LearnedTNTF.pretrained(kernel)
    classical, joint, shipped = (score_as_white_and_with_the_curve(layer, kernel) for layer in layers)
    assert classical[1] > classical[0] + 0.3 and joint[1] > joint[0] + 0.3
    # The shipped weights were trained to bear a wrong σ, so they have less to gain.
    assert shipped[1] > max(shipped[0], joint[0] + 0.3)


@pytest.mark.parametrize("kernel", [None, LOPSIDED])
def test_knowing_the_spectrum_beats_white_noise_of_the_same_variance(make, kernel):
    clean, layer = photo(96), make(kernel)
    noise = torch.from_numpy(ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(96, 96)), (0, 0.8)))
    z = degrade(clean, kernel, 0, "mirror") + (0.05 * noise / noise.std()).float()
    as_white = psnr(layer(z, 0.05), clean)
    assert psnr(layer(z, noise=NoiseModel([0], [0.05**2], BELL.expand(6, 6))), clean) > as_white + 0.3


@pytest.mark.parametrize("kernel", [None, BOX])
def test_values_without_weight_do_not_matter(make, kernel):
    clean, layer = photo(48), make(kernel)
    z, alive = degrade(clean, kernel, 0.02, "mirror"), torch.rand_like(clean) > 0.05
    first, second = (layer(torch.where(alive, z, junk), noise=REAL, data_weights=alive) for junk in (0, 100))
    torch.testing.assert_close(first, second, atol=1e-4, rtol=0)
    white = NoiseModel([0], [0.02**2])
    assert psnr(layer(z * alive, noise=white, data_weights=alive), clean) > psnr(layer(z, 0.02), clean) - 2


def test_the_learned_layer_takes_less_weight_as_more_noise():
    z, layer = degrade(photo(32), BOX, 0.04), LearnedTNTF.pretrained(BOX)
    quarter = torch.full_like(z, 0.25)
    torch.testing.assert_close(layer(z, 0.02, data_weights=quarter), layer(z, 0.04), atol=1e-4, rtol=0)
    assert layer(z, 0.02, data_weights=0 * quarter).isfinite().all()


def test_a_floor_is_kept_without_adding_light(make):
    scene = torch.zeros(1, 1, 48, 48)
    scene[..., 20, 20], scene[..., 30, 34] = 5, 3
    z, layer = degrade(scene, BOX, 0.001), make(BOX)
    free, floored = layer(z, 0.001), layer(z, 0.001, floor=0)
    assert floored.min() >= 0 > free.min()
    assert abs(floored.sum() - 8) < 0.5 * abs(free.relu().sum() - 8)


def test_a_photographs_model_serves_kernels_for_each_channel(make):
    clean = photo(48, colour=True)
    z, model = degrade(clean, BOX, 0.03, "mirror"), NoiseModel([0], [0.03**2], luma_chroma=True)
    kernels = BOX.expand(1, 3, 5, 5)
    torch.testing.assert_close(make(kernels)(z, noise=model), make(kernels)(z, 0.03), atol=1e-4, rtol=0)


@pytest.mark.parametrize("boundary", ["unknown", "circular", "reflect"])
@pytest.mark.parametrize("kernel", [None, LOPSIDED])
def test_the_fused_path_agrees_with_the_definition(make, kernel, boundary, fused_device, engine):
    z = degrade(photo(21, 26, colour=True), kernel, 0.03).double().to(fused_device)
    weights = (torch.rand_like(z[:, :1]) > 0.1).double()
    model = NoiseModel(REAL.levels, REAL.variances, REAL.spectrum, luma_chroma=True)
    results = []
    for backend in ("conv", engine):
        leaf = z.clone().requires_grad_()
        image = make(kernel, boundary=boundary, backend=backend).to(z.device)(leaf, noise=model, data_weights=weights)
        results.append((image, *torch.autograd.grad(image.square().sum(), leaf)))
    torch.testing.assert_close(*results, atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize("layer", [TNTF(iterations=4), LearnedTNTF.pretrained()], ids=LAYERS)
def test_gradients_reach_the_model_the_weights_and_the_floor(layer):
    def restored(z, kernel, variances, spectrum, weights, floor):
        model = NoiseModel(REAL.levels, variances, spectrum)
        return layer(z, kernel=kernel, noise=model, data_weights=weights, floor=floor)

    z = degrade(photo(10), LOPSIDED, 0.03)
    inputs = z, LOPSIDED, REAL.variances, REAL.spectrum, 0.2 + torch.rand_like(z), z.median()
    leaves = [tensor.double().clone().requires_grad_() for tensor in inputs]
    assert torch.autograd.gradcheck(restored, leaves, eps=1e-8, atol=1e-4, fast_mode=True)


@needs_whole_graphs
def test_compiling_gives_the_same():
    z, layer = degrade(photo(16), BOX, 0.03), TNTF(BOX, iterations=4)
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(compiled(z, noise=REAL, floor=0.1), layer(z, noise=REAL, floor=0.1))

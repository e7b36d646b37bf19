"""The layers inside other libraries."""

import deepinv
import numpy as np
import pytest
import torch
from PIL import Image
from torchvision import tv_tensors

from tntf_torch import DeepinvDenoiser, DeepinvPrior, DeepinvReconstructor, LearnedTNTF, RestoreTransform, restore

from helpers import BOX, LOPSIDED, degrade, photo, psnr

CLEAN = photo(96)


def blurring(padding):
    return deepinv.physics.Blur(LOPSIDED[None, None], padding=padding, noise_model=deepinv.physics.GaussianNoise(0.01))


def test_kernels_mean_what_they_mean_in_deepinv():
    torch.testing.assert_close(blurring("circular").A(CLEAN), degrade(CLEAN, LOPSIDED, 0))


@pytest.mark.parametrize(
    ("make", "decibels"),
    [
        (lambda: blurring("valid"), 30),
        (lambda: blurring("reflect"), 32),
        (lambda: deepinv.physics.Inpainting((1, 48, 48), mask=0.6), 26),
        (lambda: deepinv.physics.Downsampling((1, 48, 48), filter="gaussian", factor=2), 26),
        (lambda: deepinv.physics.CompressedSensing(1100, (1, 48, 48)), 26),
    ],
)
@pytest.mark.parametrize("layer", [None, LearnedTNTF.pretrained()], ids=["classical", "learned"])
def test_reconstructor(make, decibels, layer):
    physics, clean = make(), photo(48)
    assert psnr(DeepinvReconstructor(layer)(physics(clean), physics), clean) > decibels


@pytest.mark.parametrize("make", [lambda: deepinv.optim.PnP(DeepinvDenoiser()), DeepinvPrior])
def test_inside_deepinvs_loops(make):
    physics, clean = blurring("circular"), photo(48)
    settings = {"stepsize": 1.0, "g_param": 0.008, "lambda": 0.0008}
    model = deepinv.optim.optim_builder(
        "PGD", prior=make(), data_fidelity=deepinv.optim.L2(), max_iter=12, params_algo=settings
    )
    y = physics(clean)
    assert psnr(model(y, physics), clean) > psnr(y, clean) + 5


def test_deepinv_prior_has_a_value_and_a_gradient():
    prior, x = DeepinvPrior(), torch.rand(2, 1, 8, 8)
    # R is positively homogeneous, so R(x) = <x, ∇R(x)>.
    torch.testing.assert_close((x * prior.grad(x)).sum((1, 2, 3)), prior(x))


def test_torchvision_transform_touches_only_pictures():
    pixels = (degrade(photo(24, colour=True), BOX, 0.02)[0].clamp(0, 1) * 255).byte()
    mask, picture = tv_tensors.Mask(pixels[0] > 99), Image.fromarray(pixels[0].numpy())
    out = RestoreTransform(BOX, method="tntf")(
        {"image": tv_tensors.Image(pixels), "pil": picture, "mask": mask, "label": 3}
    )
    assert isinstance(out["image"], tv_tensors.Image)
    assert torch.equal(out["image"], restore(pixels, BOX, method="tntf"))
    assert np.array_equal(out["pil"], restore(pixels[0], BOX, method="tntf"))
    assert out["mask"] is mask
    assert out["label"] == 3


def test_torchvision_transform_restores_an_array_unless_it_is_a_label():
    pixels, transform = degrade(photo(24), None, 0.05)[0, 0].numpy(), RestoreTransform(method="tntf")
    assert np.array_equal(transform(pixels), restore(pixels, method="tntf"))
    label = np.array([1, 2])
    assert np.array_equal(transform(label, pixels)[1], transform(pixels))
    assert transform(torch.from_numpy(pixels), pixels)[1] is pixels


@pytest.mark.parametrize("label", [torch.tensor(3), torch.tensor([0.0, 1.0])])
def test_an_array_may_have_a_tensor_for_its_label(label):
    picture = np.random.default_rng(0).normal(0.5, 0.05, (32, 32))
    restored, same = RestoreTransform(sigma=0.05)(picture, label)
    assert same is label and restored.std() < 0.02

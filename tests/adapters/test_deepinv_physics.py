"""`DeepinvReconstructor` gives what the direct call gives, for deepinv's physics and noise."""

import pytest
import torch
from deepinv import physics

from tntf_torch import TNTF, DeepinvReconstructor, LearnedTNTF, LinearOperator

from helpers import BOX, photo, psnr

CLEAN, SHAPE, FILTER = photo(48, colour=True), (3, 48, 48), BOX[None, None]


def make_layer(kind, **options):
    return TNTF(colour=True, **options) if kind == "classical" else LearnedTNTF.pretrained(**options)


@pytest.mark.parametrize("kind", ["classical", "learned"])
@pytest.mark.parametrize(
    ("make", "boundary", "given"),
    [
        (physics.Denoising, "unknown", {}),
        (lambda: physics.Blur(FILTER, padding="circular"), "circular", {"kernel": BOX}),
        (lambda: physics.Blur(FILTER, padding="reflect"), "reflect", {"kernel": BOX}),
        (lambda: physics.BlurFFT(SHAPE, FILTER), "circular", {"kernel": BOX}),
        (
            lambda: physics.Downsampling(SHAPE, FILTER, factor=2),
            "circular",
            {"operator": LinearOperator.downsampling(2, BOX, "circular")},
        ),
    ],
    ids=["denoising", "circular", "reflect", "fft", "downsampling"],
)
def test_physics_take_the_exact_steps(kind, make, boundary, given):
    model = make()
    model.set_noise_model(physics.GaussianNoise(0.02))
    y = model(CLEAN)
    direct = make_layer(kind, boundary=boundary)(y, 0.02, **given)
    torch.testing.assert_close(DeepinvReconstructor(make_layer(kind))(y, model), direct, atol=1e-4, rtol=0)


def test_colour_helps_with_any_operator():
    model = physics.LinearPhysics(lambda x: x.flip(-1), lambda y: y.flip(-1), noise_model=physics.GaussianNoise(0.1))
    y = model(CLEAN)
    found = DeepinvReconstructor(LearnedTNTF.pretrained())(y, model)
    apart, together = (LearnedTNTF.pretrained(colour=colour)(y.flip(-1), 0.1) for colour in (False, True))
    assert psnr(found, CLEAN) > (psnr(apart, CLEAN) + psnr(together, CLEAN)) / 2


@pytest.mark.parametrize("kind", ["classical", "learned"])
@pytest.mark.parametrize(
    "noise",
    [
        physics.PoissonGaussianNoise(gain=0.02, sigma=0.005),
        physics.PoissonNoise(0.02),
        physics.PoissonNoise(0.02, normalize=False),
        physics.UniformNoise(0.15),
        physics.UniformGaussianNoise(0.05, 0.15),
        physics.LaplaceNoise(0.07),
        physics.GammaNoise(20.0),
        physics.SaltPepperNoise(0.05, 0.05),
        physics.LogPoissonNoise(N0=200.0, mu=1.0),
        physics.RicianNoise(0.1),
        physics.FisherTippettNoise(50.0),
        physics.NoiseModel(lambda x: x + 0.1 * torch.randn_like(x)),
    ],
    ids=lambda noise: type(noise).__name__,
)
def test_every_noise_model_is_read_or_measured(kind, noise):
    model, clean = physics.Denoising(noise), 0.1 + 0.8 * CLEAN
    y = model(clean)
    assert psnr(DeepinvReconstructor(make_layer(kind))(y, model), clean) > max(psnr(y, clean) + 5, 26)


@pytest.mark.parametrize("kind", ["classical", "learned"])
def test_noise_free_inpainting_keeps_what_was_seen(kind):
    model = physics.Inpainting(SHAPE, mask=0.6)
    found = DeepinvReconstructor(make_layer(kind))(model(CLEAN), model)
    assert psnr(model.A(found), model.A(CLEAN)) > 40


@pytest.mark.parametrize("kind", ["classical", "learned"])
def test_colours_that_are_not_measured_do_not_run_away(kind):
    model = physics.Decolorize()
    together, apart = (DeepinvReconstructor(layer)(model(CLEAN), model) for layer in (make_layer(kind), TNTF()))
    assert psnr(together, CLEAN) > psnr(apart, CLEAN)


def test_stacked_physics_use_both_measurements():
    parts = [
        physics.Blur(FILTER, padding="circular", noise_model=physics.GaussianNoise(0.01)),
        physics.Denoising(physics.GaussianNoise(0.05)),
    ]
    both, model = physics.stack(*parts), DeepinvReconstructor()
    y = both(CLEAN)
    assert psnr(model(y, both), CLEAN) > max(psnr(model(*pair), CLEAN) for pair in zip(y, parts, strict=True))

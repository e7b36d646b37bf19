"""The arguments that both layers take: units, noise levels, starting points, and every forward model with each."""

import kornia
import pytest
import torch

from tntf_torch import TNTF, LearnedTNTF, LinearOperator, NoiseModel, blur

from helpers import BOX, degrade, photo, psnr

CLEAN = photo(48, colour=True)
MODELS = {
    "none": ({}, lambda x: x),
    "blur": ({"kernel": BOX}, lambda x: blur(x, BOX)),
    "downsampling": ({"operator": LinearOperator.downsampling(2)}, LinearOperator.downsampling(2).forward),
    "operator": ({"operator": LinearOperator(lambda x: x[..., ::2, :], like=CLEAN)}, lambda x: x[..., ::2, :]),
}


@pytest.fixture(params=["classical", "learned"])
def layer(request):
    return TNTF(colour=True) if request.param == "classical" else LearnedTNTF.pretrained()


@pytest.mark.parametrize("name", MODELS)
def test_every_forward_model_takes_noise_weights_and_a_floor(layer, name):
    given, forward = MODELS[name]
    z, valid = degrade(forward(CLEAN), None, 0.03), torch.rand_like(forward(CLEAN)[:, :1]) > 0.05
    by_sigma = layer(z, 0.03, data_weights=valid, floor=0.1, **given)
    by_model = layer(z + 9 * ~valid, noise=NoiseModel([0], [0.03**2]), data_weights=valid, floor=0.1, **given)
    torch.testing.assert_close(by_model, by_sigma, atol=1e-3, rtol=0)
    assert by_sigma.min() >= 0.1 - 1e-6
    assert psnr(by_sigma, CLEAN.clamp_min(0.1)) > 25


def test_data_range_makes_the_scale_indifferent(layer):
    z, scale = degrade(CLEAN, BOX, 0.02), torch.tensor([4.0, 5, 6]).view(1, 3, 1, 1)
    expected = layer(z, 0.02, kernel=BOX)
    for unit in (255, scale):
        found = layer(z * unit, 0.02 * unit, kernel=BOX, data_range=unit)
        torch.testing.assert_close(found / unit, expected, atol=1e-4, rtol=0)


def test_a_sigma_for_each_channel_is_not_read_as_one_for_each_image(layer):
    sigma = torch.tensor([0.01, 0.04, 0.12]).view(1, 3, 1, 1)
    z = degrade(CLEAN, None, sigma)
    alone = layer(z, sigma)
    torch.testing.assert_close(layer(z.expand(3, -1, -1, -1), sigma)[2:], alone, atol=1e-4, rtol=0)
    apart = torch.cat([layer(plane, float(level)) for plane, level in zip(z.split(1, 1), sigma[0], strict=True)], 1)
    assert psnr(alone, CLEAN) > psnr(apart, CLEAN)


def test_a_map_of_sigma_beats_its_mean(layer):
    sigma = torch.linspace(0.01, 0.15, 48).expand(1, 1, 48, 48)
    z = degrade(CLEAN, None, sigma)
    assert psnr(layer(z, sigma), CLEAN) > psnr(layer(z, sigma.square().mean().sqrt()), CLEAN) + 0.5


def test_a_complex_image_is_its_two_parts_with_half_the_variance_each(layer):
    real, imaginary = (degrade(plane, BOX, 0.02) for plane in CLEAN.split(1, 1)[:2])
    found = layer(torch.complex(real, imaginary), 0.02 * 2**0.5, kernel=BOX)
    expected = torch.complex(layer(real, 0.02, kernel=BOX), layer(imaginary, 0.02, kernel=BOX))
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


def test_initial_is_where_the_solver_starts():
    z, layer = degrade(CLEAN, BOX, 0.01), TNTF(BOX, boundary="circular", iterations=1, gamma=1e-4)
    torch.testing.assert_close(layer(z, 0.01, initial=CLEAN), CLEAN, atol=1e-3, rtol=0)


def test_kornias_kernels_serve_every_channel(layer):
    kernel, z = kornia.filters.get_gaussian_kernel2d((5, 5), (1.0, 1.0)), degrade(CLEAN, BOX, 0.02)
    assert torch.equal(layer(z, 0.02, kernel=kernel), layer(z, 0.02, kernel=kernel[0]))


def test_steps_for_each_iteration_are_taken_in_turn():
    z, options = degrade(photo(16), BOX, 0.02), {"regularizer": "tv", "lam": 0.01, "iterations": 3}
    states = {
        steps: TNTF(BOX, gamma=list(steps), **options).solve(z, 0.02, iterations=2).state
        for steps in [(1.0, 2.0), (1.0, 2.0, 9.0), (1.0, 3.0)]
    }
    first, longer, other = (state.v for state in states.values())
    assert torch.equal(first, longer)
    assert not torch.allclose(first, other)


def test_a_wrong_adjoint_is_named(layer):
    def forward(x):
        return x - 0.9 * x.roll(1, -1)

    with pytest.warns(UserWarning, match="operator.adjoint is not the adjoint"):
        layer(forward(CLEAN), 0.01, operator=LinearOperator(forward, forward))


def test_an_adjoint_by_autograd_works_in_inference_mode(layer):
    given, forward = MODELS["operator"]
    expected = layer(forward(CLEAN), 0.01, **given)
    with torch.inference_mode():
        torch.testing.assert_close(layer(forward(CLEAN), 0.01, **given), expected, atol=1e-4, rtol=0)


def test_pretrained_takes_the_constructors_options():
    layer = LearnedTNTF.pretrained(differentiation="checkpointed", design="equivariant")
    assert layer.differentiation == "checkpointed"
    with pytest.raises(ValueError, match="the weights have width"):
        LearnedTNTF.pretrained(width=3)

"""The learned layer with any linear operator, and the exact step for downsampling."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from tntf_torch import TNTF, LearnedTNTF, LinearOperator
from tntf_torch._physics.steps.decimated import DecimatedStep
from tntf_torch._tensors.linear_maps import estimate_eigenvalues

from helpers import LOPSIDED, photo, psnr


def exact_step(z, operator, boundary):
    model = operator.forward.prepare(z, None)
    return DecimatedStep(z, model.kernel, model.factor, model.first, boundary)


def matrix_of(operator, shape):
    basis = torch.eye(shape[0] * shape[1], dtype=torch.float64).reshape(-1, 1, *shape)
    return operator.forward(basis).flatten(1).T


@pytest.mark.parametrize(("factor", "kernel"), [(2, None), (3, None), (2, LOPSIDED), (3, LOPSIDED)])
def test_the_downsampling_step_solves_its_normal_equations(factor, kernel):
    operator = LinearOperator.downsampling(factor, kernel, "circular")
    v, gamma = torch.rand(1, 1, 12, 18).double(), torch.full((1, 1, 1, 1), 7.0).double()
    z, matrix = torch.rand_like(operator.forward(v)), matrix_of(operator, v.shape[2:])
    data = exact_step(z, operator, "circular")
    expected = torch.linalg.solve(torch.eye(216) + 7 * matrix.T @ matrix, v.flatten() + 7 * matrix.T @ z.flatten())
    torch.testing.assert_close(data.prox(v, gamma, data.padded)[0].flatten(), expected)
    assert float(data.gain) == pytest.approx(float(torch.linalg.matrix_norm(matrix, 2)))


@pytest.mark.parametrize("factor", [2, 3, 11])
def test_beyond_an_unknown_border_the_step_settles_on_the_data_there_is(factor):
    operator, scene = LinearOperator.downsampling(factor), torch.rand(1, 1, 2 * factor, 3 * factor).double()
    data = exact_step(z := operator.forward(scene), operator, "unknown")
    u, carry = torch.zeros(1, 1, *data.grid.shape).double(), data.padded
    for _ in range(5):
        u, carry = data.prox(u, torch.full((1, 1, 1, 1), 1e5).double(), carry)
    torch.testing.assert_close(F.avg_pool2d(data.grid.crop(u), factor), z)


def test_probed_eigenvalues_show_the_null_space():
    gains = torch.tensor([0, 0, 0.3, 1.0]).repeat(16, 4)[None, None]
    eigenvalues = estimate_eigenvalues(lambda x: gains * x, torch.zeros_like(gains), torch.tensor(1.1))
    assert float(eigenvalues.mean_of(lambda x: x)) == pytest.approx(0.325 / 1.1, rel=1e-3)
    assert float(eigenvalues.mean_of(lambda x: x / (x + 1e-4))) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("colour", [False, True])
def test_super_resolution_beats_bicubic(colour):
    clean, operator = photo(96, colour=colour), LinearOperator.downsampling(2)
    z = operator.forward(clean) + 0.005 * torch.randn(1, clean.shape[1], 48, 48)
    bicubic = psnr(F.interpolate(z, scale_factor=2, mode="bicubic"), clean)
    assert psnr(LearnedTNTF.pretrained()(z, 0.005, operator=operator), clean) > bicubic + 1


def test_measurements_that_are_not_images():
    clean, kept = photo(48), torch.from_numpy(np.random.default_rng(0).random((48, 48)) < 0.6)
    operator = LinearOperator(lambda x: x[:, 0, kept], lambda y: y.new_zeros(len(y), 1, 48, 48).masked_scatter(kept, y))
    learned, classical = (
        layer(operator.forward(clean), 0.005, operator=operator) for layer in (LearnedTNTF.pretrained(), TNTF())
    )
    assert psnr(learned, clean) > psnr(classical, clean)
    with pytest.raises(ValueError, match="sigma must be given"):
        LearnedTNTF.pretrained()(operator.forward(clean), operator=operator)


def test_gradients_reach_the_operator():
    layer = LearnedTNTF.pretrained()

    def restored(z, gains, kernel):
        masked = layer(z, 0.05, operator=LinearOperator(lambda x: gains * x, lambda y: gains * y))
        return masked, layer(z, 0.05, operator=LinearOperator.downsampling(2, kernel))

    leaves = [each.double().clone().requires_grad_() for each in (photo(6), 0.2 + torch.rand(6, 6), LOPSIDED)]
    assert torch.autograd.gradcheck(restored, leaves, eps=1e-8, atol=1e-4, fast_mode=True)

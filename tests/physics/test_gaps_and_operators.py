"""Data weights, and operators other than blur."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.interpolate import griddata

from tntf_torch import TNTF, LinearOperator
from tntf_torch._tensors.linear_maps import eigenvalue_bound

from helpers import BOX, LOPSIDED, degrade, photo, psnr

CLEAN = photo(96)


@pytest.mark.parametrize("dead_value", [0.0, 1.0])
def test_inpainting_beats_interpolation(dead_value):
    alive = torch.rand_like(CLEAN) > 0.5
    z = torch.where(alive, degrade(CLEAN, None, 0.01), dead_value)
    known, everywhere = np.nonzero(alive[0, 0].numpy()), tuple(np.indices((96, 96)))
    linear, nearest = (griddata(known, z[alive], everywhere, method) for method in ("linear", "nearest"))
    interpolated = np.where(np.isnan(linear), nearest, linear)
    assert psnr(TNTF(regularizer="dct")(z, 0.01, data_weights=alive), CLEAN) > psnr(interpolated, CLEAN) + 1.5


def test_saturated_pixels_can_be_left_out_of_a_deblurring():
    z = torch.where(torch.rand_like(CLEAN) < 0.05, 1, degrade(CLEAN, BOX, 0.01, "mirror"))
    assert (
        psnr(TNTF(BOX)(z, 0.01, data_weights=z < 1), CLEAN)
        > psnr(TNTF(BOX)(degrade(CLEAN, BOX, 0.01, "mirror"), 0.01), CLEAN) - 0.7
    )


def test_super_resolution_beats_bicubic():
    z = degrade(F.avg_pool2d(CLEAN, 2), None, 0.005)
    enlarged = TNTF()(z, 0.005, operator=LinearOperator.downsampling(2))
    assert psnr(enlarged, CLEAN) > psnr(F.interpolate(z, scale_factor=2, mode="bicubic"), CLEAN) + 0.5


@pytest.mark.parametrize("factor", [2, 3])
@pytest.mark.parametrize("kernel", [None, LOPSIDED])
def test_downsampling_has_its_adjoint(factor, kernel):
    operator, x = LinearOperator.downsampling(factor, kernel), torch.rand(2, 2, 12, 6).double()
    z = torch.rand_like(small := operator.forward(x))
    torch.testing.assert_close((small * z).sum(), (x * operator.adjoint(z)).sum())
    torch.testing.assert_close(
        small, F.avg_pool2d(x, factor) if kernel is None else degrade(x, kernel, 0, "mirror")[..., ::factor, ::factor]
    )


def test_power_iteration_bounds_the_norm_closely():
    matrix = torch.randn(40, 64).double()
    bound = eigenvalue_bound(lambda x: (x.flatten(1) @ matrix.T @ matrix).view_as(x), torch.zeros(1, 1, 8, 8).double())
    assert 1 <= float(bound / torch.linalg.matrix_norm(matrix, 2) ** 2) <= 1.101


def test_gradients_reach_an_operators_own_tensors():
    z = torch.rand(1, 20).double()

    def solve(matrix):
        operator = LinearOperator(lambda x: x.flatten(1) @ matrix.T, lambda y: (y @ matrix).view(-1, 1, 5, 5))
        return TNTF(iterations=3)(z, 0.1, operator=operator)

    assert torch.autograd.gradcheck(solve, torch.randn(20, 25).double().requires_grad_(), eps=1e-8, fast_mode=True)

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from tntf_torch import blur
from tntf_torch._backends.numba.launch import filter_step
from tntf_torch._backends.numba.separable import normal_filter
from tntf_torch._physics.convolution import Convolution
from tntf_torch._physics.grid import Grid, fast_size

from helpers import BOX, LOPSIDED, scipy_blur

sides = st.integers(1, 11)


@pytest.mark.parametrize(("boundary", "mode"), [("circular", "wrap"), ("reflect", "mirror")])
def test_asymmetric_kernel_matches_scipy(boundary, mode, device):
    x = torch.rand(2, 3, 13, 10)
    torch.testing.assert_close(blur(x.to(device), LOPSIDED, boundary).cpu(), scipy_blur(x, LOPSIDED, mode))


@given(sides, sides, sides, sides, st.sampled_from(["circular", "reflect"]))
def test_any_size_matches_padding_then_convolving(height, width, rows, columns, boundary):
    x, kernel = torch.rand(height, width).double(), torch.rand(rows, columns).double()
    padding = [((n - 1) // 2, n // 2) for n in kernel.shape]
    expected = signal.convolve2d(np.pad(x, padding, "wrap" if boundary == "circular" else "reflect"), kernel, "valid")
    np.testing.assert_allclose(blur(x[None, None], kernel, boundary)[0, 0], expected, atol=1e-10)


@given(sides, sides, sides, sides, st.sampled_from(["circular", "reflect", "unknown"]))
def test_adjoint_and_norm(height, width, rows, columns, boundary):
    kernel = torch.randn(2, 3, rows, columns).double()
    grid = Grid.around((height, width), kernel, boundary)
    model = Convolution(kernel, grid, reflect=boundary == "reflect")
    x, z = torch.randn(2, 3, *grid.shape).double(), torch.randn(2, 3, height, width).double()
    torch.testing.assert_close((model.forward(x) * z).sum((2, 3)), (x * model.adjoint(z)).sum((2, 3)))
    for _ in range(8):
        x = model.adjoint(model.forward(x / x.norm(dim=(2, 3), keepdim=True)))
    assert (x.norm(dim=(2, 3), keepdim=True) <= model.norm_bound() ** 2 + 1e-9).all()


def test_periodic_norm_is_the_largest_singular_value():
    kernel = torch.randn(1, 1, 3, 4).double()
    matrix = blur(torch.eye(30).double().view(30, 1, 5, 6), kernel, "circular").view(30, 30)
    torch.testing.assert_close(
        Convolution(kernel, Grid((5, 6), (5, 6))).gain.squeeze(), torch.linalg.matrix_norm(matrix, 2)
    )


@pytest.mark.parametrize("kernel", [BOX, LOPSIDED])
def test_direct_filters_match_scipy(kernel):
    x = torch.rand(2, 1, 9, 37)
    taps, target = normal_filter(kernel[None, None], (2, 1)), torch.rand_like(x)
    normal = Convolution(kernel[None, None], Grid((9, 37), (9, 37))).adjoint(scipy_blur(x, kernel))
    stepped = filter_step(x, taps, target=target, step=torch.ones(2, 1, 1, 1))
    torch.testing.assert_close(stepped, x - (normal - target))


def test_each_image_and_channel_gets_its_own_kernel():
    x, kernels = torch.rand(2, 2, 8, 8), torch.rand(2, 2, 3, 2)
    torch.testing.assert_close(blur(x, kernels, "circular")[1:, :1], scipy_blur(x[1:, :1], kernels[1, 0]))


def test_prime_sizes_get_a_quick_grid():
    assert [fast_size(size) for size in (1, 257, 1009, 4099)] == [4, 280, 1024, 4116]

import numpy as np
import pytest
import torch
from scipy import ndimage, signal

from tntf_torch._estimation.kernel.pyramid import Level
from tntf_torch._estimation.kernel.search import softness
from tntf_torch._physics import kernels


def level(plane, sigma=0.002):
    planes = torch.from_numpy(plane + np.random.default_rng(0).normal(0, sigma, plane.shape))[None].float()
    return Level(planes, torch.ones_like(planes), torch.zeros_like(planes), sigma)


def coins(deviation):
    rows, columns = np.mgrid[:800, :800] % 200 - 100
    return ndimage.gaussian_filter(0.2 + 0.6 * (np.hypot(rows, columns) < 60), 4 * deviation)[::4, ::4]


@pytest.mark.parametrize("deviation", [1.0, 1.4])
def test_a_gaussian_adds_its_variance_to_the_edges(deviation):
    narrow, wide = (softness.edge_variance(level(coins(each))) for each in (0.5, deviation))
    assert narrow < softness.SHARP_EDGES and wide - narrow == pytest.approx(deviation**2 - 0.25, rel=0.25)


def test_noise_has_no_edges():
    assert softness.edge_variance(level(np.zeros((100, 100)), 0.05)) == 0


def test_a_kernel_is_widened_only_by_what_it_lacks():
    kernel = kernels.gaussian(0.8)
    assert softness.widen_kernel(kernel, 0.64) is kernel
    expected = signal.convolve2d(kernel, softness.moffat_kernel(0.5, kernel))
    assert np.allclose(softness.widen_kernel(kernel, 1.14), expected, atol=1e-4)


def test_a_glow_keeps_the_fine_detail_that_a_gaussian_removes():
    def finest(kernel):
        return np.abs(np.fft.fft2(kernel, (32, 32)))[16, 0]

    assert finest(softness.moffat_kernel(1.5, torch.zeros(1))) > 10 * finest(kernels.gaussian(1.5**0.5))

import numpy as np
import pytest
import torch
from scipy import ndimage

from tntf_torch._estimation.kernel import windows
from tntf_torch._estimation.kernel.search.thinning import thin_kernel
from tntf_torch._physics import kernels


def path():
    turn = np.linspace(0, 4, 200)
    return np.pad(windows.pad_to_square(kernels.trace(np.stack([8 * np.sin(turn), 4 * turn - 8], 1))).numpy(), 4)


def test_a_soft_path_comes_nearer_to_the_thin_one_and_stays_in_place():
    thin = torch.from_numpy(path()).float()
    soft = torch.from_numpy(ndimage.gaussian_filter(path(), 0.7)).float()
    result = thin_kernel(soft)
    assert (result - thin).norm() < (soft - thin).norm()
    # Variances add under convolution, so this is the softness that was shed.
    shed = (windows.covariance(soft) - windows.covariance(result)).diagonal()
    assert ((shed > 0.7**2 / 2) & (shed < 0.7**2)).all()
    assert result.min() >= 0
    assert float(result.sum()) == pytest.approx(1)
    assert torch.allclose(windows.centroid(result), windows.centroid(soft), atol=0.05)


def test_a_path_with_no_softness_to_shed_is_kept():
    line = torch.zeros(15, 15)
    line[7, 2:13] = 1 / 11
    assert torch.allclose(thin_kernel(line), line, atol=1e-6)


def test_a_wide_blur_loses_less_than_a_pixel_of_variance():
    wide = kernels.gaussian(3).float()
    lost = windows.covariance(wide) - windows.covariance(thin_kernel(wide))
    assert 0.5 < lost[0, 0] < 1

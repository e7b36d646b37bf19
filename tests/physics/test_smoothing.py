import numpy as np
import pytest
import torch
from scipy import ndimage

from tntf_torch._physics.smoothing import max_filter


@pytest.mark.parametrize("reach", [0, 1, 2, 5, 8, 40])
def test_the_max_filter_agrees_with_scipy(reach):
    x = np.random.default_rng(reach).normal(-5, 1, (2, 1, 23, 31))
    expected = ndimage.maximum_filter(x, 2 * reach + 1, mode="nearest", axes=(2, 3))
    assert np.array_equal(max_filter(torch.from_numpy(x), reach), expected)

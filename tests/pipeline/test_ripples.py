import numpy as np
import pytest
import skimage.data
import torch
from scipy import ndimage

from tntf_torch import blur, restore
from tntf_torch._estimation.pixels.scale import Scale
from tntf_torch._physics.models import Blur
from tntf_torch._pipeline.execute.ripples import black_level, suppress_ripples

STREAK = torch.ones(1, 1, 1, 15) / 15


def test_a_wave_that_the_kernel_cannot_pass_goes_and_a_longer_one_stays():
    unseen, seen = (
        0.5 + 0.1 * (2 * torch.pi / period * torch.arange(150)).sin().expand(1, 3, 40, -1) for period in (15, 50)
    )
    assert (suppress_ripples(unseen, Blur(STREAK)) - 0.5)[..., 25:-25].abs().max() < 1e-3
    assert (suppress_ripples(seen, Blur(STREAK)) - seen)[..., 25:-25].abs().max() < 1e-5


def test_a_step_stays_sharp():
    step = (torch.arange(150) > 70).float().expand(1, 1, 40, -1)
    torch.testing.assert_close(suppress_ripples(step, Blur(STREAK)), step, atol=1e-3, rtol=0)


def test_a_rim_below_black_goes_and_an_edge_far_from_it_stays():
    u = torch.full((1, 3, 40, 200), 0.2)
    u[..., 40:48], u[..., 48:54], u[..., 150:] = 1.5, -0.3, 0.6
    result = suppress_ripples(u, Blur(STREAK), 0.0)
    torch.testing.assert_close(result[..., 48:54], blur(u, Blur(STREAK), "reflect")[..., 48:54], atol=0.01, rtol=0)
    torch.testing.assert_close(result[..., 100:], u[..., 100:], atol=1e-3, rtol=0)


def test_signed_values_have_no_black():
    assert (black_level(Scale(20, 200)), black_level(Scale(-100, 200))) == (-0.1, -np.inf)


@pytest.mark.filterwarnings("ignore:.*only roughly")
def test_the_wall_beside_a_shaken_clock_is_calmer(monkeypatch):
    picture = skimage.data.clock()

    def greatest_ripple():
        wall = restore(picture, "auto")[:, np.r_[20:110, 300:380]].astype(float)
        plain = ndimage.gaussian_filter(picture.astype(float), 2)[:, np.r_[20:110, 300:380]]
        return np.quantile(np.abs(wall - plain), 0.999)

    calmed = greatest_ripple()
    monkeypatch.setattr("tntf_torch._pipeline.execute.solving.suppress_ripples", lambda u, *_: u)
    assert calmed < 0.7 * greatest_ripple()

import pytest
import torch

from tntf_torch import estimate_noise

from helpers import BOX, degrade, photo


@pytest.mark.parametrize("sigma", [0.005, 0.02, 0.1])
def test_blurred_photograph(sigma, device):
    assert float(estimate_noise(degrade(photo(200), BOX, sigma).to(device))) == pytest.approx(sigma, rel=0.06)


def test_each_image_gets_its_own_level():
    z = torch.cat([degrade(photo(128, colour=True), None, sigma) for sigma in (0.04, 0.1)])
    assert estimate_noise(z).tolist() == pytest.approx([0.04, 0.1], rel=0.06)


def test_not_fooled_by_clipped_highlights():
    z = degrade(2.2 * photo(200), BOX, 0.02).clamp(0, 1)
    assert (z == 1).float().mean() > 0.4
    assert float(estimate_noise(z)) == pytest.approx(0.02, rel=0.1)


@pytest.mark.parametrize("tone", [0.0, 0.3])
def test_not_fooled_by_a_flat_frame(tone):
    z = torch.nn.functional.pad(degrade(photo(128), BOX, 0.02), (61, 70, 99, 45), value=tone)
    assert float(estimate_noise(z)) == pytest.approx(0.02, rel=0.08)


def test_it_follows_the_scale_and_ignores_an_offset():
    z = degrade(photo(64), BOX, 0.02)
    torch.testing.assert_close(estimate_noise(255 * z - 40), 255 * estimate_noise(z), rtol=1e-3, atol=0)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (3, 2), (40, 40)])
def test_a_flat_image_has_none(shape):
    assert float(estimate_noise(torch.full((1, 1, *shape), 0.5))) < 1e-6

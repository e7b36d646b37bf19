import skimage.data
import torch

from tntf_torch import load_kernel
from tntf_torch._pipeline.ripples import without_ripples

from helpers import psnr

STREAK = torch.ones(1, 1, 1, 15) / 15


def test_a_wave_that_the_kernel_cannot_pass_goes_and_a_longer_one_stays():
    unseen, seen = (
        0.5 + 0.1 * (2 * torch.pi / period * torch.arange(150)).sin().expand(1, 3, 40, -1) for period in (15, 50)
    )
    assert (without_ripples(unseen, STREAK) - 0.5)[..., 25:-25].abs().max() < 1e-3
    torch.testing.assert_close(without_ripples(seen, STREAK), seen)


def test_a_sharp_photograph_keeps_its_detail():
    scene = torch.from_numpy(skimage.data.camera()[60:260, 140:340])[None, None] / 255
    assert psnr(without_ripples(scene, load_kernel("motion:15,30")[None, None].float()), scene) > 40

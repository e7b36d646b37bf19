"""Arrays in any layout, and kernels as they are really measured."""

import numpy as np
import pytest
import torch
from astropy import units
from scipy import ndimage

from tntf_torch import TNTF, NoiseModel, load_kernel, restore
from tntf_torch._checks import normalise_kernel
from tntf_torch._estimation.kernel.repair import repair_kernel
from tntf_torch._training.simulate.blurs import random_kernel

from helpers import degrade, photo, psnr

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
QUICK = {"method": "tntf", "sigma": 0.03}
COLOUR = degrade(photo(40, 44, colour=True), None, 0.03)[0]
STACK = torch.cat([COLOUR, COLOUR[:2].flip(1)]).numpy()
BEAD, CLEAN = load_kernel("gaussian:1.5"), photo(96)
BLURRED = degrade(CLEAN, BEAD, 0.005, "mirror")


def test_a_stack_is_its_planes():
    alone = np.stack([restore(plane, **QUICK) for plane in STACK])
    for axis in ("auto", None, 0, -3):
        np.testing.assert_allclose(restore(STACK, channel_axis=axis, **QUICK), alone, atol=1e-5)
    np.testing.assert_allclose(restore(STACK.swapaxes(0, 1), channel_axis=1, **QUICK).swapaxes(0, 1), alone, atol=1e-5)
    assert NoiseModel.fit(STACK, channel_axis=None).levels.shape[:2] == (5, 1)


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("axis", [-3, -1])
@pytest.mark.parametrize("kind", [torch.Tensor.numpy, torch.Tensor.clone])
def test_colour_is_found_first_or_last(kind, axis, batch):
    mask = np.eye(40, 44, dtype=bool)
    expected = restore(COLOUR, mask=mask, **QUICK).expand(*batch, -1, -1, -1).movedim(-3, axis)
    found = restore(kind(COLOUR.expand(*batch, -1, -1, -1).movedim(-3, axis)), mask=mask, **QUICK)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_shape_that_could_be_either_is_a_warning():
    with pytest.warns(UserWarning, match="read as 12 planes of 8×12; give channel_axis") as caught:
        restore(np.ones((8, 12, 12)), **QUICK)
    assert caught[0].filename == __file__
    for axis in (3, "last", True):
        with pytest.raises(ValueError, match="channel_axis must be 'auto' or None, or from -3 to 2"):
            restore(STACK, channel_axis=axis)


def test_subclasses_strides_and_byte_orders():
    plain, sigmas = STACK[:2].astype(np.float64), np.array([0.02, 0.05])
    expected = restore(plain, sigma=list(sigmas), channel_axis=None, method="tntf")
    for image, sigma in (
        (plain.astype(">f8"), sigmas.astype(">f8")),
        (plain[::-1, ::-1].copy()[::-1, ::-1], sigmas[::-1].copy()[::-1]),
        (np.ma.masked_array(plain), np.ma.masked_array(sigmas)),
        (plain * units.m, sigmas * units.one),
        (plain * units.m, 1000 * sigmas * units.mm),
    ):
        found = restore(image, sigma=sigma, channel_axis=None, method="tntf")
        assert (type(found), found.dtype, getattr(found, "unit", 0)) == (
            type(image),
            image.dtype,
            getattr(image, "unit", 0),
        )
        np.testing.assert_allclose(np.asarray(found), expected, atol=1e-6)
    counts = restore(255 * plain[0] * units.adu, sigma=5.1 * units.adu, method="tntf")
    np.testing.assert_allclose(counts.value / 255, expected[0], atol=1e-4)


def test_a_masked_stack_comes_back_masked():
    found = restore(image := np.ma.masked_greater(STACK, 0.8), **QUICK)
    assert (found.mask == image.mask).all() and (found.data[image.mask] == STACK[image.mask]).all()


@pytest.mark.parametrize("side", [13, 14, 96])
def test_a_kernel_in_fft_order_is_centred(side):
    wrapped = np.roll(np.pad(BEAD, (0, side - len(BEAD))), [-(len(BEAD) // 2)] * 2, (0, 1))
    with pytest.warns(UserWarning, match="the kernel: it is in FFT order"):
        assert psnr(restore(BLURRED, wrapped), restore(BLURRED, BEAD)) > 50
    assert psnr(TNTF(wrapped)(BLURRED), CLEAN) < psnr(BLURRED, CLEAN)


@pytest.mark.parametrize(("offset", "noise"), [(100, 0), (100, 10), (5000, 5), (-8, 0)])
def test_a_pedestal_is_taken_away(offset, noise):
    measured = np.pad(BEAD, 9) * 40000 + np.random.default_rng(0).normal(offset, noise, (31, 31))
    with pytest.warns(UserWarning, match="level background"):
        assert psnr(restore(BLURRED, measured), CLEAN) > psnr(restore(BLURRED, BEAD), CLEAN) - 0.5


def test_a_kernel_far_off_centre_is_named_and_used_as_it_is():
    shifted = torch.from_numpy(np.pad(BEAD, ((14, 0), (7, 7))))
    with pytest.warns(UserWarning, match=r"\+7 rows and [+-]0 columns"):
        found = restore(degrade(CLEAN, shifted, 0.005), shifted, boundary="circular")
    assert psnr(found, CLEAN) > psnr(BLURRED, CLEAN) + 2


def test_sound_kernels_are_left_alone():
    random, radius = np.random.default_rng(0), np.hypot(*np.indices((31, 31)) - 15)
    kernels = [random_kernel(random, 14) for _ in range(300)]
    kernels = [kernel for kernel in kernels if len(kernel) % 2]  # An even box does shift the picture.
    kernels += [(1 + (radius / 2) ** 2) ** -1.5, abs(radius - 14) < 1, np.eye(9)[[0, 8]].T @ np.eye(9)[[0, 8]]]
    kernels += [
        ndimage.gaussian_filter(np.pad([[1.0]], 2), 3, mode="constant"),
        np.pad([[1.0]], 3),
        random.random((7, 7)),
    ]
    assert [index for index, kernel in enumerate(kernels) if repair_kernel(normalise_kernel(kernel))[1]] == []


def test_a_kernel_that_is_wider_than_its_picture_is_named_and_keeps_the_range():
    picture = np.random.default_rng(0).random((16, 40))
    with pytest.warns(UserWarning, match="the kernel is wider"):
        result = restore(picture, "box:25", sigma=0.01, clip=False)
    assert picture.min() <= result.min() and result.max() <= picture.max()


def test_a_hot_pixel_beside_a_star_stays_out_of_its_kernel():
    star = np.pad(BEAD.squeeze().numpy(), 8)
    recorded = np.random.default_rng(0).poisson(1e5 * star + 200).astype(float)
    recorded[3, 5] = 3e4
    repaired, warnings = repair_kernel(torch.from_numpy(recorded / recorded.sum())[None, None])
    assert "hot pixels" in str(warnings[0]) and float(repaired.max()) == pytest.approx(star.max(), rel=0.05)


@pytest.mark.parametrize("width", [0.3, 1, 8])
@pytest.mark.parametrize("place", [(15, 15), (15, 16)])
def test_a_sharp_core_in_a_computed_halo_is_no_hot_pixel(width, place):
    point = np.zeros((31, 31))
    point[place] = 1
    kernel = torch.from_numpy(0.9 * point + 0.1 * ndimage.gaussian_filter(point, width, truncate=50))[None, None]
    assert torch.equal(repair_kernel(kernel)[0], kernel)

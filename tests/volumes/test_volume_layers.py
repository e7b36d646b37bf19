"""The transform, the blur and `TNTF` in three dimensions."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import ndimage

from tntf_torch import L1, TNTF, FrameletTransform, NoiseModel, Poisson, Regularizer, blur
from tntf_torch._backends.conv import Conv
from tntf_torch._filters.taps import VOLUME
from tntf_torch._physics.convolution import Convolution
from tntf_torch._physics.grid import Grid
from tntf_torch._physics.steps.split import SplitFourierStep

from helpers import psnr

KERNEL = torch.rand(3, 2, 3, generator=torch.Generator().manual_seed(0)).double() / 9
BOX = torch.ones(3, 3, 3) / 27


def draw_blocks():
    blocks = torch.rand(2, 2, 2, 3, 3, generator=torch.Generator().manual_seed(0))
    return torch.nn.functional.interpolate(blocks, scale_factor=6)


@pytest.mark.parametrize("banks", [("dhf", "dct"), ("haar", "bspline")])
@pytest.mark.parametrize("trainable", [False, True])
def test_the_transform_is_tight_and_synthesis_is_its_adjoint(banks, trainable):
    transform, x = FrameletTransform(banks, dims=3, dilated=True, trainable=trainable), torch.rand(1, 2, 3, 6, 5)
    low, high = coefficients = transform(x)
    torch.testing.assert_close(transform.synthesis(coefficients), x)
    others = torch.randn_like(low), tuple(map(torch.randn_like, high))
    products = [(a * b).sum() for a, b in zip((low, *high), (others[0], *others[1]), strict=True)]
    torch.testing.assert_close(sum(products), (x * transform.synthesis(others)).sum(), atol=1e-4, rtol=0)
    assert transform.tightness_error() < 1e-5


def test_the_solvers_bank_has_a_norm_below_one_and_misses_only_the_mean():
    spectrum = (abs(np.fft.fftn(VOLUME, (48,) * 3, (1, 2, 3))) ** 2).sum(0).ravel()
    assert spectrum[0] < 1e-20 and spectrum[1:].min() > 1e-4 and 0.95 < spectrum.max() < 1


@pytest.mark.parametrize(("boundary", "mode"), [("circular", "wrap"), ("reflect", "mirror")])
def test_blur_is_scipys(boundary, mode):
    x = torch.rand(1, 1, 5, 6, 7).double()
    expected = ndimage.convolve(x[0, 0].numpy(), KERNEL.numpy(), mode=mode)
    np.testing.assert_allclose(blur(x, KERNEL, boundary, dims=3)[0, 0], expected)


def as_matrix(apply, shape):
    return np.stack([apply(unit.reshape(shape)).ravel() for unit in np.eye(np.prod(shape))], 1)


@pytest.mark.parametrize("backend", ["conv", "numba"])
def test_fixed_weights_and_a_floor_reach_cvxpys_optimum(backend):
    shape, u = (3, 4, 4), cp.Variable(48)
    z, weights = torch.rand(1, 1, *shape).double(), 0.02 * torch.rand(1, 1, len(VOLUME), *shape).double()
    convolve = as_matrix(lambda x: ndimage.convolve(x, KERNEL.numpy(), mode="wrap"), shape)
    bands = np.vstack(
        [as_matrix(lambda x, taps=taps: ndimage.correlate(x, taps, mode="wrap"), shape) for taps in VOLUME]
    )
    objective = cp.sum_squares(convolve @ u - z.numpy().ravel()) / 2 + weights.numpy().ravel() @ cp.abs(bands @ u)
    cp.Problem(cp.Minimize(objective), [u >= 0.4]).solve(cp.CLARABEL)
    layer = TNTF(KERNEL, dims=3, boundary="circular", iterations=800, gamma=3.0, backend=backend)
    np.testing.assert_allclose(layer(z, 0.03, weights=weights, floor=0.4).numpy().ravel(), u.value, atol=1e-3)


def test_the_split_step_settles_at_the_weighted_solution():
    shape, gamma = (3, 4, 4), torch.full((1, 1, 1, 1, 1), 2.0).double()
    z, v, weight = torch.rand(3, 1, 1, *shape).double()
    weight = 10 * weight * (weight > 0.3)
    step = SplitFourierStep(z, weight, Convolution(KERNEL[None, None], Grid.periodic(shape)), Conv(), torch.tensor(1.5))
    carry = step.first_carry(v)
    for _ in range(300):
        u, carry = step.prox(v, gamma, carry)
    convolve = as_matrix(lambda x: ndimage.convolve(x, KERNEL.numpy(), mode="wrap"), shape)
    weighted = 2 * convolve.T * weight.numpy().ravel()
    expected = np.linalg.solve(np.eye(48) + weighted @ convolve, v.numpy().ravel() + weighted @ z.numpy().ravel())
    np.testing.assert_allclose(u.numpy().ravel(), expected, atol=1e-6)


@pytest.mark.parametrize("differentiation", ["unrolled", "checkpointed"])
def test_gradients(differentiation):
    layer = TNTF(dims=3, iterations=3, boundary="circular", differentiation=differentiation)
    inputs = [x.double().clone().requires_grad_() for x in (torch.rand(1, 1, 3, 4, 5), torch.tensor(0.05), KERNEL)]

    def apply(z, sigma, kernel):
        return layer(z, sigma, kernel=kernel)

    assert torch.autograd.gradcheck(apply, inputs, fast_mode=True, check_batched_grad=differentiation == "unrolled")
    assert torch.autograd.gradgradcheck(apply, inputs, fast_mode=True)


class Steps(Regularizer):
    adaptive = True

    def analyse(self, u):
        return torch.stack([u - u.roll(1, axis) for axis in (2, 3, 4)], 2)


@pytest.mark.parametrize(
    ("options", "given"),
    [
        ({}, {}),
        ({}, {"sigma": None}),
        ({}, {"sigma": torch.full((2, 2, 12, 18, 18), 0.03), "data_range": torch.tensor([1, 1.1])}),
        ({"iterations": 20}, {"data_weights": torch.rand(1, 1, 12, 18, 18) > 0.1}),
        ({"boundary": "reflect", "iterations": 10}, {}),
        ({"regularizer": "dct", "iterations": 6}, {}),
        ({"regularizer": "tv-anisotropic", "iterations": 20}, {}),
        ({"regularizer": FrameletTransform(["haar"], dims=3), "iterations": 10}, {}),
        ({"regularizer": Steps(), "iterations": 10}, {}),
        ({"data_term": Poisson(0.002), "iterations": 20}, {"sigma": None}),
        ({"data_term": L1(), "iterations": 20}, {}),
    ],
)
def test_each_option_sharpens_a_volume(options, given):
    clean = draw_blocks()
    z = (blur(clean, BOX, dims=3) + 0.03 * torch.randn_like(clean)).relu()
    with torch.no_grad():
        assert psnr(TNTF(BOX, dims=3, **options)(z, **{"sigma": 0.03} | given), clean) > psnr(z, clean) + 1


def test_denoising_uses_the_planes_together_and_can_be_resumed():
    clean = draw_blocks()
    z, layer = clean + 0.1 * torch.randn_like(clean), TNTF(dims=3)
    by_plane = TNTF()(z.flatten(1, 2), 0.1).view(z.shape)
    solution = layer.solve(z, 0.1, state=layer.solve(z, 0.1, iterations=7).state, iterations=23)
    torch.testing.assert_close(solution.image, layer(z, 0.1))
    assert psnr(solution.image, clean) > psnr(by_plane, clean)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda z: TNTF(dims=4), "dims must be"),
        (lambda z: TNTF(dims=3)(z[0]), r"\(B, C, D, H, W\)"),
        (lambda z: TNTF()(z), r"\(B, C, H, W\)"),
        (lambda z: TNTF(torch.ones(3, 3), dims=3), r"\(d, h, w\)"),
        (lambda z: TNTF(dims=3, regularizer="tgv"), "regularizer must be one of"),
        (lambda z: TNTF(dims=3, regularizer=FrameletTransform()), "dims=3"),
        (lambda z: TNTF(dims=3, colour=True), "colour"),
        (lambda z: TNTF(dims=3)(z, noise=NoiseModel([0], [1])), "noise must be None"),
    ],
)
def test_errors_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(torch.rand(1, 1, 4, 4, 4))

"""Regularisers, data terms and operators that a user gives: against CVXPY, and against finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from convex import BASIS, KERNEL, SIDE, framelet_penalty, gap_to_optimum, matrix, small_problem
from scipy import ndimage
from torch import nn
from torch.autograd import gradcheck

from tntf_torch import L1, TNTF, DataTerm, FrameletTransform, LinearOperator, Poisson, Regularizer

from helpers import BOX, degrade, photo, psnr, scipy_blur

WEIGHTS = torch.full((1, 1, 10, SIDE, SIDE), 0.01).double()
BLUR = matrix(scipy_blur(BASIS, KERNEL))


class Differences(Regularizer):
    def analyse(self, u):
        return torch.stack([u.roll(-1, axis) - u for axis in (2, 3)], 2)


class SquaredDifferences(Differences):
    def penalty(self, coefficients):
        return coefficients.square()

    def prox(self, coefficients, threshold):
        return coefficients / (1 + 2 * threshold)


class Huber(DataTerm):
    def value(self, prediction, z):
        return nn.functional.huber_loss(prediction, z, reduction="none", delta=0.02)


class Saturating(DataTerm):
    def value(self, prediction, z):
        return (prediction.tanh() - z) ** 2 / 2


def measure_mri(u, mask):
    coils = torch.stack([torch.linspace(0.2, 1, u.shape[-1]) * (1 + 0j), torch.linspace(1, 0.2, u.shape[-1]) * 1j])
    return torch.fft.fft2(u * coils[:, None].to(u.dtype), norm="ortho") * mask


@pytest.mark.parametrize(
    ("regularizer", "penalty"), [(Differences(), cp.norm1), (SquaredDifferences(), cp.sum_squares)]
)
def test_own_regularizer_reaches_cvxpys_optimum(regularizer, penalty):
    z, u, data = small_problem()
    objective = data + 0.01 * penalty(matrix(regularizer.analyse(BASIS)) @ u)
    solution = TNTF(KERNEL, lam=0.01, regularizer=regularizer, boundary="circular").solve(z, 0.03, iterations=1500)
    assert gap_to_optimum(objective, u, solution.image) < 1e-4
    assert float(solution.objective) == pytest.approx(objective.value, rel=1e-6)


@pytest.mark.parametrize(
    "transform",
    [
        FrameletTransform(["haar", "bspline"], dilated=True),
        FrameletTransform([np.random.default_rng(0).normal(0, 0.3, (4, 3, 2))], trainable=True),
    ],
    ids=["tight", "far from tight"],
)
@torch.no_grad()
def test_any_transform_reaches_cvxpys_optimum(transform):
    z, u, data = small_problem()
    objective = data + 0.01 * cp.norm1(matrix(torch.cat(transform(BASIS).high, 2)) @ u)
    layer = TNTF(KERNEL, regularizer=transform, boundary="circular", iterations=1200)
    assert gap_to_optimum(objective, u, layer(z, 0.03, weights=WEIGHTS[:, :, 0])) < 1e-4


@pytest.mark.parametrize(
    ("term", "written_out", "scale"),
    [
        (Poisson(0.01), lambda p, z: cp.sum(cp.kl_div(z, p)) / 0.01, 100),
        (L1(), lambda p, z: cp.norm1(p - z), 30),
        (Huber(), lambda p, z: cp.sum(cp.huber(p - z, 0.02)) / 2, 1),
    ],
    ids=["poisson", "l1", "by its value"],
)
def test_data_terms_reach_cvxpys_optimum(term, written_out, scale):
    z, u, _ = small_problem()
    z, weights = z.abs(), scale * WEIGHTS
    objective = written_out(BLUR @ u, z.flatten().numpy()) + framelet_penalty(u, weights)
    solution = TNTF(KERNEL, boundary="circular", data_term=term).solve(z, 0.03, weights=weights, iterations=2500)
    assert gap_to_optimum(objective, u, solution.image) < 2e-4
    assert float(solution.objective) == pytest.approx(objective.value, rel=1e-5)


def test_complex_images_with_an_adjoint_by_autograd_reach_cvxpys_optimum():
    real, mask = small_problem()[0], torch.rand(SIDE, SIDE) > 0.3
    image, u = real * torch.exp(2j * real.mT), cp.Variable(2 * SIDE**2)
    z, parts = measure_mri(image, mask), (u[: SIDE**2], u[SIDE**2 :])
    residual = matrix(measure_mri(torch.cat([BASIS + 0j, BASIS * 1j]), mask)) @ u - z.flatten().numpy()
    data = (cp.sum_squares(cp.real(residual)) + cp.sum_squares(cp.imag(residual))) / 2
    operator = LinearOperator(lambda x: measure_mri(x, mask), like=image)
    found = TNTF(boundary="circular", iterations=700)(z, 0.03, operator=operator, weights=WEIGHTS)
    objective = data + sum(framelet_penalty(part, WEIGHTS) for part in parts)
    assert gap_to_optimum(objective, u, torch.cat([found.real, found.imag])) < 1e-4


def test_a_sigma_for_each_pixel_weights_the_data():
    z, u, _ = small_problem()
    relative = torch.tensor([0.8, 1.25]).double().repeat(SIDE // 2).expand_as(z)
    data = cp.sum_squares(cp.multiply(1 / relative.flatten().numpy(), BLUR @ u - z.flatten().numpy())) / 2
    found = TNTF(KERNEL, boundary="circular", iterations=1500)(z, 0.03 * relative, weights=WEIGHTS)
    assert gap_to_optimum(data + framelet_penalty(u, WEIGHTS), u, found) < 1e-5


@pytest.mark.parametrize("differentiation", ["unrolled", "checkpointed"])
@pytest.mark.parametrize(
    "parts",
    [
        lambda x: {"data_term": Poisson(0.01 * x.sum())},
        lambda x: {"data_term": L1(), "lam": x.sum() / 50},
        lambda x: {"data_term": Saturating(), "lam": x.sum() / 5000},
        lambda x: {"regularizer": Differences(), "lam": x.sum() / 500},
        lambda x: {"regularizer": FrameletTransform([(x - 0.7).view(3, 2, 2)])},
        lambda x: {"gamma": [x[0], x[1], x[2]]},
    ],
    ids=["poisson", "l1", "non-linear", "regulariser", "filters", "steps"],
)
def test_gradcheck(parts, differentiation):
    def run(z, x):
        return TNTF(KERNEL, boundary="circular", iterations=4, differentiation=differentiation, **parts(x))(z, 0.05)

    z, x = 0.1 + 0.8 * torch.rand(1, 1, 6, 6).double(), 0.5 + 0.4 * torch.rand(12).double()
    assert gradcheck(run, (z.requires_grad_(), x.requires_grad_()), fast_mode=True)


@pytest.mark.parametrize("differentiation", ["unrolled", "checkpointed"])
def test_gradcheck_through_a_complex_operator_with_no_adjoint(differentiation):
    def run(z, mask, initial):
        layer = TNTF(boundary="circular", iterations=2, differentiation=differentiation)
        return layer(z, 0.05, operator=LinearOperator(lambda x: measure_mri(x, mask)), initial=initial)

    z, initial = (torch.randn(1, channels, 6, 6, dtype=torch.complex128) for channels in (2, 1))
    assert gradcheck(run, [x.requires_grad_() for x in (z, torch.rand(6, 6).double(), initial)], fast_mode=True)


def test_a_non_linear_term_undoes_saturation():
    clean = 1.5 * photo(48)
    z = degrade(scipy_blur(clean, BOX).tanh(), None, 0.005)
    ignored, modelled = (TNTF(BOX, boundary="circular", data_term=term)(z, 0.005) for term in (None, Saturating()))
    assert psnr(modelled, clean) > psnr(ignored, clean) + 8


def test_l1_ignores_impulses():
    clean = photo(48)
    z = torch.where(torch.rand_like(clean) < 0.1, torch.rand_like(clean).round(), degrade(clean, BOX, 0.01))
    after_median = TNTF(BOX, boundary="circular")(torch.from_numpy(ndimage.median_filter(z, (1, 1, 3, 3))))
    assert psnr(TNTF(BOX, boundary="circular", data_term=L1())(z), clean) > psnr(after_median, clean) + 1


def test_trainable_filters_start_as_the_fixed_ones_and_a_parameter_is_not_detached():
    z = degrade(photo(24), None, 0.05)
    torch.testing.assert_close(TNTF(regularizer=FrameletTransform(trainable=True))(z, 0.05), TNTF()(z, 0.05))
    bank = nn.Parameter(FrameletTransform(["haar"]).filters()[0])
    FrameletTransform([bank])(z).high[0].abs().sum().backward()
    assert bank.grad[1:].abs().min() > 0


def test_the_tightness_error_bounds_the_norm():
    transform = FrameletTransform([torch.randn(4, 3, 3) / 5, "haar"], trainable=True)
    low, high = transform(BASIS)
    norm = np.linalg.norm(matrix(torch.cat([low[:, :, None], *high], 2).detach()), 2)
    assert 1 < norm**2 <= 1 + transform.tightness_error()
    assert FrameletTransform(["bspline", "dct"], trainable=True).tightness_error() < 1e-5


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: TNTF(data_term="poisson"), TypeError, "must be a DataTerm"),
        (lambda: TNTF(data_term=DataTerm()), TypeError, "must override"),
        (lambda: TNTF(regularizer=nn.ReLU()), TypeError, "FrameletTransform or a Regularizer"),
        (lambda: TNTF(data_term=Poisson(0.1))(-photo(16)), ValueError, "must not be negative"),
        (lambda: TNTF(gamma=torch.ones(5))(photo(16), 0.1), ValueError, "give a list"),
    ],
)
def test_errors(make, error, words):
    with pytest.raises(error, match=words):
        make()

import cvxpy as cp
import numpy as np
import pytest
import torch
from convex import BASIS, KERNEL, SIDE, framelet_penalty, gap_to_optimum, matrix, small_problem
from scipy import ndimage

from tntf_torch import TNTF, FrameletPrior, FrameletTransform, NoiseModel

from helpers import BOX, degrade, photo, psnr, scipy_blur


@pytest.mark.parametrize("backend", ["conv", "numba"])
@pytest.mark.parametrize("paper", [True, False])
def test_fixed_weights_reach_cvxpys_optimum(backend, paper):
    z, u, data = small_problem()
    weights = 0.02 * torch.rand(1, 1, 10, SIDE, SIDE).double()
    options = {"backend": backend, "iterations": 1500}
    layer = TNTF.paper(KERNEL, **options) if paper else TNTF(KERNEL, boundary="circular", **options)
    box = [u >= 0, u <= 1] if paper else []
    assert gap_to_optimum(data + framelet_penalty(u, weights), u, layer(z, 0.03, weights=weights), box) < 1e-5


def test_data_weights_reach_cvxpys_optimum():
    z, u, _ = small_problem()
    data_weights, weights = torch.rand_like(z) * (torch.rand_like(z) > 0.3), torch.full((10, SIDE, SIDE), 0.01).double()
    data = data_weights.flatten().numpy() @ (matrix(scipy_blur(BASIS, KERNEL)) @ u - z.flatten().numpy()) ** 2 / 2
    found = TNTF(KERNEL, boundary="circular", iterations=2500, gamma=1.0)(
        z, 0.03, weights=weights[None, None], data_weights=data_weights
    )
    assert gap_to_optimum(data + framelet_penalty(u, weights), u, found) < 1e-5


def test_the_fourier_step_with_weights_and_a_floor_reaches_cvxpys_optimum():
    z, u, _ = small_problem()
    data_weights, weights = torch.rand_like(z) * (torch.rand_like(z) > 0.3), torch.full((10, SIDE, SIDE), 0.01).double()
    data = data_weights.flatten().numpy() @ (matrix(scipy_blur(BASIS, KERNEL)) @ u - z.flatten().numpy()) ** 2 / 2
    layer, floor = TNTF(KERNEL, boundary="circular", iterations=2500, gamma=1.0), float(z.median())
    found = layer(z, noise=NoiseModel([0], [1e-3]), weights=weights[None, None], data_weights=data_weights, floor=floor)
    assert gap_to_optimum(data + framelet_penalty(u, weights), u, found, [u >= floor]) < 1e-5


def test_correlated_noise_reaches_cvxpys_optimum():
    z, u, _ = small_problem()
    knots, profile = np.array([0, 0.047, 0.109, 0.188, 0.297, 0.422]), np.array([2, 1.5, 1, 0.7, 0.4, 0.3])
    power = np.exp(np.interp(abs(np.fft.fftfreq(SIDE)), knots, np.log(profile))) / np.mean([2, 1.5, 1.5])

    def filtering(exponent):
        return matrix(torch.from_numpy(np.fft.ifft(np.fft.fft(BASIS.numpy()) * power**exponent).real))

    weights = torch.full((10, SIDE, SIDE), 0.01).double()
    data = cp.sum_squares(filtering(-1 / 2) @ (matrix(scipy_blur(BASIS, KERNEL)) @ u - z.flatten().numpy())) / 2
    model = NoiseModel([0], [1e-3], np.tile(profile, (6, 1)))
    found = TNTF(KERNEL, boundary="circular", iterations=1500)(z, noise=model, weights=weights[None, None])
    assert gap_to_optimum(data + framelet_penalty(filtering(-1 / 4) @ u, weights), u, found) < 1e-5


@pytest.mark.parametrize("name", ["tv", "tv-anisotropic", "tgv"])
def test_total_variation_reaches_cvxpys_optimum(name):
    z, u, data = small_problem()
    across, down = (matrix(BASIS.roll(-1, dim) - BASIS) for dim in (3, 2))
    if name == "tgv":
        p, q = cp.Variable(SIDE**2), cp.Variable(SIDE**2)
        shear = (down.T @ p + across.T @ q) / 2
        strain = cp.norm(cp.vstack([across.T @ p, down.T @ q, shear, shear]), axis=0)
        penalty = cp.sum(cp.norm(cp.vstack([across @ u - p, down @ u - q]), axis=0) + 2 * strain)
    else:
        penalty = cp.sum(cp.norm(cp.vstack([across @ u, down @ u]), 2 if name == "tv" else 1, axis=0))
    found = TNTF(KERNEL, lam=0.01, regularizer=name, boundary="circular", iterations=2000)(z, 0.03)
    assert gap_to_optimum(data + 0.01 * penalty, u, found) < 1e-4


def test_prior_value_and_prox_match_cvxpy():
    z, u, _ = small_problem()
    weights, prior = torch.rand(1, 1, 10, SIDE, SIDE).double(), FrameletPrior(iterations=600)
    u.value = z.flatten().numpy()
    assert float(prior(z, weights)) == pytest.approx(framelet_penalty(u, weights).value)
    objective = cp.sum_squares(u - u.value) / 2 + 0.05 * framelet_penalty(u, weights)
    assert gap_to_optimum(objective, u, prior.prox(z, 0.05, weights)) < 1e-5


def test_theorem_1_the_m_norm_is_monotone():
    z, gamma, delta = small_problem()[0], 1.99, 0.5
    layer, weights, transform = TNTF.paper(KERNEL), torch.full((1,), 0.01), FrameletTransform()

    def m_norm(a, b):
        haar = torch.nn.functional.pad((s := a.s - b.s)[:, :, :4], (0, 0, 0, 0, 0, 2))
        pulled = transform.synthesis((torch.zeros_like(z), (haar, s[:, :, 4:])))
        return float(
            (a.v - b.v).square().sum() + gamma / delta * (s.square().sum() - gamma * delta * pulled.square().sum())
        )

    states = [layer.solve(z, 0.03, weights=weights, iterations=1).state]
    for _ in range(60):
        states.append(layer.solve(z, 0.03, weights=weights, iterations=1, state=states[-1]).state)
    limit = layer.solve(z, 0.03, weights=weights, iterations=6000).state
    for norms in ([m_norm(state, limit) for state in states], list(map(m_norm, states, states[1:]))):
        assert np.diff(norms).max() <= 1e-12
        assert norms[-1] < norms[0] / 2


def test_paper_setting_is_the_papers_algorithm():
    z = degrade(photo(20).double(), BOX.double(), 0.02)
    transform, sigma = FrameletTransform(), 0.02
    kernel = torch.full((5, 5), 1 / 25, dtype=torch.float64)

    def analyse(x):
        _, (haar, dct) = transform(x)
        return torch.cat([haar[:, :, :4], dct], 2)

    def synthesise(s):
        return torch.autograd.functional.vjp(analyse, z, s)[1]

    def mean(x):
        return torch.from_numpy(ndimage.uniform_filter(x.numpy(), (1, 1, 1, 3, 3), mode="wrap"))

    v, s, radius, bound = torch.zeros_like(z), torch.zeros_like(analyse(z)), 0, torch.tensor(0.0)
    for k in range(1, 71):
        u = v.clamp(0, 1)
        w = u - 1.99 * scipy_blur(scipy_blur(u, kernel) - z, kernel)
        t = s + 0.5 * analyse(w + u - v - 1.99 * synthesise(s))
        lengths = t[:, :, :4].unflatten(2, (2, 2)).norm(dim=3).repeat_interleave(2, 2)
        if k % 30 == 0:
            radius = 0.1 * sigma**2 * 9 / (9 * mean(lengths / 0.5)).clamp_min(1e-10)
            bound = (
                2**0.5 * sigma**2 / 36 / (mean(t[:, :, 4:].abs() / 0.5) ** 2 - sigma**2 / 36).clamp_min(1e-10).sqrt()
            )
        s = torch.cat(
            [t[:, :, :4] * (radius / lengths.clamp_min(1e-30)).clamp_max(1), t[:, :, 4:].clamp(-bound, bound)], 2
        )
        v = w - 1.99 * synthesise(s)
    torch.testing.assert_close(TNTF.paper(kernel, iterations=70)(z, sigma), v.clamp(0, 1), atol=1e-8, rtol=0)


@pytest.mark.parametrize("boundary", ["unknown", "circular", "reflect"])
def test_resuming_equals_one_run_and_leaves_the_state_alone(boundary, device):
    z, layer = degrade(photo(24), BOX, 0.02).to(device), TNTF(BOX, boundary=boundary)
    first = layer.solve(z, 0.02, iterations=7)
    before = first.state.s.clone()
    second = layer.solve(z, 0.02, iterations=23, state=first.state)
    torch.testing.assert_close(second.image, layer(z, 0.02))
    assert torch.equal(first.state.s, before)
    assert second.iterations.tolist() == [30]


def test_each_image_stops_by_itself():
    z = torch.cat([torch.full((1, 1, 24, 24), 0.5), degrade(photo(24), BOX, 0.02)])
    layer, options = TNTF(BOX, iterations=500), {"tolerance": 1e-3, "check_every": 5}
    both = layer.solve(z, 0.02, **options)
    assert both.converged.all()
    assert both.iterations[0] == 5 < both.iterations[1] < 500
    torch.testing.assert_close(both.image, torch.cat([layer.solve(one[None], 0.02, **options).image for one in z]))


def test_callback_sees_every_iterate():
    z, seen = degrade(photo(16), BOX, 0.02), {}
    solution = TNTF(BOX, iterations=4).solve(z, 0.02, callback=seen.__setitem__)
    assert list(seen) == [1, 2, 3, 4]
    torch.testing.assert_close(seen[2], TNTF(BOX, iterations=2)(z, 0.02))
    torch.testing.assert_close(seen[4], solution.image)


@pytest.mark.parametrize("name", ["tntf", "dct", "dhf", "dhf+dct", "tv", "tv-anisotropic", "tgv"])
def test_every_regulariser_restores_with_its_defaults(name, device):
    clean = photo(48)
    z = degrade(clean, BOX, 0.02, "mirror")
    assert psnr(TNTF(BOX, regularizer=name)(z.to(device), 0.02), clean) > psnr(z, clean) + 2


@pytest.mark.parametrize("boundary", ["unknown", "circular", "reflect"])
def test_kernel_is_used_as_given(boundary):
    z, layer = degrade(photo(24), BOX, 0.02), TNTF(boundary=boundary)
    torch.testing.assert_close(layer(3 * z, 0.06, kernel=3 * BOX), layer(z, 0.02, kernel=BOX), atol=1e-4, rtol=0)

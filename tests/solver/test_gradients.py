from functools import partial

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from tntf_torch import TNTF, LearnedTNTF, estimate_noise

from helpers import BOX, LOPSIDED, cosine, degrade, photo

STEPS = {"eps": 1e-8, "atol": 1e-5, "fast_mode": True}


def leaves(*values, device="cpu"):
    return [torch.as_tensor(value).to(device, torch.float64).requires_grad_() for value in values]


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("boundary", ["unknown", "circular", "reflect"])
def test_gradcheck_of_every_setting(boundary, fused, engine, fused_device):
    options = {"boundary": boundary, "backend": engine if fused else "conv", "iterations": 4}
    z, kernel = torch.rand(2, 1, 6, 7), torch.rand(2, 3) + 0.1

    def adaptive(z, kernel, sigma, lam, gamma, delta):
        return TNTF(kernel, lam=lam, gamma=gamma, delta=delta, **options)(z, sigma)

    def given(z, weights, data_weights):
        return TNTF(kernel, **options)(z, 0.1, weights=weights, data_weights=data_weights)

    assert gradcheck(adaptive, leaves(z, kernel, [0.1, 0.2], 0.003, 1.5, 0.5, device=fused_device), **STEPS)
    assert gradcheck(lambda k, s: TNTF(k, **options)(z.to(k), s), leaves(kernel, 0.1, device=fused_device), **STEPS)
    maps = 0.01 + 0.05 * torch.rand(2, 1, 10, 6, 7), torch.rand_like(z) + 0.1
    assert gradcheck(given, leaves(z, *maps, device=fused_device), **STEPS)


@pytest.mark.parametrize("size", [(1, 1), (2, 3), (6, 7)])
def test_gradcheck_with_the_first_guess_for_wide_kernels(size):
    inputs = leaves(torch.rand(2, 1, *size), 0.1, torch.rand(2, 1, 7, 2) + 0.1)
    assert gradcheck(lambda z, sigma, kernel: TNTF(iterations=3)(z, sigma, kernel=kernel), inputs, **STEPS)


@pytest.mark.parametrize("boundary", ["unknown", "circular"])
def test_a_batch_of_gradients_at_once(boundary):
    layer = TNTF(LOPSIDED, iterations=3, boundary=boundary)
    jacobian = partial(torch.autograd.functional.jacobian, layer, (torch.rand(1, 1, 3, 4), torch.tensor(0.1)))
    torch.testing.assert_close(jacobian(vectorize=True), jacobian(vectorize=False))


@pytest.mark.parametrize("backend", ["numba", "conv"])
def test_gradcheck_of_the_paper_setting(backend):
    def paper(z, kernel, sigma, lam):
        return TNTF.paper(kernel, lam=lam, iterations=33, backend=backend, hold_weights=False)(z, sigma)

    assert gradcheck(paper, leaves(0.2 + 0.3 * torch.rand(1, 1, 6, 6), LOPSIDED, 0.02, 1e-4), **STEPS)


@pytest.mark.parametrize("name", ["tntf", "dct", "dhf", "dhf+dct", "tv", "tv-anisotropic", "tgv"])
def test_gradcheck_of_every_regulariser_with_estimated_noise(name):
    layer = TNTF(regularizer=name, iterations=3, colour=True)
    assert gradcheck(lambda z, k: layer(z, kernel=k), leaves(torch.rand(1, 3, 9, 17), LOPSIDED), **STEPS)


def test_gradcheck_of_the_learned_layer_and_the_noise_estimate():
    layer = LearnedTNTF.pretrained()
    assert gradcheck(lambda z, s, k: layer(z, s, kernel=k), leaves(torch.rand(1, 3, 7, 6), 0.05, LOPSIDED), **STEPS)
    assert gradcheck(estimate_noise, leaves(torch.rand(2, 1, 24, 24)), **STEPS)


@pytest.mark.parametrize("backend", ["conv", "auto"])
def test_second_derivatives(backend):
    layer = TNTF(iterations=3, backend=backend, boundary="circular")
    inputs = leaves(torch.rand(1, 1, 5, 5), 0.1, LOPSIDED)
    assert gradgradcheck(lambda z, sigma, kernel: layer(z, sigma, kernel=kernel), inputs, **STEPS)


@pytest.mark.parametrize("make", [TNTF, lambda k, **o: TNTF.paper(k, iterations=65, **o), lambda k, **o: TNTF(**o)])
@pytest.mark.parametrize("backend", ["numba", "conv"])
@pytest.mark.parametrize(("sigma", "lam"), [(0.02, 1e-4), (0.02, 0.0), (0.0, 0.0)])
def test_gradients_are_finite_on_flat_images(make, backend, sigma, lam):
    z = torch.stack([torch.full((1, 8, 8), value) for value in (0.0, 0.5, 1.0)] + [torch.rand(1, 8, 8).round()])
    inputs = [x.requires_grad_() for x in (z, torch.tensor(sigma), torch.tensor(lam))]
    image = make(BOX, lam=inputs[2], backend=backend)(z, inputs[1])
    assert all(grad.isfinite().all() for grad in torch.autograd.grad(image.square().sum(), inputs))


def pullback(layer, z, sigma=0.02, used=2):
    z, sigma = z.clone().requires_grad_(), torch.tensor(sigma, requires_grad=True)
    direction = torch.randn(z.shape, generator=torch.Generator().manual_seed(1))
    return torch.autograd.grad(layer(z, sigma), (z, sigma)[:used], direction / direction.norm())


@pytest.mark.parametrize("layer", [*(TNTF(BOX, iterations=n) for n in (1, 10, 30, 400)), TNTF.paper(BOX)], ids=repr)
def test_gradients_stay_bounded(layer):
    assert 0.05 < pullback(layer, degrade(photo(64), BOX, 0.02))[0].norm() < 10


@pytest.mark.parametrize("kernel", [BOX, None])
@pytest.mark.parametrize("backend", ["numba", "conv"])
def test_checkpointed_gradient_is_the_unrolled_one(kernel, backend):
    z = degrade(photo(16), kernel, 0.02)
    layers = (TNTF(kernel, backend=backend, differentiation=way) for way in ("unrolled", "checkpointed"))
    torch.testing.assert_close(*(pullback(layer, z) for layer in layers))


def test_implicit_gradient_is_that_of_a_long_run():
    z = degrade(photo(32), BOX, 0.02)
    layers = (TNTF(BOX, iterations=1000, boundary="circular", differentiation=way) for way in ("unrolled", "implicit"))
    unrolled, implicit = (pullback(layer, z) for layer in layers)
    assert cosine(unrolled[0], implicit[0]) > 0.99
    assert float(implicit[0].norm()) == pytest.approx(float(unrolled[0].norm()), rel=0.03)


@pytest.mark.parametrize("boundary", ["unknown", "circular", "reflect"])
def test_implicit_gradient_with_fixed_weights(boundary):
    z, grads = degrade(photo(12), LOPSIDED, 0.02), []
    for way in ("unrolled", "implicit"):
        layer = TNTF(LOPSIDED, iterations=150, gamma=2.0, boundary=boundary, differentiation=way)
        grads.append(pullback(partial(layer, weights=torch.tensor([0.002]), lam=1.0), z, used=1)[0])
    # Beyond the frame the minimiser is not unique, so there the unrolled run keeps a trace of its start.
    assert cosine(*grads) > (0.99 if boundary == "circular" else 0.95)


def saved_values(differentiation, iterations):
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()) or x, lambda x: x):
        TNTF(BOX, iterations=iterations, differentiation=differentiation)(
            torch.rand(1, 1, 16, 16).requires_grad_(), 0.02
        )
    return sum(sizes)


def test_what_each_way_keeps_for_the_backward_pass():
    assert saved_values("implicit", 50) == saved_values("implicit", 200)
    assert saved_values("checkpointed", 200) < saved_values("unrolled", 200) / 10


def test_holding_the_weights_changes_only_the_gradient():
    z = degrade(photo(16), BOX, 0.02)
    true, held, held_conv = TNTF(BOX), TNTF(BOX, hold_weights=True), TNTF(BOX, hold_weights=True, backend="conv")
    assert torch.equal(true(z, 0.02), held(z, 0.02))
    assert 0.5 < cosine(pullback(true, z)[0], pullback(held, z)[0]) < 0.999
    assert cosine(pullback(held_conv, z)[0], pullback(held, z)[0]) > 0.9999


def minimise(loss, start, steps=40):
    parameter = torch.tensor(start).log().requires_grad_()
    optimiser = torch.optim.Rprop([parameter], 0.2)
    for _ in range(steps):
        optimiser.zero_grad()
        loss(parameter.exp()).backward()
        optimiser.step()
    return float(parameter.detach().exp())


def test_learning_lambda_finds_the_grid_optimum():
    clean = photo(48)
    z = degrade(clean, BOX, 0.03, "mirror")

    def loss(lam):
        return (TNTF(BOX, lam=lam)(z, 0.03) - clean).square().mean()

    best = min(torch.logspace(-5, -2, 46), key=loss)
    assert minimise(loss, 1e-2, 25) == pytest.approx(float(best), rel=0.2)


def test_a_blur_width_is_recovered_from_a_pair():
    def bell(width):
        line = torch.softmax(-(torch.arange(-6.0, 7) ** 2) / (2 * width**2), 0)
        return torch.outer(line, line)

    clean = photo(64)
    z = degrade(clean, bell(1.5), 0.005)
    found = minimise(lambda width: (TNTF(bell(width), boundary="circular")(z, 0.005) - clean).square().mean(), 0.8, 20)
    assert found == pytest.approx(1.5, rel=0.07)

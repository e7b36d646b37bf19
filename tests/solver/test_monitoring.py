"""Stopping, resuming and watching a solve must not change its result, its gradient or its memory."""

from copy import deepcopy

import pytest
import torch
from torch import nn

from tntf_torch import TNTF, LearnedTNTF

from helpers import BOX, degrade, photo

CLEAN = photo(24).double()
Z = degrade(CLEAN, BOX, 0.02)


def test_a_tolerance_does_not_cut_the_implicit_gradient_short():
    def measure_loss(sigma, **stopping):
        layer = TNTF(BOX, regularizer="tv", differentiation="implicit")
        return (layer.solve(Z, sigma, iterations=1500, **stopping).image - CLEAN).square().sum()

    sigma = torch.tensor(0.04).double().requires_grad_()
    with torch.no_grad():
        slope = (measure_loss(sigma + 1e-4) - measure_loss(sigma - 1e-4)) / 2e-4
    (found,) = torch.autograd.grad(measure_loss(sigma, tolerance=1e-5), sigma)
    assert float(found) == pytest.approx(float(slope), rel=0.05)


def test_checkpointing_replays_dropout_and_updates_batch_norm_once():
    network = nn.Sequential(nn.Conv2d(12, 8, 1), nn.BatchNorm2d(8), nn.Dropout(0.5), nn.Conv2d(8, 10, 1))
    plain = LearnedTNTF(BOX, network=network).double()
    replayed = deepcopy(plain)
    replayed.differentiation = "checkpointed"
    for layer in (plain, replayed):
        torch.manual_seed(1)
        (layer(Z, 0.02) - CLEAN).square().sum().backward()
    torch.testing.assert_close(replayed.state_dict(), plain.state_dict())
    torch.testing.assert_close(*([each.grad for each in layer.parameters()] for layer in (replayed, plain)))


@pytest.mark.parametrize("boundary", ["unknown", "circular", "reflect"])
@pytest.mark.parametrize("kernel", [None, BOX])
@pytest.mark.parametrize("given", [{}, {"floor": 0}])
def test_resuming_with_other_data_solves_for_that_data(boundary, kernel, given):
    layer, other = TNTF(kernel, regularizer="tv", lam=0.003, boundary=boundary, iterations=300), Z.flip(-1)
    resumed = layer.solve(other, 0.02, state=layer.solve(Z, 0.02, iterations=5, **given).state, **given)
    assert (resumed.image - layer(other, 0.02, **given)).norm() < 0.05 * (other - Z).norm()


@pytest.mark.parametrize("differentiation", ["checkpointed", "implicit"])
def test_a_callback_keeps_the_saving_of_memory(differentiation):
    def count_saved_values(differentiation, callback):
        sizes, layer = [], TNTF(BOX, differentiation=differentiation, backend="conv", iterations=60)
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()) or x, lambda x: x):
            layer.solve(Z.clone().requires_grad_(), 0.02, callback=callback)
        return sum(sizes)

    seen = []
    watched = count_saved_values(differentiation, lambda iteration, image: seen.append(iteration))
    assert watched < count_saved_values("unrolled", None) / 8
    assert seen == list(range(1, 61))


def test_a_network_is_given_sigma_the_stage_and_its_memory():
    calls = []

    class Network(nn.Module):
        def forward(self, subbands, sigma, stage, memory):
            calls.append((round(float(sigma), 6), stage, None if memory is None else float(memory)))
            return torch.zeros_like(subbands[:, :10]), sigma.new_full((1,), 10 * stage)

    with torch.no_grad():
        LearnedTNTF(network=Network(), stages=3)(Z, 0.02)
    assert calls == [(0.02, 0, None), (0.02, 1, 0), (0.02, 2, 10)]


def test_a_solution_unpacks_into_five():
    solution = TNTF(BOX).solve(Z.expand(2, -1, -1, -1), 0.02)
    assert (len(solution), solution.objective.shape) == (5, (2,))

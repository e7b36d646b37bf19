"""Numba's kernels for the joint stages, against plain torch."""

import pytest
import torch

from tntf_torch import LearnedTNTF, NoiseModel
from tntf_torch._backends.numba.network import launch

from helpers import BOX
from operations import assert_network_matches_torch


@pytest.mark.parametrize(
    "shape", [(1, 16, 2, 2), (2, 48, 6, 10), (3, 64, 14, 54), (1, 48, 50, 102)], ids=lambda shape: str(shape)
)
def test_operations_and_their_gradients(shape):
    assert_network_matches_torch(shape)


def test_threads_share_the_work(monkeypatch):
    monkeypatch.setattr(launch.threads, "thread_count", lambda pixels: 3)
    assert_network_matches_torch((2, 48, 14, 22))


def make_layer(backend, width=48):
    torch.manual_seed(0)
    return LearnedTNTF(BOX, stages=2, width=width, design="equivariant", backend=backend)


@pytest.mark.parametrize("width", [48, 16, 6])
@pytest.mark.parametrize("size", [(1, 1), (21, 54)])
@pytest.mark.parametrize("channels", [2, 3])
def test_a_layer_without_gradients(width, size, channels):
    z, noise = torch.rand(2, channels, *size), NoiseModel([0, 1], [1e-3, 1e-2], luma_chroma=channels == 3)
    with torch.no_grad():
        for given in ({"sigma": 0.05}, {"noise": noise}):
            fused, plain = (make_layer(backend, width)(z, **given) for backend in ("numba", "conv"))
            torch.testing.assert_close(fused, plain, atol=2e-5, rtol=0)


def test_second_derivatives_and_batched_gradients():
    z, directions, found = torch.rand(1, 3, 8, 9, requires_grad=True), torch.randn(2, 1, 3, 8, 9), []
    for backend in ("numba", "conv"):
        image = make_layer(backend)(z, 0.05)
        (batched,) = torch.autograd.grad(image, z, directions, is_grads_batched=True, retain_graph=True)
        (first,) = torch.autograd.grad(image.square().sum(), z, create_graph=True)
        found.append([batched, *torch.autograd.grad(first.square().sum(), z)])
    torch.testing.assert_close(*found, atol=2e-3, rtol=2e-3)

import numpy as np
import pytest
import torch
from torch import nn

from tntf_torch import TNTF, LearnedTNTF
from tntf_torch._networks.shipped import RESTORATION_WEIGHTS
from tntf_torch._training.optimiser import Soap

from helpers import BOX, degrade, photo, psnr


@pytest.mark.parametrize(("kernel", "sigma"), [(BOX, 0.02), (None, 0.1)])
@pytest.mark.parametrize("colour", [False, True])
def test_the_shipped_network_beats_the_classical_layer(kernel, sigma, colour, device):
    clean = photo(96, colour=colour)
    z = degrade(clean, kernel, sigma, "mirror").to(device)
    learned, classical = (layer.to(device)(z) for layer in (LearnedTNTF.pretrained(kernel), TNTF(kernel, colour=True)))
    assert psnr(learned, clean) > psnr(classical, clean) + 0.7


def test_the_shipped_file_is_small_and_plain():
    assert RESTORATION_WEIGHTS.stat().st_size < 4_000_000
    assert dict(np.load(RESTORATION_WEIGHTS, allow_pickle=False))["format"] == 4


def test_back_ends_and_ways_of_differentiating_agree():
    z, results = torch.rand(1, 3, 14, 19, requires_grad=True), []
    for backend, way in (("numba", "unrolled"), ("conv", "unrolled"), ("numba", "checkpointed")):
        layer = LearnedTNTF.pretrained(BOX, backend=backend)
        layer.differentiation = way
        results.append((image := layer(z.double(), 0.1), torch.autograd.grad(image.square().sum(), z)))
    torch.testing.assert_close(results[1:], results[:-1])


def test_gradients_reach_weights_that_are_not_parameters():
    """As in the replicas that DataParallel makes."""
    z, grads = torch.rand(1, 1, 12, 12).double(), []
    for backend in ("numba", "conv"):
        layer = LearnedTNTF.pretrained(BOX, backend=backend).double()
        head = layer.networks[0].head
        weight = head.weight.detach().clone().requires_grad_()
        del head.weight
        head.weight = weight
        grads.append(torch.autograd.grad(layer(z, 0.1).square().sum(), weight))
    torch.testing.assert_close(*grads)


@pytest.mark.parametrize("first", [2, 3])
@pytest.mark.parametrize("kernel", [BOX, None])
def test_stages_can_be_resumed(kernel, first):
    layer, z = LearnedTNTF.pretrained(kernel), torch.rand(2, 1, 12, 12)
    finished = layer.solve(z, 0.05, state=layer.solve(z, 0.05, iterations=first).state)
    torch.testing.assert_close(finished.image, layer(z, 0.05))
    with pytest.raises(ValueError, match="0 stages that remain"):
        layer.solve(z, 0.05, state=finished.state)


@pytest.mark.parametrize(
    "options",
    [
        {"width": 4, "shared": False, "depth": 2},
        {"width": 6, "depth": 2, "design": "joint"},
        {"network": nn.Conv2d(12, 10, 1)},
    ],
)
def test_other_networks_learn(options):
    layer, clean = LearnedTNTF(BOX, stages=2, **options), photo(24)
    z, optimiser, losses = degrade(clean, BOX, 0.03), Soap(layer.parameters(), 0.01), []
    for _ in range(12):
        optimiser.zero_grad()
        (loss := (layer(z, 0.03) - clean).square().mean().log()).backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] - 0.1


def test_saved_weights_load_and_later_formats_are_refused(tmp_path):
    layer, z = LearnedTNTF(stages=2, width=4, shared=False).half().float(), torch.rand(1, 1, 9, 9)
    layer.save(path := tmp_path / "mine.npz")
    torch.testing.assert_close(LearnedTNTF.pretrained(weights=path)(z), layer(z))
    np.savez(path, **dict(np.load(path)) | {"format": 5})
    with pytest.raises(ValueError, match="format 5"):
        LearnedTNTF.pretrained(weights=path)

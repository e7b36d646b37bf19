"""A CUDA graph can hold neither a wait for the device nor a copy from the host, so a warm forward pass has none."""

from copy import deepcopy

import numpy as np
import pytest
import torch

from tntf_torch import L1, TNTF, FrameletPrior, FrameletTransform, LearnedTNTF, LinearOperator, NoiseModel, Poisson
from tntf_torch._tensors import constants

from helpers import BOX
from simulated_device import DEVICE, OnDevice, simulated_device

Z = torch.rand(2, 3, 24, 24, generator=torch.Generator().manual_seed(0))
MASK = (Z[:1, :1] > 0.1).float()
ANY_VALUES = torch.full((1, 3, 24, 48), torch.nan)
SPECTRUM = torch.linspace(1, 2, 36).view(6, 6)

# Every tensor here but `initial` stays on the host.
CALLS = {
    "measured sigma": {"sigma": None},
    "sigma for each image": {"sigma": [0.02, 0.03]},
    "sigma for each channel": {"sigma": np.array([0.02, 0.03, 0.04])[:, None, None], "kernel": BOX},
    "sigma for each pixel": {"sigma": 0.02 + 0.01 * Z},
    "kernel": {"kernel": BOX},
    "kernel as a list": {"kernel": [[0.25, 0.5, 0.25]]},
    "wide kernel": {"kernel": torch.ones(3, 27) / 81},
    "data weights": {"kernel": BOX, "data_weights": MASK, "sigma": None},
    "floor": {"kernel": BOX, "floor": 0},
    "floor for each channel": {"floor": torch.tensor([0, 0.1, 0.2]).view(3, 1, 1)},
    "initial": {"kernel": BOX, "initial": Z},
    "data range": {"data_range": torch.tensor([1.0, 2.0])},
    "noise": {"sigma": None, "noise": NoiseModel([0, 1], [1e-4, 9e-4], SPECTRUM), "kernel": BOX},
    "noise in luma": {"sigma": None, "noise": NoiseModel([0, 1], [1e-4, 9e-4], luma_chroma=True)},
    "downsampling": {"operator": LinearOperator.downsampling(2)},
    "periodic downsampling": {"operator": LinearOperator.downsampling(2, BOX, "circular")},
    "operator": {"operator": LinearOperator(lambda u: u.flip(3), lambda z: z.flip(3))},
    "operator without adjoint": {"operator": LinearOperator(lambda u: u[..., ::2], like=ANY_VALUES)},
}
LAYERS = {
    **{name: {"regularizer": name} for name in ("dct", "dhf", "dhf+dct", "tv", "tv-anisotropic", "tgv")},
    **{name: {"boundary": name} for name in ("circular", "reflect")},
    **{name: {"differentiation": name} for name in ("checkpointed", "implicit")},
    "transform": {"regularizer": FrameletTransform(["haar", "bspline"])},
    "colour": {"colour": True},
    "steps": {"gamma": [0.5, 0.6], "delta": torch.tensor([0.3, 0.4]), "lam": torch.tensor([0.01, 0.02])},
    "poisson": {"data_term": Poisson(torch.tensor([0.01, 0.02]))},
    "l1": {"data_term": L1()},
}


def clear_caches():
    constants._cached_constant.cache_clear()
    constants._cached_setting.cache_clear()


@pytest.fixture(autouse=True)
def cached_as_on_a_gpu(monkeypatch):
    """The simulation is a dispatch mode, which the package would take for tracing, and so cache nothing."""
    monkeypatch.setattr(torch._C, "_len_torch_dispatch_stack", lambda: 0)
    clear_caches()
    yield
    clear_caches()


def assert_replays_on_cuda(layer, z, arguments):
    arguments = arguments | ({"initial": arguments["initial"].cuda()} if "initial" in arguments else {})
    layer.backend, graph, given = "auto", torch.cuda.CUDAGraph(), torch.rand_like(z, device="cuda")
    layer.cuda()(given, **arguments)
    with torch.cuda.graph(graph):
        result = layer(given, **arguments)
    given.copy_(z)
    graph.replay()
    torch.testing.assert_close(result, layer(given, **arguments), atol=1e-4, rtol=1e-3)
    return result.cpu()


def assert_can_be_captured(layer, z=Z, **arguments):
    expected = layer(z, **arguments)
    if torch.cuda.is_available():
        torch.testing.assert_close(assert_replays_on_cuda(layer, z, arguments), expected, atol=2e-3, rtol=0)
        return
    arguments |= {"initial": OnDevice(arguments["initial"])} if "initial" in arguments else {}
    with simulated_device() as traffic:
        layer.to(DEVICE)(OnDevice(z), **arguments)
        traffic.waits, traffic.copies_from_host = [], 0
        result = layer(OnDevice(z), **arguments)
    assert (traffic.waits, traffic.copies_from_host) == ([], 0)
    torch.testing.assert_close(result.hidden, expected, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("design", ["classical", "compact", "joint", "equivariant"])
def test_every_argument_of_a_call(design, call):
    if design == "classical":
        layer = TNTF(iterations=2, backend="conv")
    else:
        layer = LearnedTNTF(stages=2, width=8, design=design, backend="conv").requires_grad_(False)
    assert_can_be_captured(layer, **{"sigma": 0.02} | CALLS[call])


@pytest.mark.parametrize("options", LAYERS)
def test_every_option_of_the_classical_layer(options):
    assert_can_be_captured(TNTF(BOX, iterations=2, backend="conv", **deepcopy(LAYERS[options])), sigma=0.02)


def test_fixed_weights_complex_images_the_paper_and_the_prior():
    assert_can_be_captured(TNTF(BOX, iterations=2, backend="conv"), sigma=0.02, weights=MASK, lam=0.01)
    assert_can_be_captured(TNTF(BOX, iterations=2, backend="conv"), torch.complex(Z, Z.flip(3)), sigma=0.02)
    assert_can_be_captured(TNTF.paper(BOX, iterations=32, backend="conv"), sigma=0.02)
    assert_can_be_captured(FrameletPrior(), weights=MASK)


def test_a_setting_follows_its_values_and_keeps_its_gradient():
    setting, like = torch.tensor([1.0, 2.0]), OnDevice(Z)
    with simulated_device():
        constants.move_setting(setting, like).zero_()
        assert constants.move_setting(setting, like).tolist() == [1, 2]
        assert constants.move_setting(setting.mul_(2), like).tolist() == [2, 4]
        assert constants.move_setting(setting.requires_grad_(), like).requires_grad

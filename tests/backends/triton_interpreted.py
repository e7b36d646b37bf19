"""Run by test_triton.py in a process of its own, because Triton reads TRITON_INTERPRET when it is imported."""

from dataclasses import replace
from unittest import mock

import pytest
import torch
from triton.runtime.interpreter import InterpretedFunction, interpreter_builder

from tntf_torch import TNTF, LearnedTNTF, NoiseModel
from tntf_torch._backends.guard import compare
from tntf_torch._backends.triton import launch
from tntf_torch._layers.half_precision import set_inner_dtype
from tntf_torch._networks.fused.on_gpu import try_operations

from operations import OPERATIONS, assert_matches_conv, assert_volume_step_matches_conv


@pytest.fixture(autouse=True)
def _quicker_interpreter(monkeypatch):
    """It patches the language again at every call of a helper, and computes overflow checks that it never makes."""
    call = InterpretedFunction.__call__

    def quick_call(helper, *arguments, **options):
        is_ours = helper.fn.__module__.startswith("tntf_torch")
        return helper.rewrite()(*arguments, **options) if is_ours else call(helper, *arguments, **options)

    monkeypatch.setattr(InterpretedFunction, "__call__", quick_call)
    monkeypatch.setattr(interpreter_builder, "options", replace(interpreter_builder.options, sanitize_overflow=False))


@pytest.mark.parametrize("name", OPERATIONS)
def test_smaller_than_a_block(name):
    assert_matches_conv(name, (1, 2, 1, 3), torch.float64, "triton")


@pytest.mark.parametrize("name", OPERATIONS)
def test_several_blocks_of_odd_size(name):
    assert_matches_conv(name, (1, 1, 5, 67), torch.float32, "triton")


@pytest.mark.parametrize("is_halved", [False, True])
def test_the_step_on_volumes(is_halved):
    assert_volume_step_matches_conv((1, 2, 3, 4, 23), torch.float32, "triton", is_halved)


def test_windows_cross_blocks_both_ways():
    with torch.no_grad():
        assert launch.OVERLAPPING.tiles(7, 31) == 4
        assert_matches_conv("adaptive_step", (1, 1, 7, 31), torch.float32, "triton")


@pytest.mark.parametrize(
    "make",
    [
        lambda backend: TNTF(iterations=3, boundary="circular", backend=backend),
        lambda backend: LearnedTNTF(stages=2, width=4, boundary="circular", backend=backend),
    ],
)
def test_a_whole_solve_and_its_gradients(make):
    inputs = [x.double().requires_grad_() for x in (torch.rand(1, 1, 4, 9), torch.tensor(0.05), torch.rand(2, 3))]
    results = []
    for backend in ("triton", "conv"):
        torch.manual_seed(0)
        layer = make(backend)
        image = layer(*inputs[:2], kernel=inputs[2])
        with torch.no_grad():
            in_place = layer(*inputs[:2], kernel=inputs[2])
        results.append([image, in_place, *torch.autograd.grad(image.square().sum(), inputs)])
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("variant", [(48, 32.0, 3, True, True), (4, torch.inf, 1, False, False)])
def test_the_networks_kernels_pass_their_guard(variant):
    with mock.patch.object(launch, "predict", wraps=launch.predict) as predict:
        compare(try_operations, torch.device("cpu"), torch.float32, False, *variant)
    assert predict.called


@pytest.mark.parametrize(("dtype", "tolerance"), [(None, 1e-5), (torch.float16, 1e-3)])
def test_a_joint_network_without_gradients(dtype, tolerance):
    z, noise, results = torch.rand(1, 3, 5, 7), NoiseModel([0, 1], [1e-3, 1e-2], luma_chroma=True), []
    for backend in ("triton", "conv"):
        torch.manual_seed(0)
        layer = LearnedTNTF(stages=3, width=6, design="equivariant", boundary="circular", backend=backend)
        set_inner_dtype(layer, dtype if backend == "triton" else None)
        with torch.no_grad():
            results.append(layer(z, noise=noise))
    torch.testing.assert_close(*results, atol=tolerance, rtol=0)

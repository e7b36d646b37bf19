"""Run by test_triton.py in a process of its own, because Triton reads TRITON_INTERPRET when it is imported."""

from dataclasses import replace

import pytest
import torch
from triton.runtime.interpreter import InterpretedFunction, interpreter_builder

from tntf_torch import TNTF, LearnedTNTF
from tntf_torch._backends.triton import launch

from operations import OPERATIONS, assert_matches_conv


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


def test_windows_cross_blocks_both_ways():
    with torch.no_grad():
        assert launch.OVERLAPPING.tiles(15, 31) == 4
        assert_matches_conv("adaptive_step", (1, 1, 15, 31), torch.float32, "triton")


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

import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tntf_torch import TNTF
from tntf_torch._backends import operators, spectra
from tntf_torch._backends.numba import launch, threads

from helpers import BOX, LOPSIDED, degrade, photo, python
from operations import OPERATIONS, assert_matches_conv, assert_volume_step_matches_conv, make_inputs


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", OPERATIONS)
@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (2, 3, 2, 3), (1, 2, 7, 37), (1, 1, 101, 96), (3, 1, 43, 65)])
def test_operations_and_gradients_equal_conv(name, shape, dtype, engine, fused_device, two_threads):
    assert_matches_conv(name, shape, dtype, engine, fused_device)


@given(st.integers(1, 9), st.integers(1, 35), st.sampled_from(["unknown", "circular"]))
def test_short_solves_equal_conv_at_any_size(height, width, boundary):
    z = torch.rand(2, 1, height, width)
    fused, plain = (
        TNTF(LOPSIDED, boundary=boundary, iterations=4, backend=name)(z, 0.05) for name in ("numba", "conv")
    )
    torch.testing.assert_close(fused, plain, atol=1e-4, rtol=0)


@pytest.mark.parametrize(("dtype", "limit"), [(torch.float32, 1e-4), (torch.float64, 1e-10)])
@pytest.mark.parametrize("make", [TNTF, TNTF.paper])
def test_whole_solves_equal_conv(make, dtype, limit, engine, fused_device):
    z = degrade(photo(40, 50), BOX, 0.02).to(fused_device, dtype)
    fused, plain = (make(BOX, backend=name)(z, 0.02) for name in (engine, "conv"))
    assert (fused - plain).square().mean().sqrt() < limit


@given(st.integers(1, 8), st.integers(1, 9))
def test_the_transforms_gradient_is_that_of_rfft2(height, width):
    x = torch.rand(2, 1, height, width, dtype=torch.float64, requires_grad=True)
    grad = torch.randn_like(torch.fft.rfft2(x))
    torch.testing.assert_close(*(torch.autograd.grad(f(x), x, grad) for f in (spectra.transform, torch.fft.rfft2)))


@pytest.mark.parametrize(
    ("shape", "kernel"),
    [
        ((1, 1, 131, 70), (3, 3)),
        ((3, 1, 67, 49), (4, 3)),
        ((2, 1, 40, 1), (3, 1)),
        ((1, 1, 17, 2), (1, 4)),
        ((2, 3, 45, 33), (2, 3, 2, 2)),
        ((1, 1, 300, 37), (9, 2)),
        ((1, 1, 16, 16), (1, 1)),
    ],
)
def test_steps_taken_in_sweeps_equal_conv(shape, kernel, two_threads):
    z, kernel = torch.rand(shape, dtype=torch.float64), torch.rand(kernel, dtype=torch.float64) + 0.1
    kernel /= kernel.sum((-2, -1), keepdim=True)
    fused, plain = (TNTF.paper(kernel, iterations=41, backend=name) for name in ("numba", "conv"))
    with mock.patch.object(launch, "paper_steps", wraps=launch.paper_steps) as swept:
        results = fused(z, 0.1), fused.solve(z, 0.1, tolerance=0.0, check_every=7).image
    assert swept.called
    torch.testing.assert_close(results, [plain(z, 0.1)] * 2, rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", OPERATIONS)
def test_opcheck(name, engine, fused_device):
    inputs = make_inputs(name, (1, 2, 5, 6), torch.float32, fused_device)
    torch.library.opcheck(getattr(torch.ops.tntf, name.split()[0]).default, (*inputs, engine))


def test_opcheck_of_the_backward_and_whole_operators(engine, fused_device):
    t, weights = (x.detach() for x in make_inputs("project", (1, 1, 4, 5), torch.float32, fused_device))
    torch.library.opcheck(torch.ops.tntf.project_backward.default, (t, weights, t.clone(), engine))
    x, step, rule = (torch.rand(1, 1, *shape, device=fused_device) for shape in ((4, 5), (1, 1), (10, 3)))
    torch.library.opcheck(operators.dual_backward, (x, t, step, weights, step, t, x, engine))
    torch.library.opcheck(operators.adaptive_backward, (x, t, step, rule, step, weights, t, x, weights, False, engine))
    if torch.__version__ >= "2.7":  # Before that, torch cannot fake an inverse FFT of symbolic size.
        torch.library.opcheck(spectra.transform, (x.requires_grad_(),))
    z = torch.rand(1, 1, 8, 8, device=fused_device)
    rest = [True] + [False] * 7, "tntf unknown auto unrolled", [0, 0, 0, 2]
    torch.library.opcheck(torch.ops.tntf.solve_backward.default, (z.clone(), [z], *rest))
    torch.library.opcheck(torch.ops.tntf.solve.default, ([z.requires_grad_()], *rest))


def test_result_does_not_depend_on_the_threads(two_threads):
    z, layer = degrade(photo(131, 97), BOX, 0.02), TNTF.paper(BOX, iterations=35)
    together = layer(z, 0.02)
    with mock.patch.object(threads, "_team_starter", lambda: None):  # As on Windows.
        assert torch.equal(layer(z, 0.02), together)
    torch.set_num_threads(1)
    torch.testing.assert_close(layer(z, 0.02), together, atol=1e-5, rtol=0)


def test_python_threads_may_share_a_layer(two_threads):
    batches, layer, start = torch.rand(4, 1, 1, 100, 100), TNTF(BOX, iterations=6), threading.Barrier(4)

    def solve(z):
        start.wait()
        return layer(z, 0.05)

    with ThreadPoolExecutor(4) as pool:
        torch.testing.assert_close(list(pool.map(solve, batches)), [layer(z, 0.05) for z in batches])


def restore_batch(images):
    return TNTF(BOX, iterations=4)(torch.stack(images), 0.05)


def test_dataloader_workers_after_use_in_the_parent(two_threads):
    images = list(torch.rand(2, 1, 100, 100))
    expected = restore_batch(images)
    loader = torch.utils.data.DataLoader(images, num_workers=2, collate_fn=restore_batch, timeout=120)
    torch.testing.assert_close(torch.cat(list(loader)), expected)


def test_a_second_process_compiles_nothing(two_threads):
    program = "import torch, tntf_torch; torch.set_num_threads(2); tntf_torch.TNTF([[1, 1]])(torch.rand(1, 1, 99, 99))"
    exec(program)
    log = python("-c", program, NUMBA_DEBUG_CACHE="1").stdout
    assert "data loaded" in log
    assert "data saved" not in log


@pytest.mark.parametrize("shape", [(1, 1, 1, 1, 1), (2, 2, 3, 5, 21), (1, 1, 9, 31, 40)], ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("is_halved", [False, True])
def test_the_step_on_volumes(shape, dtype, is_halved, engine, fused_device):
    assert_volume_step_matches_conv(shape, dtype, engine, is_halved, fused_device)

import re
import subprocess
import warnings
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch._subclasses import FakeTensorMode

from tntf_torch import TNTF, LearnedTNTF, _backends
from tntf_torch._backends.fused import Fused
from tntf_torch._backends.numba import launch as numba_launch
from tntf_torch._networks.fused.on_gpu import try_operations

from helpers import BOX, python
from operations import OPERATIONS, fused, make_inputs

triton = pytest.importorskip("triton", minversion="3.4")


def test_kernels_equal_conv_in_the_interpreter():
    module = Path(__file__).with_name("triton_interpreted.py")
    result = python(
        "-m", "pytest", "-q", "-p", "no:cacheprovider", module, TRITON_INTERPRET="1", CUDA_VISIBLE_DEVICES=""
    )
    assert result.returncode == 0, result.stdout


@mock.patch.object(_backends, "choose_backend", lambda *_: "triton")
def recorded_launches():
    """Every kernel with the arguments that its launcher really gives it."""
    launches = {}

    def record(kernel, *arguments, grid, warmup, num_warps, **constants):
        launches[kernel.__name__] = kernel, dict(zip(kernel.arg_names, arguments, strict=False)) | constants, num_warps

    with mock.patch.object(triton.runtime.JITFunction, "run", record):
        for name in OPERATIONS:
            inputs = make_inputs(name, (1, 2, 5, 7), torch.float32, "cpu")
            result = fused(name, inputs, "triton")
            if name == "adaptive_step":
                result[0].sum().backward()
        try_operations(Fused(engine="triton"), torch.rand, 48, 32.0, 3, True, True)
        with torch.no_grad():
            TNTF(dims=3, iterations=2, backend="triton")(torch.rand(1, 1, 2, 2, 2), 0.1)
    return launches


@pytest.mark.parametrize("architecture", [80, 90])
def test_kernels_compile_without_spills_or_atomics(architecture, tmp_path):
    launches = recorded_launches()
    assert len(launches) == 13
    for name, (kernel, arguments, warps) in launches.items():
        constants = {key: value for key, value in arguments.items() if key.isupper()}
        kinds = {key: "*fp32" if torch.is_tensor(value) else "i32" for key, value in arguments.items()}
        source = triton.compiler.ASTSource(kernel, kinds | dict.fromkeys(constants, "constexpr"), constants)
        target = triton.backends.compiler.GPUTarget("cuda", architecture, 32)
        compiled = triton.compile(source, target, {"num_warps": warps})
        (cubin := tmp_path / f"{name}.cubin").write_bytes(compiled.asm["cubin"])
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", cubin], text=True)
        assert re.findall(r"(?:STACK|LOCAL):(\d+)", usage) == ["0", "0"], (name, usage)
        assert not re.search(r"\b(atom|red)\.", compiled.asm["ptx"]), name


LAYERS = [
    lambda backend: TNTF(BOX, iterations=3, backend=backend, colour=True),
    lambda backend: TNTF(BOX, iterations=2, backend=backend, boundary="reflect"),
    lambda backend: TNTF(iterations=3, backend=backend),
    lambda backend: TNTF.paper(BOX, iterations=31, backend=backend),
    lambda backend: LearnedTNTF(BOX, stages=2, width=4, backend=backend),
]


@pytest.mark.parametrize("make", LAYERS)
@pytest.mark.parametrize("backend", ["triton", "conv"])
def test_no_value_is_read_and_no_tensor_strays(make, backend):
    layer, z = make(backend).to("meta"), torch.empty(2, 3, 17, 19, device="meta", requires_grad=True)
    layer(z).sum().backward()
    assert z.grad.shape == z.shape
    assert layer.solve(z.detach(), 0.02).image.is_meta


@pytest.mark.parametrize("make", [LAYERS[0], LAYERS[-1]])
def test_fake_tensors_forward_and_backward(make):
    layer = make("auto")
    with FakeTensorMode(allow_non_fake_inputs=True):
        z = torch.empty(2, 3, 17, 19, requires_grad=True)
        assert torch.autograd.grad(layer(z).sum(), z)[0].shape == z.shape
    assert layer(torch.rand(2, 3, 17, 19)).isfinite().all()  # Nothing fake was cached.


@pytest.fixture
def as_if_on_a_gpu(monkeypatch):
    """ "auto" takes Triton, whose launches are made by Numba. Gives those launches, to be watched or spoilt."""
    launches = mock.Mock(wraps=numba_launch)
    monkeypatch.setattr(_backends.failures, "without_triton", given_up := set())
    monkeypatch.setattr(_backends, "choose_backend", lambda *_: "conv" if given_up else "triton")
    for module in (_backends.operators, _backends.fused):
        monkeypatch.setattr(module, "launcher", lambda _: launches)
    yield launches
    _backends.guard.compare.cache_clear()


@pytest.mark.parametrize("launch", ["fourier_step", "dual_descent", "adaptive_descent", "adaptive_backward"])
@pytest.mark.parametrize("is_silent", [False, True])
def test_auto_falls_back_once_if_a_kernel_fails_or_is_wrong(as_if_on_a_gpu, launch, is_silent):
    def spoilt(out, *arguments, **options):
        assert is_silent, "no driver"
        result = getattr(numba_launch, launch)(out, *arguments, **options)
        out *= 1.01
        return result

    getattr(as_if_on_a_gpu, launch).side_effect = spoilt
    z = torch.rand(2, 1, 17, 19, requires_grad=True)
    with pytest.warns(UserWarning, match="Triton failed") as seen:
        results = [TNTF(BOX, iterations=3)(z) for _ in range(2)]
    assert len(seen) == 1
    torch.testing.assert_close(results, [TNTF(BOX, iterations=3, backend="conv")(z)] * 2)


def test_only_what_is_used_is_checked_and_in_its_own_variant(as_if_on_a_gpu):
    with torch.no_grad():
        LearnedTNTF(BOX, stages=2, width=4)(torch.rand(2, 1, 17, 19).double())
    assert {name for name, *_ in as_if_on_a_gpu.mock_calls} == {"fourier_step", "dual_descent"}
    _, _, _, _, kernel, step = as_if_on_a_gpu.fourier_step.mock_calls[0].args
    assert (kernel.shape, step.dtype) == ((1, 1, 19, 37), torch.float64)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mode", [torch.inference_mode, torch._C._AutoDispatchBelowAutograd])
def test_the_check_passes_good_kernels_from_wherever_it_is_first_called(as_if_on_a_gpu, mode):
    with mode():
        _backends.guard.compare(_backends.guard._adaptive_descent, torch.device("cpu"), torch.float32, True, False)
    assert as_if_on_a_gpu.adaptive_backward.called


@pytest.mark.parametrize(("kind", "has_triton"), [("cuda", False), ("mps", True)])
def test_auto_is_conv_where_triton_cannot_run_and_warns_once_on_cuda(kind, has_triton, monkeypatch, recwarn):
    monkeypatch.setattr(_backends, "HAS_TRITON", has_triton)
    monkeypatch.setattr(_backends.failures, "without_triton", set())
    warnings.simplefilter("always")
    for _ in range(2):
        assert _backends.choose_backend("auto", mock.Mock(device=torch.device(kind))) == "conv"
    assert ["not installed" in str(each.message) for each in recwarn] == [True] * (kind == "cuda")

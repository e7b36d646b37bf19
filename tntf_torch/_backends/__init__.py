"""The same few operations three times: plain torch, Numba and Triton. This module chooses among them."""

import os
import warnings
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from typing import Literal, TypeVar

import torch
from torch import Tensor

from .._tensors.internals import is_tracing, is_transformed, recording_gradients
from .._tensors.modes import is_exporting_to_onnx
from . import failures
from .conv import Ascent, Conv
from .fused import Fused, InPlace, InPlaceOnCpu

Backend = Literal["auto", "conv", "numba", "triton"]
BACKENDS = ("auto", "conv", "numba", "triton")
Result = TypeVar("Result")
HAS_TRITON = find_spec("triton") is not None


def _probe(operations: Conv, device: torch.device) -> list[Tensor]:
    """Every operation, forward and backward, on a tiny problem."""
    generator = torch.Generator().manual_seed(0)
    shapes = ((1, 2, 19, 37), (1, 2, 12, 19, 37), (1, 2, 1, 1), (1, 2, 10, 3))
    inputs = [torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu").to(device) for shape in shapes]
    spectrum = torch.complex(inputs[0], 1 - inputs[0])
    spectra = operations.fourier_step(spectrum, spectrum * 2, spectrum / 3, inputs[2], True)
    x, s, step, rule = (tensor.requires_grad_() for tensor in inputs)
    s, first, weights = operations.adaptive_descent(Ascent(x, x, x / 2, s, step), rule, step, False)
    _, v = operations.dual_descent(Ascent(x, x, x / 2, s * 2, step), weights, step)
    return [first, v, *spectra, *torch.autograd.grad(v.square().sum(), inputs)]


@cache
def triton_works(device: torch.device) -> bool:
    """Compare Triton with the definition, once for each device."""
    try:
        with (
            recording_gradients(),
            torch.autograd.graph.saved_tensors_hooks(lambda x: x.detach(), lambda x: x),  # apart from any checkpoint
        ):
            for got, expected in zip(_probe(Fused(engine="triton"), device), _probe(Conv(), device), strict=True):
                torch.testing.assert_close(got, expected, rtol=1e-3, atol=1e-3)
    except Exception as error:  # Drivers and compilers fail in many ways, and "conv" serves in all of them.
        warnings.warn(f"Triton failed its check on {device}, so the 'conv' back end is used: {error}", stacklevel=2)
        return False
    return True


def choose_backend(backend: str, images: Tensor) -> str:
    """Resolve "auto", and refuse a back end that cannot run on these images."""
    device = images.device
    if is_transformed() or is_exporting_to_onnx():  # Only plain torch composes with everything.
        return "conv"
    if backend == "auto":
        if device.type == "cuda" and HAS_TRITON and (is_tracing() or triton_works(device)):
            return "triton"
        return "numba" if device.type == "cpu" and not failures.has_failed else "conv"
    if backend == "numba" and device.type not in ("cpu", "meta"):
        raise ValueError(f"backend='numba' needs CPU tensors; got {device}. Use backend='auto'")
    if backend == "triton":
        if not HAS_TRITON:
            raise ValueError("backend='triton' needs the triton package, which is not installed. Use backend='auto'")
        if device.type not in ("cuda", "meta") and os.environ.get("TRITON_INTERPRET") != "1":
            raise ValueError(f"backend='triton' needs CUDA tensors; got {device}. Use backend='auto'")
    return backend


def operations_for(backend: str, images: Tensor, *, may_overwrite: bool = False) -> Conv:
    engine = choose_backend(backend, images)
    if engine == "conv":
        return Conv()
    if not may_overwrite or is_tracing() or images.is_meta:
        return Fused(engine=engine)
    return InPlaceOnCpu() if engine == "numba" else InPlace(engine=engine)


def surviving_numba(backend: str, solve: Callable[[], Result]) -> Result:
    """If Numba fails under "auto", solve again without it. Its kernels are compiled as they are first needed."""
    try:
        return solve()
    except failures.NumbaError as error:
        if backend != "auto":
            raise
        failures.give_up_numba(error)
    return solve()

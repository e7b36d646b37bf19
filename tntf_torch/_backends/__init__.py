"""The same few operations three times: plain torch, Numba and Triton. This module chooses among them."""

import os
from collections.abc import Callable
from importlib.util import find_spec
from typing import Literal, TypeVar

from torch import Tensor

from .._tensors.internals import is_tracing, is_transformed
from .._tensors.modes import is_exporting_to_onnx
from . import failures
from .conv import Conv
from .fused import Fused, InPlace, InPlaceOnCpu
from .guard import Guarded, GuardedInPlace
from .volumes import FusedVolumes

Backend = Literal["auto", "conv", "numba", "triton"]
BACKENDS = ("auto", "conv", "numba", "triton")
Result = TypeVar("Result")
HAS_TRITON = find_spec("triton") is not None


def choose_backend(backend: str, images: Tensor) -> str:
    """Resolve "auto", and refuse a back end that cannot run on these images."""
    device = images.device
    if is_transformed() or is_exporting_to_onnx():  # Only plain torch composes with everything.
        return "conv"
    if backend == "auto":
        if device.type == "cuda" and device not in failures.without_triton:
            if HAS_TRITON:
                return "triton"
            if not is_tracing():
                failures.disable_triton(failures.TritonError(device, "it is not installed"))
        return "numba" if device.type == "cpu" and not failures.has_failed else "conv"
    if backend == "numba" and device.type not in ("cpu", "meta"):
        raise ValueError(f"backend='numba' needs CPU tensors; got {device}. Use backend='auto'")
    if backend == "triton":
        if not HAS_TRITON:
            raise ValueError("backend='triton' needs the triton package, which is not installed. Use backend='auto'")
        if device.type not in ("cuda", "meta") and os.environ.get("TRITON_INTERPRET") != "1":
            raise ValueError(f"backend='triton' needs CUDA tensors; got {device}. Use backend='auto'")
    return backend


def make_backend(backend: str, images: Tensor, *, may_overwrite: bool = False, dims: int = 2) -> Conv:
    """The steps for one solve. `may_overwrite` says that no gradient is needed, and no caller holds the state."""
    engine = choose_backend(backend, images)
    if engine == "conv":
        return Conv()
    is_guarded = backend == "auto" and engine == "triton" and not is_tracing()
    if dims == 3:
        is_real = not (is_tracing() or images.is_meta)
        return FusedVolumes(engine=engine, may_overwrite=may_overwrite, is_guarded=is_guarded) if is_real else Conv()
    if is_guarded:
        return GuardedInPlace(engine=engine) if may_overwrite else Guarded(engine=engine)
    if not may_overwrite or is_tracing() or images.is_meta:
        return Fused(engine=engine)
    return InPlaceOnCpu() if engine == "numba" else InPlace(engine=engine)


def run_with_fallback(backend: str, solve: Callable[[], Result]) -> Result:
    """If Numba or Triton fails under "auto", solve again without it. Kernels are compiled when first needed."""
    try:
        return solve()
    except failures.NumbaError as error:
        if backend != "auto":
            raise
        failures.disable_numba(error)
    except failures.TritonError as error:
        failures.disable_triton(error)
    return solve()

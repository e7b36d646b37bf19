"""Lets the network's inner blocks run in 16 bits where that is faster, once a trial has given the same result."""

from copy import deepcopy
from typing import Literal

import torch
from torch import Tensor

from .._backends import choose_backend
from .._estimation.pixels.statistics import FAR
from .._networks.joint import JointStage
from .._tensors.internals import has_cpu_feature
from .._terms.weights import MIN_SIGMA
from .learned import LearnedTNTF

Precision = Literal["auto", "full"]
# Half precision may move the result by this share of the noise that is removed. That costs at most about 0.01 dB.
_TOLERANCE = 0.01


def choose_half_dtype(device: torch.device, backend: str) -> torch.dtype | None:
    """The 16-bit type that this device is faster in, if any."""
    if device.type == "cuda":
        return torch.float16
    # Numba's float32 convolutions need a quarter of the products, so only matrix units are well ahead of them.
    is_fused = choose_backend(backend, torch.empty(0, device=device)) == "numba"
    return (
        torch.bfloat16 if device.type == "cpu" and has_cpu_feature("amx_tile" if is_fused else "avx512_bf16") else None
    )


def set_inner_dtype(layer: LearnedTNTF, dtype: torch.dtype | None) -> None:
    for stage in layer.modules():
        if isinstance(stage, JointStage):
            stage.inner_dtype = dtype


def store_in_half(layer: LearnedTNTF, dtype: torch.dtype) -> LearnedTNTF:
    """For inference: the inner weights are converted once, and go channels-last, as the features are."""
    set_inner_dtype(layer, dtype)
    for stage in layer.modules():
        if isinstance(stage, JointStage):
            for part in (stage.blocks, stage.downs, stage.ups):
                part.to(dtype, memory_format=torch.channels_last)  # type: ignore[call-overload]
    return layer


def _draw_trial(sigma: float, device: torch.device) -> Tensor:
    """Sharp colour blocks, whose edges give large features."""
    options = {"generator": torch.Generator().manual_seed(0), "dtype": torch.float32, "device": "cpu"}
    blocks = torch.rand(1, 3, 8, 8, **options).repeat_interleave(8, 2).repeat_interleave(8, 3)  # type: ignore[call-overload]
    return (blocks + sigma * torch.randn(blocks.shape, **options)).to(device)  # type: ignore[call-overload]


def _survives_lamps(layer: LearnedTNTF, z: Tensor) -> bool:
    """The largest features come from the faintest noise and the brightest values that `restore` passes on."""
    z = torch.where(z > 0.9, 2 * FAR, z)
    return all(layer(z, MIN_SIGMA, kernel=kernel).isfinite().all() for kernel in (None, z.new_full((3, 3), 1 / 9)))


@torch.no_grad()
def allow_half_precision(layer: LearnedTNTF, dtype: torch.dtype = torch.float16) -> LearnedTNTF:
    """A copy of the layer that uses this type inside, or if that fails the trial, the layer itself."""
    trials = {sigma: _draw_trial(sigma, layer.format_version.device) for sigma in (0.002, 0.1)}
    half = store_in_half(deepcopy(layer), dtype)
    try:
        errors = [(half(z, sigma) - layer(z, sigma)).square().mean().sqrt() / sigma for sigma, z in trials.items()]
        agrees = all(error <= _TOLERANCE for error in errors) and _survives_lamps(half, trials[0.002])
    except RuntimeError:  # Some devices lack an operation in half precision.
        agrees = False
    return half if agrees else layer

"""Lets a GPU run the network's inner blocks in half precision, once it has shown that the result is the same."""

import torch
from torch import Tensor

from .._networks.joint import JointStage
from .learned import LearnedTNTF

# Half precision may move the result by this share of the noise that is removed. That costs under 0.01 dB.
_TOLERANCE = 0.005


def _trial(layer: LearnedTNTF, sigma: float) -> Tensor:
    """Sharp colour blocks, whose edges give the largest features."""
    generator, device = torch.Generator().manual_seed(0), layer.format_version.device
    options = {"generator": generator, "dtype": torch.float32, "device": "cpu"}
    blocks = torch.rand(1, 3, 8, 8, **options).repeat_interleave(8, 2).repeat_interleave(8, 3)  # type: ignore[call-overload]
    z = blocks + sigma * torch.randn(blocks.shape, **options)  # type: ignore[call-overload]
    return layer(z.to(device), sigma)


def _set_dtype(layer: LearnedTNTF, dtype: torch.dtype | None) -> None:
    for stage in layer.networks:
        if isinstance(stage, JointStage):
            stage.inner_dtype = dtype


@torch.no_grad()
def allow_half_precision(layer: LearnedTNTF, dtype: torch.dtype = torch.float16) -> LearnedTNTF:
    """Changes the layer, which is then only for inference. Its weights go channels-last, as its features are."""
    sigmas = (0.002, 0.1)
    layer.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    expected = [_trial(layer, sigma) for sigma in sigmas]
    _set_dtype(layer, dtype)
    try:
        errors = [
            (_trial(layer, s) - full).square().mean().sqrt() / s for s, full in zip(sigmas, expected, strict=True)
        ]
        agrees = all(error <= _TOLERANCE for error in errors)
    except RuntimeError:  # Some devices lack an operation in half precision.
        agrees = False
    _set_dtype(layer, dtype if agrees else None)
    return layer

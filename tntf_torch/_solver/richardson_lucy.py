"""Richardson–Lucy with momentum. Its results are never negative, so it rings little where the model is wrong."""

import torch
from torch import Tensor

from .._physics.convolution import Convolution

PEDESTAL = 0.01
"""Keeps the ratios of dark pixels steady."""


def run_richardson_lucy(
    light: Tensor, valid: Tensor, convolution: Convolution, steps: int, is_saturated: Tensor | None = None
) -> Tensor:
    """For `light` from 0 to about 1. The result is on the grid. Nesterov's momentum acts on its logarithm.

    A saturated pixel only says that the light was at least that bright (Whyte, Sivic and Zisserman, 2014).
    """
    data, seen = light + PEDESTAL, convolution.adjoint(valid) + PEDESTAL
    logarithm = last = convolution.grid.extend(data).log()
    for step in range(steps):
        ahead, last = torch.lerp(last, logarithm, 1 + step / (step + 3)), logarithm
        excess = data / convolution.forward(ahead.exp()).clamp_min(PEDESTAL**2) - 1
        excess = valid * (excess if is_saturated is None else torch.where(is_saturated, excess.relu(), excess))
        logarithm = (ahead + (convolution.adjoint(excess) / seen).clamp_min(-0.95).log1p()).clamp(-9, 9)
    return logarithm.exp() - PEDESTAL

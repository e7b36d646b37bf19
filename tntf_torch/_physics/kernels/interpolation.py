"""The weights by which kernels are resampled."""

import torch
from torch import Tensor


def cubic_weights(distances: Tensor) -> Tensor:
    """Keys's cubic, for distances in pixels that are not negative. It is zero from 2 on."""
    near = (1.5 * distances - 2.5) * distances**2 + 1
    far = ((2.5 - 0.5 * distances) * distances - 4) * distances + 2
    return torch.where(distances < 1, near, far * (distances < 2))

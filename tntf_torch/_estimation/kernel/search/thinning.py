"""The search cannot tell a soft scene from a soft kernel, and too soft a kernel leaves halos. A hand's path is thin."""

import torch
from torch import Tensor

# The softnesses that are tried, as variances in px².
_VARIANCES = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8)
# A thinner kernel, when softened again, must be within this share of the first.
_TOLERANCE = 0.03
_ROUNDS = 30


def _softenings(kernel: Tensor) -> Tensor:
    """(V, n, n): matrices that diffuse along one side of the window, and lose nothing at its ends."""
    steps = torch.eye(len(kernel), dtype=kernel.dtype, device=kernel.device).diff(dim=0)
    return torch.linalg.matrix_exp(-kernel.new_tensor(_VARIANCES)[:, None, None] / 2 * (steps.T @ steps)).relu()


def thin_kernel(kernel: Tensor) -> Tensor:
    """Without as much Gaussian softness as it can shed with no tap below zero, by Richardson–Lucy."""
    softenings = _softenings(kernel)

    def softened(taps: Tensor) -> Tensor:
        return softenings @ taps @ softenings

    tried = kernel
    for _ in range(_ROUNDS):
        tried = tried * softened(kernel / (softened(tried) + 1e-12))
    misfits = (softened(tried) - kernel).norm(dim=(1, 2)) / kernel.norm()
    thinnest = tried[misfits <= _TOLERANCE][-1]
    return thinnest / thinnest.sum()

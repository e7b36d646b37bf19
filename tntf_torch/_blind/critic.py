"""Says how wrong a kernel is likely to be. `benchmarks/fit_kernels.py` fits it on the search's own errors."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

_FIGURES, _WIDTH = 129, 48


class Review(NamedTuple):
    """Each is (B,)."""

    harm: Tensor
    """log(r − 0.8), where r is a Wiener filter's squared error over that with the true kernel."""
    misfit: Tensor
    """The logarithm of the error in the gradient that the kernel predicts, in units of the picture's contrast."""


class Critic(nn.Module):
    mean: Tensor
    deviation: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(_FIGURES))
        self.register_buffer("deviation", torch.ones(_FIGURES))
        self.body = nn.Sequential(nn.Linear(_FIGURES, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, len(Review._fields)))

    def forward(self, evidence: Tensor) -> Review:
        # A picture unlike any that it was fitted on must not drive it to extremes.
        return Review(*self.body(((evidence - self.mean) / self.deviation).clamp(-4, 4)).unbind(1))

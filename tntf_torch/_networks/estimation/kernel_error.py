"""Predicts how wrong an estimated kernel is. It is fitted on the search's own errors."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

_FEATURES, _WIDTH = 129, 48


class PredictedErrors(NamedTuple):
    """Each is (B,)."""

    predicted_log_error: Tensor
    """log(r − 0.8), where r is a Wiener filter's squared error over that with the true kernel."""
    misfit: Tensor
    """The logarithm of the error in the gradient that the kernel predicts, in units of the picture's contrast."""


class KernelErrorPredictor(nn.Module):
    mean: Tensor
    deviation: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(_FEATURES))
        self.register_buffer("deviation", torch.ones(_FEATURES))
        self.body = nn.Sequential(
            nn.Linear(_FEATURES, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, len(PredictedErrors._fields))
        )

    def forward(self, summary: Tensor) -> PredictedErrors:
        # A picture unlike any that it was fitted on must not drive it to extremes.
        return PredictedErrors(*self.body(((summary - self.mean) / self.deviation).clamp(-4, 4)).unbind(1))

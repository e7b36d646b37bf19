"""The network that plans a learned layer's step sizes, from σ and from how much the forward model lets through."""

from copy import deepcopy
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._physics.grid import Grid
from .._tensors.complex import power
from .._tensors.constants import constant
from .._tensors.linear_maps import Eigenvalues

_SPECTRUM_LEVELS = (1e-1, 1e-2, 1e-3, 1e-4)
# The planner reads log(σ / typical) and log ‖k‖₂, within the ranges that training covers.
_TYPICAL_SIGMA, _NOISE_RANGE, _LEAST_LOG_NORM = 0.02, 2.6, -4
MIN_TRAINED_SIGMA = 0.0015


def count_fast_iterations(stages: int, *, is_denoising: bool) -> int:
    """The short run that the planner is trained most for. A blur needs more data steps than noise does."""
    return min(stages, 2 if is_denoising else 3)


class Plan(NamedTuple):
    """For each stage, and a last data step: (B, C, 1, 1) values for a blur of gain 1, and (B · C, n) codes."""

    gamma: tuple[Tensor, ...]
    delta: tuple[Tensor, ...]
    scale: tuple[Tensor, ...]
    """About the size of the noise that the stage must remove."""
    code: tuple[Tensor, ...]


class TransferSummary(NamedTuple):
    """How much of an image a forward model of gain 1 lets through, as (B, C, n)."""

    shares: Tensor
    """Of the frequencies whose power is above each of a few levels."""
    mean_power: Tensor

    @staticmethod
    def of_kernels(kernels: Tensor) -> "TransferSummary":
        """The mean over the first axis of (n, B, C, h, w)."""
        shares = _above_levels(power(Grid.periodic((64, 64)).transfer_function(kernels))[..., None]).mean((0, 3, 4))
        return TransferSummary(shares, kernels.square().sum((3, 4)).mean(0)[..., None])

    @staticmethod
    def of_operator(eigenvalues: Eigenvalues) -> "TransferSummary":
        return TransferSummary(eigenvalues.mean_of(_above_levels), eigenvalues.mean_of(lambda x: x).clamp_min(1e-6))


def _above_levels(passed: Tensor) -> Tensor:
    return passed / (passed + constant(_SPECTRUM_LEVELS, passed))


class Planner(nn.Module):
    """Step sizes for every stage, from σ, the kernel's spectrum and the kind of plane."""

    def __init__(self, stages: int, code_size: int, plane_features: int = 2, reads_iterations: bool = False) -> None:
        super().__init__()
        self.stages = stages
        self.body = nn.Sequential(
            nn.Linear(2 + len(_SPECTRUM_LEVELS) + plane_features, 48), nn.SiLU(), nn.Linear(48, 32), nn.SiLU()
        )
        self.head = nn.Linear(32, (stages + 1) * (3 + code_size))
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)
        if reads_iterations:
            # Changes to the plan for a run of 1, 2, ... steps, and last for one of more steps than stages.
            self.changes = nn.ModuleList(deepcopy(self.head) for _ in range(stages))

    @property
    def reads_iterations(self) -> bool:
        return hasattr(self, "changes")

    def forward(self, sigma: Tensor, transfer: TransferSummary, plane_features: Tensor, iterations: int) -> Plan:
        """`plane_features` is (B, C, n): whether each plane is luma, whether it is chroma, and more in some designs."""
        shares, log_norm = transfer.shares, (0.5 * transfer.mean_power.log()).clamp(_LEAST_LOG_NORM, 0)
        noise = (sigma[..., 0] / _TYPICAL_SIGMA).log().clamp(-_NOISE_RANGE, _NOISE_RANGE)
        # Each is shifted and scaled to lie about zero, with a spread of about one.
        summary = [noise / 1.5, log_norm + 1.5, 3 * shares - 1.5, plane_features]
        hidden = self.body(torch.cat([part.expand(*plane_features.shape[:2], -1) for part in summary], 2))
        planned = self.head(hidden)
        if self.reads_iterations and iterations != self.stages:
            planned = planned + self.changes[min(iterations, self.stages) - 1](hidden)
        planned = planned.unflatten(2, (self.stages + 1, -1))
        # The head corrects a rule of thumb, which stored weights rely on: γ is 1 with no blur, and grows with
        # the blur's width, more so in weak noise. γ δ starts at 0.88, and a longer step lets more noise in.
        gamma = (planned[..., 0] - log_norm + 0.7 * (1.6 - noise) * (1 - log_norm.exp())).exp()
        delta = torch.sigmoid(planned[..., 1] + 2) / gamma
        scale = sigma[..., 0] * (planned[..., 2].exp() * (0.5 + 0.25 * gamma).sqrt())
        steps = [value[..., None, None].movedim(2, 0).contiguous().unbind() for value in (gamma, delta, scale)]
        return Plan(*steps, planned[..., 3:].flatten(0, 1).unbind(1))  # type: ignore[call-arg, arg-type]

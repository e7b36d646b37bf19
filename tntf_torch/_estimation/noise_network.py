"""The small network that tells noise from texture. `benchmarks/fit_noise.py` fits it on simulated sensors."""

from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from .blocks import BANDS, FEATURES, KNOTS

FITTED_WEIGHTS = Path(__file__).with_name("noise_network.npz")
_WIDTH = 64


def _layers(*sizes: int) -> nn.Sequential:
    return nn.Sequential(*(part for pair in pairwise(sizes) for part in (nn.Linear(*pair), nn.SiLU())))


class NoiseNetwork(nn.Module):
    """Reads each block, averages those that it believes at each step of brightness, and gives the noise."""

    def __init__(self, planes: int) -> None:
        super().__init__()
        self.planes = planes
        self.read = _layers(planes * FEATURES, _WIDTH, _WIDTH)
        self.context, self.reread = nn.Linear(2 * _WIDTH, _WIDTH), _layers(_WIDTH, _WIDTH)
        self.belief = nn.Linear(_WIDTH, 2)
        self.step = _layers(_WIDTH + 1, _WIDTH // 2)
        self.combine = _layers(KNOTS * _WIDTH // 2 + _WIDTH, 2 * _WIDTH, 2 * _WIDTH)
        self.head = nn.Linear(2 * _WIDTH, planes * (KNOTS + BANDS**2) + 1)

    def forward(self, features: Tensor, shares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From `Blocks`, three logarithms. The noise in a cell at a step is the first two summed, times the reference.

        They are (B, P, KNOTS) for the brightness, (B, P, BANDS, BANDS) for the spectrum, and (B,) for the error
        that the network expects in their sum.
        """
        trusted = shares.sum(2, keepdim=True)
        blocks = self.read(features)

        def average(weights: Tensor) -> Tensor:
            return weights.mT @ blocks / (weights.sum(1)[..., None] + 1e-6)

        def believed(index: int) -> Tensor:
            return (6 * torch.tanh(self.belief(blocks)[..., index, None] / 6)).exp()

        # Each block is read again, beside the picture as a whole.
        whole = torch.cat([average(trusted), average(trusted * believed(0))], 2)
        blocks = blocks + self.reread(blocks + self.context(whole))
        belief = believed(1)
        evidence = ((shares * belief).sum(1) / (trusted * belief).sum(1) + 1e-4).log()[..., None] / 3
        steps = self.step(torch.cat([average(shares * belief), evidence], 2))
        outputs = self.head(self.combine(torch.cat([steps.flatten(1), average(trusted * belief)[:, 0]], 1)))
        curve, spectrum = outputs[:, 1:].unflatten(1, (self.planes, -1)).split([KNOTS, BANDS**2], 2)
        return curve, spectrum.unflatten(2, (BANDS, BANDS)), outputs[:, 0]


@cache
def fitted_network(planes: int, device: torch.device) -> NoiseNetwork:
    """For 1 plane, or for the 3 of luma and chroma."""
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]), np.load(FITTED_WEIGHTS) as archive:
        network = NoiseNetwork(planes).float().requires_grad_(False)
        network.load_state_dict({name: torch.from_numpy(archive[f"{planes}/{name}"]) for name in network.state_dict()})
        return network.to(device)

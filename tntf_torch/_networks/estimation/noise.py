"""The small network that tells noise from texture, by the spectra of a picture's blocks."""

from itertools import pairwise

import torch
from torch import Tensor, nn

# The frequency bands along each axis, the brightness levels of the variance curve, and the features of one block.
BANDS, KNOTS = 6, 5
FEATURES = BANDS**2 + 6
_WIDTH = 64


def make_perceptron(*sizes: int) -> nn.Sequential:
    return nn.Sequential(*(part for pair in pairwise(sizes) for part in (nn.Linear(*pair), nn.SiLU())))


class NoiseNetwork(nn.Module):
    """Encodes each block, pools the blocks by attention at each brightness level, and predicts the noise."""

    def __init__(self, planes: int) -> None:
        super().__init__()
        self.planes = planes
        self.read = make_perceptron(planes * FEATURES, _WIDTH, _WIDTH)
        self.context, self.reread = nn.Linear(2 * _WIDTH, _WIDTH), make_perceptron(_WIDTH, _WIDTH)
        self.attention = nn.Linear(_WIDTH, 2)
        self.step = make_perceptron(_WIDTH + 1, _WIDTH // 2)
        self.combine = make_perceptron(KNOTS * _WIDTH // 2 + _WIDTH, 2 * _WIDTH, 2 * _WIDTH)
        self.head = nn.Linear(2 * _WIDTH, planes * (KNOTS + BANDS**2) + 1)

    def forward(self, features: Tensor, shares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Three logarithms. The first two, summed, give the noise in a cell at a level, over the reference.

        They are (B, P, KNOTS) for the brightness, (B, P, BANDS, BANDS) for the spectrum, and (B,) for the error
        that the network expects in their sum.
        """
        valid = shares.sum(2, keepdim=True)
        blocks = self.read(features)

        def average(weights: Tensor) -> Tensor:
            return weights.mT @ blocks / (weights.sum(1)[..., None] + 1e-6)

        def attention_weights(index: int) -> Tensor:
            return (6 * torch.tanh(self.attention(blocks)[..., index, None] / 6)).exp()

        # Each block is read again, beside the picture as a whole.
        whole = torch.cat([average(valid), average(valid * attention_weights(0))], 2)
        blocks = blocks + self.reread(blocks + self.context(whole))
        attention = attention_weights(1)
        support = ((shares * attention).sum(1) / (valid * attention).sum(1) + 1e-4).log()[..., None] / 3
        steps = self.step(torch.cat([average(shares * attention), support], 2))
        outputs = self.head(self.combine(torch.cat([steps.flatten(1), average(valid * attention)[:, 0]], 1)))
        curve, spectrum = outputs[:, 1:].unflatten(1, (self.planes, -1)).split([KNOTS, BANDS**2], 2)
        return curve, spectrum.unflatten(2, (BANDS, BANDS)), outputs[:, 0]

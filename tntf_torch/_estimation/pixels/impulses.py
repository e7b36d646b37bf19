"""Where many pixels are outliers, each needs less evidence, and may lie beside another."""

import math

import torch
from torch import Tensor

from ..._tensors.padding import mirror

# An impulse stands out by this many deviations of the noise.
_NOISE_FACTOR = 3.5
# It also stands out by a multiple of its neighbours' spread, which falls as this power of the share of outliers.
_SPREAD_FACTOR_AT_ONE_PERCENT, _POWER = 0.7, 0.5
# A star's peak rises above its neighbours by up to this many times as much as they all rise above the next ring.
_HILL_FACTOR = 4
_BESIDE_SUSPECTS, _ROUNDS = 4, 3
_NEIGHBOURS = [(down, across) for down in range(3) for across in range(3) if (down, across) != (1, 1)]


def _bracket_neighbours(x: Tensor, distance: int = 1) -> tuple[Tensor, Tensor]:
    """The second least and the second greatest of each pixel's eight neighbours."""
    (height, width), padded = x.shape[-2:], mirror(mirror(x, -2, distance, distance), -1, distance, distance)
    least, low, high, greatest = (torch.full_like(x, sign * math.inf) for sign in (1, 1, -1, -1))
    for down, across in _NEIGHBOURS:
        near = padded.narrow(-2, distance * down, height).narrow(-1, distance * across, width)
        low, least = low.minimum(least.maximum(near)), least.minimum(near)
        high, greatest = high.maximum(greatest.minimum(near)), greatest.maximum(near)
    return low, high


def _measure_hill(x: Tensor) -> Tensor:
    """How far three of the four pixels beside each one rise above the next ring, as around the peak of a star.

    The fourth may be a fault itself.
    """
    padded = mirror(mirror(x, -2, 1, 1), -1, 1, 1)
    across, down = (padded[..., 1:-1, :-2], padded[..., 1:-1, 2:]), (padded[..., :-2, 1:-1], padded[..., 2:, 1:-1])
    lows, highs = ((pick(*across), pick(*down)) for pick in (torch.minimum, torch.maximum))
    beside = torch.maximum(*lows).minimum(torch.minimum(*highs))  # The second least of the four.
    return (beside - torch.add(*_bracket_neighbours(x, 2)) / 2).relu()


def find_impulses(x: Tensor, stored: Tensor, sigma: Tensor, shares: Tensor, suspects: Tensor) -> Tensor:
    """(B, 1, H, W), for finite pictures on the working scale. `shares` are those of the outliers found so far.

    The noise, `sigma`, is that of x. Shapes are judged on the `stored` values, which no curve has flattened.
    Any of the `suspects` that stands out at all is one, and beside them other pixels need more evidence.
    """
    factor, found = (
        _SPREAD_FACTOR_AT_ONE_PERCENT * (0.01 * x.shape[1] / shares).clamp_min(0.5) ** _POWER,
        torch.zeros_like(x, dtype=torch.bool),
    )
    has_suspects = suspects.flatten(1).any(1).view_as(shares)
    factor = factor * has_suspects.to(x).mul(_BESIDE_SUSPECTS).clamp_min(1) * ~suspects
    least, both = _NOISE_FACTOR * sigma, torch.stack([x, stored])
    for _ in range(_ROUNDS):
        low, high = _bracket_neighbours(both)
        middle = (low + high) / 2
        rise, hill = both[1] - high[1], _measure_hill(both[1])
        stands_out = (rise - _HILL_FACTOR * hill).maximum(low[1] - both[1]) > factor * (high[1] - low[1])
        is_new = stands_out & ((both[0] - middle[0]).abs() > least)
        # Filling those in uncovers the ones that they hid.
        both, found = both.where(~is_new, middle), found | is_new
    return found.any(1, keepdim=True)

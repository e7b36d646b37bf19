"""Noise that is not white: its level follows the picture's brightness, and its power depends on the frequency."""

import torch
from torch import Tensor

from .._tensors.constants import constant
from .grid import Grid

# A spectrum is given at these frequencies along each axis, in cycles a pixel.
FREQUENCIES = (0.0, 0.047, 0.109, 0.188, 0.297, 0.422)
# The share of all frequencies that each stands for.
BAND_SHARES = (1 / 16, 2 / 16, 2 / 16, 3 / 16, 4 / 16, 4 / 16)
# The solver's σ is the power at this one of `FREQUENCIES`, near the peak of a camera's noise.
_REFERENCE_FREQUENCY = 1
# The power at other frequencies is kept within these factors of that. All three are from the validation pictures.
_WEAKEST, _STRONGEST = 0.1, 6.0
_FEW_VALUES = 2**12


def mean_power(spectrum: Tensor) -> Tensor:
    """(..., 1, 1): the variance of noise with this spectrum."""
    shares = constant(BAND_SHARES, spectrum)
    return (spectrum * shares[:, None] * shares).sum((-2, -1), keepdim=True)


def equivalent_white_power(spectrum: Tensor) -> Tensor:
    """(..., 1, 1): the variance of the white noise that is about as hard to remove."""
    ring = torch.cat(
        [
            spectrum[..., _REFERENCE_FREQUENCY, : _REFERENCE_FREQUENCY + 1],
            spectrum[..., :_REFERENCE_FREQUENCY, _REFERENCE_FREQUENCY],
        ],
        -1,
    )
    return ring.mean(-1)[..., None, None]


def spectrum_summary(spectrum: Tensor) -> Tensor:
    """(..., 7): the mean log power in each square ring of frequencies, and how much more there is down than across."""
    logarithms = spectrum.clamp(_WEAKEST, _STRONGEST).log()
    rings = [
        torch.cat([logarithms[..., ring, : ring + 1], logarithms[..., :ring, ring]], -1).mean(-1)
        for ring in range(len(FREQUENCIES))
    ]
    return torch.stack([*rings, (logarithms[..., 0] - logarithms[..., 0, :]).mean(-1)], -1)


def interpolate(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """The straight lines through `values` at rising `knots`, level beyond them. Knots lie along the last axis."""
    widths, rises = knots.diff().clamp_min(torch.finfo(x.dtype).tiny ** 0.5), values.diff()
    if x.numel() <= _FEW_VALUES:  # All the pieces at once take more memory, but fewer operations.
        return values[..., 0] + (((x[..., None] - knots[..., :-1]) / widths).clamp(0, 1) * rises).sum(-1)
    result = values[..., 0] + torch.zeros_like(x)
    for index in range(knots.shape[-1] - 1):
        result = torch.addcmul(result, ((x - knots[..., index]) / widths[..., index]).clamp(0, 1), rises[..., index])
    return result


def variance_at(brightness: Tensor, levels: Tensor, variances: Tensor) -> Tensor:
    """`interpolate`, going on at the mean slope above the last level."""
    span = (levels[..., -1] - levels[..., 0]).clamp_min(torch.finfo(levels.dtype).tiny ** 0.5)
    slope = (variances[..., -1] - variances[..., 0]).relu() / span
    return interpolate(brightness, levels, variances) + slope * (brightness - levels[..., -1]).relu()


def weigh_bands(frequencies: Tensor) -> Tensor:
    """(n, bands): the weights that read a spectrum at these frequencies, between its own `FREQUENCIES`."""
    identity = torch.eye(len(FREQUENCIES), dtype=frequencies.dtype, device=frequencies.device)
    return interpolate(frequencies[:, None], constant(FREQUENCIES, frequencies), identity)


def noise_amplitude(spectrum: Tensor, grid: Grid) -> Tensor:
    """The noise's amplitude over σ at each frequency of the grid, from its (B, C, n, n) power over σ²."""
    down, across = (weigh_bands(each.abs()) for each in grid.frequencies(spectrum))
    return (down @ spectrum.clamp(_WEAKEST, _STRONGEST).log() @ across.T / 2).exp()

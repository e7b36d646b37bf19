"""How far a kernel is from the picture's true blur. Its error acts as noise that grows with the picture's contrast."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..._physics.grid import Grid
from ..._physics.smoothing import fill_from_neighbours
from ..._tensors.complex import power
from ..._tensors.host import median_along, to_device
from ..._tensors.modes import can_read
from ..noise.blocks import cut_squares
from ..pixels.scale import Scale, to_working_scale
from ..pixels.statistics import FAR

_PATCH, _PATCHES_A_SIDE, _RINGS = 128, 5, 24
_SMALLEST_PATCH, _MOST_GAPS = 48, 0.001
# The power of a sharp photograph falls by about this power of the frequency.
_DECAY = 1.8
# Values that are more skewed than this are those of stars.
_STARRY_SKEWNESS = 3
# A notch is where the kernel leaves less than this share of a ring's usual power.
_NOTCH = 0.2
# A picture is not the same in all directions, so an exact kernel's notches may hold this many times too much.
_SLACK = 4
# What is left after that slack is less than the error. The best σ in validation was at least this much more.
_UNDERSTATEMENT = 1.5


def _grey_patches(values: Tensor, invalid: Tensor | None, scales: Sequence[Scale], side: int) -> tuple[Tensor, Tensor]:
    """(B, N, side, side), evenly spread and on the working scale, and (B, N): whether each has hardly any gaps."""
    tops, lefts = (
        to_device(
            np.linspace(0, size - side, min(math.ceil(2 * size / side) - 1, _PATCHES_A_SIDE)).round(), values.device
        ).long()
        for size in values.shape[2:]
    )
    patches = (
        to_working_scale(cut_squares(values, tops, lefts, side).flatten(3), scales).mean(1).unflatten(2, (side, side))
    )
    gaps = ~(patches.abs() <= FAR)
    gaps = gaps if invalid is None else gaps | cut_squares(invalid, tops, lefts, side)[:, 0]
    if can_read(gaps) and not gaps.any():
        return patches, patches.new_ones(patches.shape[:2])
    patches, valid = patches.masked_fill(gaps, 0), (~gaps).to(patches)
    return fill_from_neighbours(patches, valid), valid.mean((2, 3)) > 1 - _MOST_GAPS


def _spectra(patches: Tensor, counts: Tensor, kernels: Tensor) -> tuple[Tensor, Tensor]:
    """The mean power of the patches that count, and the share of a scene's power that any kernel lets through."""
    bell = torch.hann_window(patches.shape[2], dtype=torch.float64, device=patches.device)
    window = torch.outer(bell, bell) / bell.square().sum()
    grid, weights = Grid.periodic(window.shape), window.to(patches)
    patches = patches - (patches * weights).sum((2, 3), keepdim=True) / weights.sum()
    observed = (power(grid.fft(patches * weights)) * counts[..., None, None]).sum(1).double()

    def autocorrelation(x: Tensor) -> Tensor:
        return grid.ifft(power(grid.fft(x)))

    # The window blurs the spectrum, and so fills the notches a little.
    passed = grid.fft(autocorrelation(kernels) * autocorrelation(window)).real.amax(1).clamp_min(1e-10)
    return observed / counts.sum(1).clamp_min(1)[:, None, None], passed


@lru_cache(8)
def _ring_members(side: int) -> Tensor:
    """(rings, n): the flat indices of the frequencies in each ring from the first, and then −1."""
    radius = (2 * _RINGS * torch.hypot(torch.fft.fftfreq(side)[:, None], torch.fft.rfftfreq(side))).round().flatten()
    return pad_sequence([(radius == ring).nonzero()[:, 0] for ring in range(1, _RINGS)], True, -1)


def _median(rings: Tensor) -> Tensor:
    return median_along(rings, 2)


def _measure_decay(ring_powers: Tensor, patches: Tensor) -> Tensor:
    """(B, 1): that of a photograph, or less if the lowest rings show less, as of particles. A blur only adds to it.

    Stars have none. Their blur hides that, but they skew the values far more than any photograph's are.
    """
    centred = patches - patches.mean((2, 3), keepdim=True)
    skewness = (centred**3).mean((1, 2, 3)) / centred.square().mean((1, 2, 3)) ** 1.5
    second, _, _, fifth = ring_powers[:, :4, None].clamp_min(1e-30).log().unbind(1)
    return ((second - fifth) / math.log(5 / 2)).clamp(0, _DECAY).masked_fill(skewness[:, None] > _STARRY_SKEWNESS, 0)


def unexplained_deviation(
    values: Tensor, invalid: Tensor | None, scales: Sequence[Scale], kernels: Tensor, variance: Tensor
) -> Tensor:
    """(B,): what the mean of a picture's channels holds at the frequencies that its kernel removes, beyond its noise.

    `kernels` is (B, n, h, w), for n places in each. The result and the noise's (B,) `variance` are on the working
    scale.
    """
    side = min(max(_PATCH, 4 * max(kernels.shape[2:])), *values.shape[2:])
    if side < max(2 * max(kernels.shape[2:]), _SMALLEST_PATCH):
        return torch.zeros_like(variance)
    members, variance = to_device(_ring_members(side), values.device), variance[:, None, None]
    patches, counts = _grey_patches(values, invalid, scales, side)
    spectra = _spectra(patches, counts, kernels)
    data, gains = (spectrum.flatten(1)[:, members].where(members >= 0, math.nan) for spectrum in spectra)
    data, gains = data[:, 1:], gains[:, 1:]

    # The mean counts the few strong frequencies of a regular pattern, which the median overlooks.
    signal = data - variance / 2
    scene = _median(signal / gains).maximum(signal.nansum(2).relu() / gains.nansum(2))
    rings, ring_powers = torch.arange(2, _RINGS, dtype=data.dtype, device=data.device), signal.nanmean(2)
    steadying = rings ** _measure_decay(ring_powers, patches)
    # The rings below the strongest say nothing of those above, as in a fingerprint or a test chart.
    scene = scene.masked_fill(rings < rings[ring_powers.argmax(1, keepdim=True)], math.inf)
    passed = gains * ((scene * steadying).cummin(1).values / steadying)[..., None]
    notches = passed < _NOTCH * _median(data)[..., None]
    excesses = _median((data - _SLACK * (passed + variance)).where(notches, math.nan)).relu()
    # One ring alone may be chance.
    highest, second = excesses.nan_to_num().topk(2).values.T
    return _UNDERSTATEMENT * highest.minimum(4 * second).sqrt()

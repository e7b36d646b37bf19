"""The closed loop: solve a sample, measure the noise again from what was removed, and correct the first estimate."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._estimation.noise.blocks import FAINTEST, NEGLIGIBLE, fill_mean_cell
from ..._estimation.noise.clipping import ClippingBias, describe_clipping, measure_clipped_share
from ..._estimation.noise.fit import FittedNoise, shrink_to_mean
from ..._estimation.noise.residual import BlockSample, describe_residual, measure_energy_by_level
from ..._estimation.pixels.scale import Scale
from ..._networks.estimation.noise import BANDS
from ..._networks.estimation.noise_check import ClippingBiasNetwork, NoiseCorrection
from ..._networks.shipped import load_noise_check_network
from ..._physics.noise import mean_power
from ..._tensors.host import to_device, to_host
from ..._tensors.modes import can_read, full_precision
from .probe import solve_sample, take_sample

# The log variance of even noise seems to vary with the place by up to this much.
_CHANCE_BY_PLACE = 0.12
# A picture with fewer of its values than this at its extremes is not clipped, and keeps its mean.
_LEAST_CLIPPED = 0.005
# The network finds up to this bias, in deviations, where there is none. Counts of zero would lose light by it.
_CHANCE_BIAS = 0.05
# Above these log odds, what looks like noise is taken for texture. It is rarer in use than it was in the fitting.
_TEXTURE_ODDS = 1.0
# By chance a few blocks may hold this many times less than the noise. Below this share of its mean, a spectrum is
# only a guess.
_CHANCE_ENERGY, _WEAKEST_CELL = 1.5, 0.05


class CheckedNoise(NamedTuple):
    """For one picture, on the host and in its own units."""

    noise: FittedNoise
    by_place: Tensor | None = None
    """How the log variance varies across the picture, as `evaluate_waves` takes it."""
    harm: float = -torch.inf
    """As in `NoiseCorrection`."""
    bias: ClippingBias | None = None
    is_texture: bool = False
    """Whether the picture's texture would have been taken for noise. `noise` is then the white noise beneath it."""


def _measure_bias(network: ClippingBiasNetwork, sample: BlockSample, smoothed: Tensor) -> Tensor:
    """(B, 2, C, K): the fields of `ClippingBias`, which are zero for a picture that is not clipped."""
    is_clipped = measure_clipped_share(sample.values) > _LEAST_CLIPPED
    if can_read(is_clipped) and not is_clipped.any():
        return smoothed.new_zeros(len(smoothed), 2, 1, 1)
    evidence = describe_clipping(sample.values, smoothed, sample.invalid)
    biases = network(evidence.features)
    biases = biases * biases.square() / (biases.square() + _CHANCE_BIAS**2)
    tables = torch.stack([evidence.levels, biases * evidence.deviations], 1)
    return tables * is_clipped.view(-1, 1, 1, 1)


def _correct(first: FittedNoise, correction: NoiseCorrection, faintest: Tensor, support: Tensor) -> FittedNoise:
    """`support` is the (B, 1, K) number of blocks at each level."""
    cells = first.spectrum.log() + correction.spectrum.view(first.spectrum.shape)
    fill_mean_cell(cells)
    mean, departures = shrink_to_mean(cells.flatten(2), torch.ones_like(cells.flatten(2)))
    spectrum = departures.exp().view(cells.shape)
    level, departures = shrink_to_mean((first.variances + faintest).log() + correction.curve, support.sqrt())
    variances = ((level + mean + departures).exp() * mean_power(spectrum)[..., 0] - faintest).relu()
    # The network was not asked to be right about fainter noise than this, so there the first estimate stands.
    variances = variances.maximum(first.variances.minimum(faintest * (NEGLIGIBLE / FAINTEST) ** 2))
    return FittedNoise(first.levels, variances, spectrum)


def _sum_from_each_band(cells: Tensor) -> Tensor:
    """(..., BANDS − 1): the sums over the cells that are at least so fine, both down and across."""
    return torch.stack([cells[..., band:, band:].sum((-2, -1)) for band in range(1, BANDS)], -1)


def _bound_variances(energies: Tensor, spectrum: Tensor) -> Tensor:
    """At no level and in no band is the noise stronger than the picture itself."""
    trusted = _sum_from_each_band((spectrum / mean_power(spectrum) - _WEAKEST_CELL).relu())
    return _CHANCE_ENERGY * (energies / trusted[:, :, None]).amin(3)


def measure_noise_again(
    values: Tensor, invalid: Tensor | None, scales: Sequence[Scale], firsts: Sequence[FittedNoise], backend: str
) -> list[CheckedNoise]:
    """`firsts` are on the host, and in each picture's units."""
    tables = zip(*(first.rescale(*scale) for first, scale in zip(firsts, scales, strict=True)), strict=True)
    working = FittedNoise._make(map(torch.cat, tables))
    on_device = FittedNoise._make(to_device(table, values.device, torch.float32) for table in working)
    with full_precision(on_device.levels):
        network, sample = load_noise_check_network(values.device), take_sample(values, invalid, scales)
        smoothed = solve_sample(sample, on_device, backend)
        inputs, reference, _, faintest = describe_residual(sample, smoothed, on_device)
        support, biases = inputs.valid[:, None] @ inputs.shares, _measure_bias(network.clipping_bias, sample, smoothed)
        by_level = _sum_from_each_band(measure_energy_by_level(inputs))
        faintest, reference, by_level, support, biases, *fields = to_host(
            faintest.view(-1, 1, 1), reference.view(-1, 1, 1), by_level, support, biases, *network(inputs)
        )
    correction, checked = NoiseCorrection(*fields), []
    corrected = _correct(working, correction, faintest, support)
    is_texture = correction.texture_odds.view(-1, 1, 1) > _TEXTURE_ODDS
    white = (reference * correction.white_level[..., None].exp() - faintest).relu()
    spectrum = corrected.spectrum.masked_fill(is_texture[..., None], 1)
    variances = white.where(is_texture, corrected.variances).minimum(reference * _bound_variances(by_level, spectrum))
    corrected = FittedNoise(corrected.levels, variances, spectrum)
    for row, (offset, unit) in enumerate(scales):
        noise = FittedNoise._make(table[row, None] for table in corrected).rescale(-offset / unit, 1 / unit)
        if not all(table.isfinite().all() for table in noise):  # As for a flat picture.
            checked.append(CheckedNoise(firsts[row]))
            continue
        if is_texture[row]:
            checked.append(CheckedNoise(noise, is_texture=True))
            continue
        # A wave's mean square is a half or a quarter.
        by_place = correction.by_place[row] if correction.by_place[row].norm() / 2 > _CHANCE_BY_PLACE else None
        bias = ClippingBias(*biases[row]).rescale(-offset / unit, 1 / unit) if biases[row].any() else None
        checked.append(CheckedNoise(noise, by_place, float(correction.harm[row]), bias))
    return checked

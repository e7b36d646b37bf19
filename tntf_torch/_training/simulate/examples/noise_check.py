"""Examples for the network that checks the noise: the evidence from a simulated picture, and its true noise."""

from typing import NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor

from ...._estimation.noise.blocks import cell_energies
from ...._estimation.noise.clipping import describe_clipping, weigh_by_level
from ...._estimation.noise.fit import FittedNoise, fit_noise
from ...._estimation.noise.residual import describe_residual, split_into_blocks
from ...._estimation.noise.stabilising import choose_stabilisers
from ...._estimation.pixels.scale import Scale
from ...._estimation.pixels.statistics import compute_statistics
from ...._networks.estimation.noise_check import NoiseEvidence
from ...._physics.noise import mean_power
from ...._pipeline.verify.probe import solve_sample, take_sample
from ..degradations import HELD_OUT, SCENES, degrade_at_random
from ..scenes import Scenes

_SIZE = 192
# A pattern that looks like noise must be told from noise on a plain ground.
_SCENES = SCENES | {"pattern": 0.4, "terrain": 0.3, "plain": 0.25}
# In this share of the examples the first estimate is spoilt, so that the network learns to read the evidence.
_SPOILT_SHARE = 0.5
# With a kernel, the variance cannot be stabilised.
_UNSTABILISED_SHARE = 0.3
# The photographs have about this much grain of their own, so it is no error to find it.
_OWN_GRAIN = 0.003


class NoiseCheckExample(NamedTuple):
    """The first seven are the evidence, for one picture or a batch. The true variances are over its reference."""

    features: Tensor
    patches: Tensor
    log_levels: Tensor
    log_spectrum: Tensor
    shares: Tensor
    places: Tensor
    valid: Tensor
    true_levels: Tensor
    """For each plane and block."""
    true_spectrum: Tensor
    """For each plane and cell."""
    true_signal: Tensor
    """For each plane, block and cell: the logarithm of the scene's power."""
    negligible: Tensor
    grain: Tensor
    """The variance of the scene's own grain."""
    clipping_features: Tensor
    bias_weights: Tensor
    """For each channel and level: its share of the noise's variance."""
    true_bias: Tensor
    """In deviations."""

    @property
    def evidence(self) -> NoiseEvidence:
        return NoiseEvidence(*(part.float() for part in self[: len(NoiseEvidence._fields)]))


def _spoil(random: Generator, first: FittedNoise) -> FittedNoise:
    shift = random.normal(-0.3, 1) if random.random() < 0.8 else random.uniform(-12, -2)
    factors = shift + random.normal(0, 0.5, (first.levels.shape[1], 1))
    bands = torch.linspace(-1, 1, first.spectrum.shape[-1])
    tilts = torch.tensor(random.normal(0, 0.4, (first.levels.shape[1], 1, 1))).float()
    spectrum = first.spectrum * (tilts * (bands[:, None] + bands)).exp()
    return FittedNoise(
        first.levels, first.variances * torch.tensor(factors).exp().float(), spectrum / mean_power(spectrum)
    )


@torch.no_grad()
def simulate_check_example(
    random: Generator, scenes: Scenes, planes: int, left_out: frozenset[str] = HELD_OUT
) -> NoiseCheckExample:
    *arrays, families = degrade_at_random(random, scenes, _SIZE, planes, left_out, kinds=_SCENES)
    picture, truth, again = (torch.from_numpy(each)[None] for each in arrays)
    curve = choose_stabilisers(picture, None)[0] if random.random() > _UNSTABILISED_SHARE else None
    if curve is not None:
        picture, truth, again = map(curve.light, (picture, truth, again))
    scale = Scale.of(compute_statistics(picture, None)[0], 1)
    first = FittedNoise(*(table.float() for table in fit_noise(picture, None, planes == 3).rescale(*scale)))
    first = _spoil(random, first) if random.random() < _SPOILT_SHARE else first
    sample = take_sample(picture, None, [scale])
    smoothed = solve_sample(sample, first)
    inputs, reference, negligible, _ = describe_residual(sample, smoothed, first)

    unit = scale.unit * reference.sqrt()
    noise = split_into_blocks((picture - again) / unit / 2**0.5)
    levels = noise.var((3, 4)) + 1e-9
    spectrum = cell_energies(noise).flatten(3).div(levels[..., None]).mul(weights := levels.sqrt()[..., None]).sum(2)
    signal = (cell_energies(split_into_blocks(truth / unit)).flatten(3) + 1e-9).log().half()
    grain = (_OWN_GRAIN / unit) ** 2 * (families[0] in ("photograph", "texture") and curve is None)

    # The other exposure shows the bias, since its noise did not decide which level each pixel belongs to.
    clipping, by_level = (
        describe_clipping(sample.values, smoothed, sample.invalid),
        weigh_by_level(smoothed, sample.invalid)[1],
    )
    bias = (by_level @ ((again - truth) / scale.unit).flatten(2)[..., None])[..., 0] / (by_level.sum(3) + 1e-3)
    powers = clipping.shares * clipping.deviations**2
    # A stabilising curve's bias is corrected by itself.
    of_bias = clipping.features, powers / powers.sum() * (curve is None), bias / clipping.deviations
    inputs = inputs._replace(features=inputs.features.half(), patches=inputs.patches.half())
    parts = *inputs, levels, spectrum / weights.sum(2), signal, negligible, grain, *of_bias
    return NoiseCheckExample._make(part[0] for part in parts)

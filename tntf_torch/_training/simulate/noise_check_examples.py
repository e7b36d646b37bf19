"""Examples for the network that checks the noise: the evidence from a simulated picture, and its true noise."""

from typing import NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor

from ..._estimation.noise.blocks import cell_energies
from ..._estimation.noise.fit import FittedNoise, fit_noise
from ..._estimation.noise.residual import split_into_blocks
from ..._estimation.noise.stabilising import choose_stabilisers
from ..._estimation.pixels.scale import Scale
from ..._estimation.pixels.statistics import compute_statistics
from ..._networks.noise_check import NoiseEvidence
from ..._pipeline.verify.probe import gather_evidence, take_sample
from .degradations import HELD_OUT, degrade_at_random
from .scenes import Scenes

_SIZE = 128
# In this share of the examples the first estimate is spoilt, so that the network learns to read the evidence.
_SPOILT_SHARE = 0.3
# With a kernel, the variance cannot be stabilised.
_UNSTABILISED_SHARE = 0.3


class NoiseCheckExample(NamedTuple):
    """The first six are the evidence, for one picture or a batch. The true variances are over its reference."""

    features: Tensor
    log_levels: Tensor
    log_spectrum: Tensor
    shares: Tensor
    places: Tensor
    valid: Tensor
    true_levels: Tensor
    """For each plane and block."""
    true_spectrum: Tensor
    """For each plane and cell."""
    negligible: Tensor

    @property
    def evidence(self) -> NoiseEvidence:
        return NoiseEvidence(*(part.float() for part in self[: len(NoiseEvidence._fields)]))


def _spoil(random: Generator, first: FittedNoise) -> FittedNoise:
    shift = random.normal(0, 1.2) if random.random() < 0.7 else random.uniform(-12, -2)
    factors = shift + random.normal(0, 0.4, (first.levels.shape[1], 1))
    return first._replace(variances=first.variances * torch.tensor(factors).exp().float())


@torch.no_grad()
def simulate_check_example(
    random: Generator, scenes: Scenes, planes: int, left_out: frozenset[str] = HELD_OUT
) -> NoiseCheckExample:
    degraded = degrade_at_random(random, scenes, _SIZE, planes, left_out)
    picture, again = (torch.from_numpy(each)[None] for each in (degraded.picture, degraded.again))
    if random.random() > _UNSTABILISED_SHARE and (curve := choose_stabilisers(picture, None)[0]) is not None:
        picture, again = curve.light(picture), curve.light(again)
    scale = Scale.of(compute_statistics(picture, None)[0], 1)
    first = FittedNoise(*(table.float() for table in fit_noise(picture, None, planes == 3).rescale(*scale)))
    first = _spoil(random, first) if random.random() < _SPOILT_SHARE else first
    inputs, reference, negligible, _ = gather_evidence(take_sample(picture, None, [scale]), first)
    noise = split_into_blocks((picture - again) / scale.unit / (2 * reference).sqrt())
    levels = noise.var((3, 4)) + 1e-9
    spectrum = cell_energies(noise).flatten(3).div(levels[..., None]).mul(weights := levels.sqrt()[..., None]).sum(2)
    inputs = inputs._replace(features=inputs.features.half())
    return NoiseCheckExample._make(part[0] for part in (*inputs, levels, spectrum / weights.sum(2), negligible))

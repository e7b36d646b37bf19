"""The closed loop: solve a sample, measure the noise again from what was removed, and correct the first estimate."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._estimation.noise.blocks import FAINTEST, NEGLIGIBLE
from ..._estimation.noise.fit import FittedNoise, shrink_to_mean
from ..._estimation.pixels.scale import Scale
from ..._networks.noise_check import NoiseCorrection
from ..._networks.shipped import load_noise_check_network
from ..._physics.noise import mean_power
from ..._tensors.host import to_device, to_host
from ..._tensors.modes import full_precision
from .probe import gather_evidence, take_sample

# The log variance of even noise seems to vary with the place by up to this much.
_CHANCE_BY_PLACE = 0.12


class CheckedNoise(NamedTuple):
    """For one picture, on the host."""

    noise: FittedNoise
    by_place: Tensor | None
    excess: float
    """The factor by which σ is too high one time in ten."""


def _correct(
    first: FittedNoise, correction: NoiseCorrection, faintest: float, support: Tensor, keeps_shape: bool
) -> CheckedNoise:
    """`support` is the number of blocks at each level."""
    if not all(part.isfinite().all() for part in correction):  # As for a flat picture.
        return CheckedNoise(first, None, 1.0)
    cells = first.spectrum.log() + correction.spectrum.view(first.spectrum.shape)
    cells[..., 0, 0] = (cells[..., 0, 1] + cells[..., 1, 0]) / 2
    mean, departures = shrink_to_mean(cells.flatten(2), torch.ones_like(cells.flatten(2)))
    spectrum = departures.exp().view(cells.shape)
    change = (correction.curve @ (support / support.sum()))[..., None] if keeps_shape else correction.curve
    curve = (first.variances + faintest).log() + change
    level, departures = shrink_to_mean(curve, support.sqrt())
    variances = ((level + mean + departures).exp() * mean_power(spectrum)[..., 0] - faintest).relu()
    # The network was not asked to be right about fainter noise than this, so there the first estimate stands.
    variances = variances.maximum(first.variances.clamp_max(faintest * (NEGLIGIBLE / FAINTEST) ** 2))
    noise = FittedNoise(first.levels, variances, spectrum)
    # A wave's mean square is a half or a quarter.
    is_uneven = correction.by_place.norm() / 2 > _CHANCE_BY_PLACE
    return CheckedNoise(noise, correction.by_place[0] if is_uneven else None, float(correction.excess.div(2).exp()))


def check_noise(
    values: Tensor,
    invalid: Tensor | None,
    scales: Sequence[Scale],
    firsts: Sequence[FittedNoise],
    keep_shapes: Sequence[bool],
    backend: str,
) -> list[CheckedNoise]:
    """`firsts` are on the host, and in each picture's units, as the results are.

    Where `keep_shapes` is true, all levels of the curve are corrected alike.
    """
    tables = zip(*(first.rescale(*scale) for first, scale in zip(firsts, scales, strict=True)), strict=True)
    working = FittedNoise._make(to_device(torch.cat(table), values.device, torch.float32) for table in tables)
    with full_precision(working.levels):
        evidence = gather_evidence(take_sample(values, invalid, scales), working, backend)
        found = load_noise_check_network(values.device)(inputs := evidence.inputs)
        faintest, supports, *parts = to_host(
            evidence.faintest, (inputs.shares * inputs.valid[..., None]).sum(1), *found
        )
    corrections = map(NoiseCorrection._make, zip(*(part.split(1) for part in parts), strict=True))
    floors = [float(floor) * scale.unit**2 for floor, scale in zip(faintest, scales, strict=True)]
    return list(map(_correct, firsts, corrections, floors, supports, keep_shapes))

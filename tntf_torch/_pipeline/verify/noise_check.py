"""The closed loop: solve a sample, measure the noise again from what was removed, and correct the first estimate."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._estimation.noise.blocks import FAINTEST, NEGLIGIBLE, fill_mean_cell
from ..._estimation.noise.fit import FittedNoise, shrink_to_mean
from ..._estimation.noise.residual import BlockSample
from ..._estimation.pixels.scale import Scale
from ..._networks.noise_check import NoiseCorrection
from ..._networks.shipped import load_noise_check_network
from ..._physics.noise import mean_power
from ..._tensors.host import to_device, to_host
from ..._tensors.modes import can_read, full_precision
from .probe import gather_evidence, take_sample

# The log variance of even noise seems to vary with the place by up to this much.
_CHANCE_BY_PLACE = 0.12
# An estimate has settled when a round raises its variance by no more than this factor.
_SETTLED, _MOST_ROUNDS = 1.15, 3
# It takes more rounds only if the two chroma planes together have this share of the luma's variance.
_LEAST_CHROMA = 0.5


class CheckedNoise(NamedTuple):
    """For one picture, on the host."""

    noise: FittedNoise
    by_place: Tensor | None
    excess: float
    """The factor by which σ is too high one time in ten."""


def _add_spectra(first: FittedNoise, correction: NoiseCorrection) -> Tensor:
    """In logarithms."""
    cells = first.spectrum.log() + correction.spectrum.view(first.spectrum.shape)
    fill_mean_cell(cells)
    return cells


def _advance(current: FittedNoise, correction: NoiseCorrection, faintest: Tensor) -> FittedNoise:
    """The estimate for the next round."""
    powers = _add_spectra(current, correction).exp()
    variances = (current.variances + faintest[:, None, None]) * correction.curve.exp() * mean_power(powers)[..., 0]
    return FittedNoise(current.levels, variances, powers / mean_power(powers))


def _settle(sample: BlockSample, current: FittedNoise, may_go_on: Tensor, backend: str) -> list[Tensor]:
    """The last estimate, its correction, the faintest variance and each level's support, on the device.

    The network leans on the estimate that it is given, so one that it raises far is checked again, for as long as it
    rises. Texture would rise in the same way, but it is mostly in the luma, so this takes strong noise in the chroma.
    """
    network, settled = load_noise_check_network(sample.values.device), list[Tensor]()
    for _ in range(_MOST_ROUNDS if sample.values.shape[1] == 3 else 1):
        evidence = gather_evidence(sample, current, backend)
        correction, support = (
            network(evidence.inputs),
            (evidence.inputs.shares * evidence.inputs.valid[..., None]).sum(1),
        )
        following = _advance(current, correction, evidence.faintest)
        before, after = ((each.variances @ support[..., None])[..., 0] for each in (current, following))
        latest, has_risen = [*current, *correction, evidence.faintest, support], may_go_on & (after > before)[:, 0]
        pairs = zip(latest, settled or latest, strict=True)
        settled = [new.where(has_risen.view(-1, *[1] * (new.ndim - 1)), old) for new, old in pairs]
        is_noisy = after[:, 1:].sum(1) > _LEAST_CHROMA * after[:, 0]
        may_go_on, current = has_risen & is_noisy & (after > _SETTLED * before)[:, 0], following
        if can_read(may_go_on) and not may_go_on.any():
            break
    return settled


def _correct(
    last: FittedNoise, correction: NoiseCorrection, faintest: float, support: Tensor, keeps_shape: bool
) -> CheckedNoise:
    """For one picture. `support` is the number of blocks at each level."""
    if not all(part.isfinite().all() for part in correction):  # As for a flat picture.
        return CheckedNoise(last, None, 1.0)
    cells = _add_spectra(last, correction)
    mean, departures = shrink_to_mean(cells.flatten(2), torch.ones_like(cells.flatten(2)))
    spectrum = departures.exp().view(cells.shape)
    change = (correction.curve @ (support / support.sum()))[..., None] if keeps_shape else correction.curve
    level, departures = shrink_to_mean((last.variances + faintest).log() + change, support.sqrt())
    variances = ((level + mean + departures).exp() * mean_power(spectrum)[..., 0] - faintest).relu()
    # The network was not asked to be right about fainter noise than this, so there the estimate stands.
    variances = variances.maximum(last.variances.clamp_max(faintest * (NEGLIGIBLE / FAINTEST) ** 2))
    # A wave's mean square is a half or a quarter.
    by_place = correction.by_place[0] if correction.by_place.norm() / 2 > _CHANCE_BY_PLACE else None
    return CheckedNoise(FittedNoise(last.levels, variances, spectrum), by_place, float(correction.excess.div(2).exp()))


def measure_noise_again(
    values: Tensor,
    invalid: Tensor | None,
    scales: Sequence[Scale],
    firsts: Sequence[FittedNoise],
    keep_shapes: Sequence[bool],
    backend: str,
) -> list[CheckedNoise]:
    """`firsts` are on the host, and in each picture's units, as the results are.

    Where `keep_shapes` is true, all levels of the curve are corrected alike, and only once.
    """
    tables = zip(*(first.rescale(*scale) for first, scale in zip(firsts, scales, strict=True)), strict=True)
    working = FittedNoise._make(to_device(torch.cat(table), values.device, torch.float32) for table in tables)
    may_go_on = ~to_device(keep_shapes, values.device, torch.bool)
    with full_precision(working.levels):
        settled = to_host(*_settle(take_sample(values, invalid, scales), working, may_go_on, backend))
    checked, count = [], len(FittedNoise._fields)
    for row, ((offset, unit), keeps_shape) in enumerate(zip(scales, keep_shapes, strict=True)):
        *parts, faintest, support = (part[row : row + 1] for part in settled)
        last, correction = FittedNoise(*parts[:count]), NoiseCorrection(*parts[count:])
        found = _correct(last, correction, float(faintest), support[0], keeps_shape)
        checked.append(found._replace(noise=found.noise.rescale(-offset / unit, 1 / unit)))
    return checked

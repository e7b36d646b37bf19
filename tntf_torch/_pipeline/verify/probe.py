"""Solves a sample of each picture quickly, to see what the first estimate of the noise would remove."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ..._estimation.noise.blocks import BLOCK, cell_energies, fill_mean_cell
from ..._estimation.noise.fit import FittedNoise
from ..._estimation.noise.model import NoiseModel
from ..._estimation.noise.residual import BlockSample, split_into_blocks
from ..._estimation.pixels.scale import Scale, to_working_scale
from ..._estimation.pixels.statistics import FAR
from ..._layers.inputs import Arguments, read_inputs
from ..._layers.unrolling.classical import Options, Overrides, run
from ..._physics.noise import mean_power
from ..._physics.smoothing import fill_from_neighbours
from ..._tensors.host import to_device
from ..._tensors.modes import can_read
from ..._terms.weights import MIN_SIGMA

# Along each axis, the sample has up to this many patches of this side.
_PATCHES, _PATCH = 6, 3 * BLOCK
# Too strong a solve shows more of the noise than too weak a one. A few steps remove as much as matters.
_STRENGTH, _ITERATIONS = 2, 8
_PLAIN_SHARE = 0.2


def _choose_lines(size: int) -> np.ndarray:
    """Rows or columns. Patches start at multiples of 8, which keeps the phase of a JPEG or an enlargement."""
    if size <= _PATCHES * _PATCH:
        return np.arange(size // BLOCK * BLOCK)
    starts = np.linspace(0, size - _PATCH, _PATCHES).astype(int) // 8 * 8
    return (starts[:, None] + np.arange(_PATCH)).flatten()


def take_sample(values: Tensor, invalid: Tensor | None, scales: Sequence[Scale]) -> BlockSample:
    lines = [_choose_lines(size) for size in values.shape[2:]]
    rows, columns = (to_device(each, values.device) for each in lines)
    z = to_working_scale(values.index_select(2, rows).index_select(3, columns), scales)
    gaps = ~(z.abs() <= FAR).all(1, keepdim=True)
    gaps = gaps if invalid is None else gaps | invalid.index_select(2, rows).index_select(3, columns)
    if not can_read(gaps) or gaps.any():
        z = fill_from_neighbours(z.masked_fill(gaps, 0), (~gaps).to(z))
    centres = [(each[::BLOCK] + BLOCK / 2) / size for each, size in zip(lines, values.shape[2:], strict=True)]
    places = np.stack(np.meshgrid(*centres, indexing="ij"), -1).reshape(-1, 2)
    return BlockSample(z, gaps, to_device(places, values.device, z.dtype))


def solve_sample(sample: BlockSample, first: FittedNoise, backend: str = "auto") -> Tensor:
    """`first` is on the working scale and the sample's device."""
    variances = _STRENGTH**2 * first.variances
    typical = variances.mean(2)[..., None, None]
    # If the first estimate has missed the noise, the probe must still remove what the plainest blocks hold.
    energies = cell_energies(split_into_blocks(sample.values))
    powers = (typical * first.spectrum).maximum(_STRENGTH * energies.quantile(_PLAIN_SHARE, 2)) + MIN_SIGMA**4
    fill_mean_cell(powers)
    total = mean_power(powers)
    variances = variances + (total - typical).relu()[..., 0]
    noise = NoiseModel._of(first.levels, variances, powers / total, luma_chroma=sample.values.shape[1] == 3)
    # The classical solver, so that the check does not change with the restoring network's weights.
    observation = read_inputs(sample.values, Arguments(noise=noise), "circular", colour=False).observation
    options = Options(
        paper=False,
        regularizer="tntf",
        backend=backend,
        differentiation="unrolled",
        hold_weights=False,
        iterations=_ITERATIONS,
    )
    return run(options, observation, Overrides())

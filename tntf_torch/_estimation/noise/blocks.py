"""What the noise is read from: the spectra of small blocks, spread evenly over a picture."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._networks.estimation.noise import KNOTS
from ..._tensors.constants import constant
from ..._tensors.dtypes import as_bits, precise_dtype, widest_dtype
from ..._tensors.host import median_along
from ..pixels.statistics import FAR, SHARES, robust_range

BLOCK = 16
# Along each axis the DCT's frequencies fall into these bands. A pair of bands is a cell of the spectrum.
BAND_EDGES = (0, 1, 3, 5, 8, 12, 16)

# Blocks that overlap by more than half add little, but the network was fitted on no fewer than this.
_FEWEST_BLOCKS, _MOST_BLOCKS = 144, 1200
_CLOSEST_STRIDE = 5
_FIRST_FINE_BAND = 4
_SMOOTH_FRACTION = 0.2
# A block with more filled-in pixels than this shows too little of the noise.
_MAX_INVALID_SHARE = 0.08
# Detail below this share of the contrast counts as none, which keeps logarithms finite.
FAINTEST = 2e-4


NEGLIGIBLE = 0.0015
"""The share of the contrast below which the network was not asked to be right about the noise."""


class BlockFeatures(NamedTuple):
    """N blocks of each of B pictures with P planes. Nothing but `reference` and `levels` depends on scale or offset."""

    features: Tensor
    """(B, N, P · FEATURES)"""
    shares: Tensor
    """(B, N, KNOTS): how far each block belongs to each step of brightness. Zero for an invalid block."""
    levels: Tensor
    """(B, KNOTS): the mean value of the first plane at each step."""
    reference: Tensor
    """(B,): the variance of the first plane's noise, were it white."""
    contrast: Tensor
    """(B,)"""


def cosines(size: int, like: Tensor) -> Tensor:
    """The orthonormal DCT, with one frequency in each row."""
    index = torch.arange(size, dtype=like.dtype, device=like.device)
    basis = torch.cos(math.pi / size * index[:, None] * (index + 0.5))
    return basis / basis.norm(dim=1, keepdim=True)


def cut_squares(images: Tensor, tops: Tensor, lefts: Tensor, side: int) -> Tensor:
    """(B, C, N, side, side), for each pair of a top and a left edge."""
    within = torch.arange(side, device=images.device)
    rows = as_bits(images).index_select(2, (tops[:, None] + within).flatten())
    squares = rows.gather(3, (lefts[:, None] + within).flatten().expand(*rows.shape[:3], -1))
    return squares.unflatten(3, (-1, side)).unflatten(2, (-1, side)).transpose(3, 4).flatten(2, 3).view(images.dtype)


def cut_blocks(images: Tensor, count: int) -> Tensor:
    """About `count` blocks at most, as (B, C, N, BLOCK, BLOCK). Those of a small picture overlap."""
    room = [size - BLOCK for size in images.shape[-2:]]
    most = [free // _CLOSEST_STRIDE + 1 for free in room]
    down = min(max(round(math.sqrt(count * most[0] / most[1])), 1), most[0], count)
    across = min(count // down, most[1])
    tops, lefts = (
        torch.linspace(0, free, number, device=images.device).round().long()
        for free, number in zip(room, (down, across), strict=True)
    )
    return cut_squares(images, tops, lefts, BLOCK)


class Sample(NamedTuple):
    """Blocks of groups of planes: (value − offset) / unit in float32, with gaps filled by the block's mean."""

    values: Tensor
    invalid: Tensor
    offset: Tensor
    unit: Tensor


def _find_far_values(values: Tensor, gaps: Tensor) -> Tensor:
    """Those so far from the rest, as a bright star is, that they would set the contrast by themselves."""
    few = values[..., ::4, ::8].masked_fill(gaps[..., ::4, ::8], math.nan).flatten(1)
    low, high = robust_range(*few.nanquantile(constant(SHARES, few), 1).view(len(SHARES), -1, 1, 1, 1, 1))
    return (high > low) & ((values - low).abs() > FAR * (high - low))


def sample_blocks(
    images: Tensor, invalid: Tensor | None, *, together: bool, most: int = _MOST_BLOCKS, without_far_values: bool = True
) -> Sample:
    """From (B, C, H, W) pictures of any type. A group is a whole picture if `together`, and else one plane."""
    precise = torch.float32 if images.device.type == "mps" else precise_dtype(images.dtype)
    count = min(max(2 * images.shape[2] * images.shape[3] // BLOCK**2, _FEWEST_BLOCKS), most)
    values = cut_blocks(images, count).to(precise)
    gaps = ~values.isfinite() if invalid is None else ~values.isfinite() | cut_blocks(invalid, count)
    if not together:
        values, gaps = values.flatten(0, 1)[:, None], gaps.flatten(0, 1)[:, None]
    gaps = gaps | _find_far_values(values, gaps) if without_far_values else gaps
    # Values are taken from one of their own, which is exact, and keeps a large offset out of the sums.
    origin = values[..., BLOCK // 2, BLOCK // 2].masked_fill(gaps[..., BLOCK // 2, BLOCK // 2], math.nan)
    origin = median_along(origin.flatten(1), 1).nan_to_num().view(-1, 1, 1, 1, 1)
    values = values.sub_(origin).masked_fill_(gaps, 0)
    means = values.sum((-2, -1), keepdim=True) / (BLOCK**2 - gaps.sum((-2, -1), keepdim=True, dtype=torch.int16))
    offset = means.nanmean((1, 2), keepdim=True).nan_to_num()
    values = torch.where(gaps, means.where(~means.isnan(), offset), values).sub_(offset)
    unit = values.abs().mean((1, 2, 3, 4), keepdim=True).clamp_min(torch.finfo(precise).tiny ** 0.75)
    wide = widest_dtype(images.device)
    offset, unit_wide = origin.to(wide) + offset.to(wide), unit.to(wide).clamp_min(torch.finfo(wide).tiny ** 0.25)
    return Sample(values.div_(unit).float(), gaps, offset[..., 0, 0], unit_wide[..., 0, 0])


def cell_energies(blocks: Tensor) -> Tensor:
    """(..., BANDS, BANDS): the mean square of each cell's DCT coefficients, without the block's mean."""
    basis = cosines(BLOCK, blocks)
    energies = (basis @ (blocks - blocks.mean((-2, -1), keepdim=True)) @ basis.T).square()
    edges, index = constant(BAND_EDGES, blocks)[:, None], torch.arange(BLOCK, device=blocks.device)
    averages = ((edges[:-1] <= index) & (index < edges[1:])) / edges.diff(dim=0)
    return averages @ energies @ averages.T


def fill_mean_cell(cells: Tensor) -> None:
    """In place. No block shows the cell of its own mean, so that follows its neighbours."""
    cells[..., 0, 0] = (cells[..., 0, 1] + cells[..., 1, 0]) / 2


def describe_shapes(blocks: Tensor, faintest: Tensor) -> list[Tensor]:
    """Noise has light tails, where texture has heavy ones. Clipping and drawing repeat values."""
    features = []
    for detail in (blocks.diff(dim=-1).diff(dim=-2), blocks[..., 3:, 3:] - blocks[..., :-3, :-3]):
        detail = detail - detail.mean((-2, -1), keepdim=True)
        peakedness = (detail.square().mean((-2, -1)) + faintest) / (detail.abs().mean((-2, -1)).square() + faintest)
        features.append(3 * (peakedness / (math.pi / 2)).log())
    centred = blocks - blocks.mean((-2, -1), keepdim=True)
    skewness = centred.pow(3).mean((-2, -1)) / (centred.square().mean((-2, -1)) + faintest) ** 1.5
    repeats = (blocks.diff(dim=-1).square() <= 1e-3 * faintest[..., None, None]).to(blocks.dtype).mean((-2, -1))
    return [*features, skewness.asinh(), 2 * repeats]


def _measure_fine_energy(energies: Tensor, usable: Tensor) -> Tensor:
    """In the smooth blocks, which are those with least in the middle cells."""
    fine = energies[..., _FIRST_FINE_BAND:, _FIRST_FINE_BAND:].mean((-2, -1))
    middle = energies[..., 1:_FIRST_FINE_BAND, 1:_FIRST_FINE_BAND].mean((-2, -1)).log()
    smooth_limit = torch.where(usable, middle, math.nan).nanquantile(_SMOOTH_FRACTION, 1, keepdim=True)
    weights = usable * torch.sigmoid(4 * (smooth_limit - middle))
    return (weights * fine).sum(1) / weights.sum(1)


def _selected_or_all(chosen: Tensor, others: Tensor) -> Tensor:
    """The chosen blocks, or the others in a picture that has hardly any of them."""
    return torch.where(chosen.sum(1, keepdim=True) >= 4, chosen, others)


def describe_blocks(blocks: Tensor, invalid: Tensor | None = None) -> BlockFeatures:
    """`invalid` has the shape of `blocks`. The first plane gives the brightness."""
    means = blocks[:, 0].mean((-2, -1))
    valid = torch.ones_like(means, dtype=torch.bool)
    if invalid is not None:
        valid = _selected_or_all(invalid.to(blocks.dtype).mean((1, 3, 4)) <= _MAX_INVALID_SHARE, valid)
    darkest = torch.where(valid, means, math.inf).amin(1, keepdim=True)
    span = torch.where(valid, means, -math.inf).amax(1, keepdim=True) - darkest
    variance = (blocks.var((-2, -1)).mean(1) * valid).sum(1, keepdim=True) / valid.sum(1, keepdim=True)
    contrast = (span + variance.sqrt()).clamp_min(1e-9)

    blocks = (blocks - blocks[..., :1, :1]) / contrast[..., None, None, None]
    energies = cell_energies(blocks) + FAINTEST**2
    shapes = describe_shapes(blocks, blocks.new_full((), FAINTEST**2))
    reference = _measure_fine_energy(energies[:, 0], _selected_or_all(valid & (shapes[-1][:, 0] < 1.6), valid))

    # The steps crowd towards the dark end, where most of a scientific picture lies.
    span = torch.maximum(span, contrast * reference[:, None].sqrt())
    brightness = ((means - darkest) / span).clamp(0, 1)
    steps = torch.linspace(0, 1, KNOTS, dtype=blocks.dtype, device=blocks.device)
    shares = (1 - (KNOTS - 1) * (brightness[..., None].sqrt() - steps).abs()).clamp_min(0) * valid[..., None]
    levels = ((shares * brightness[..., None]).sum(1) + 0.01 * steps**2) / (shares.sum(1) + 0.01)

    log_reference = reference.log()[:, None, None].expand_as(shapes[0])
    spectra = (energies.flatten(-2).log() - log_reference[..., None]) / 3
    spectra[..., 0] = 0  # The cell of the block's mean.
    rest = torch.stack([*shapes, 2 * brightness[:, None].expand_as(log_reference) - 1, log_reference / 4 + 2], -1)
    features = torch.cat([spectra, rest], -1).movedim(1, 2).flatten(2)
    return BlockFeatures(features, shares, darkest + span * levels, reference * contrast[:, 0] ** 2, contrast[:, 0])

"""The errors of JPEG, and the one white σ that suits a picture best."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..._physics.noise import interpolate
from ..._tensors.constants import constant
from ..._tensors.host import median_along, select_rows, sort_last_axis, to_device
from ..pixels.scale import Scale, to_working_scale
from ..pixels.statistics import FAR
from .blocks import cosines
from .white import estimate_noise

# Matches the estimate to JPEG's root-mean-square error on the training pictures.
_ERROR_PER_EXCESS = 0.52
# Edges would swamp the mean roughness, so none counts for more than this many times the usual.
_EDGE_LIMIT = 12
# Chance alone makes one phase in eight this much rougher than the median one.
_CHANCE_EXCESS = 1.25
# In a smaller picture chance does more.
_LEAST_SIDE = 48
# Demosaicing and compression leave the noise mostly in the luma, and stronger at middle frequencies than at the
# finest, where it is measured. These ratios of the luma's level to the channels' get these factors.
_LUMA_RATIOS, _LUMA_FACTORS = (1.1, 1.4), (0.9, 1.4)
_MOST_PIXELS = 2**20
_PATCH, _ENOUGH_LINES = 64, 300
# JPEG's blocks and its luma.
_SIDE, _LUMA_WEIGHTS = 8, (0.299, 0.587, 0.114)
# Among the first 4×4 coefficients after the mean, these five have about the same step in every common table.
_LOWEST_COEFFICIENTS = (0, 1, 3, 4, 7)
# The steps that are tried, on the working scale, and the ranges around half a step and a whole one.
_STEPS, _GAP, _PEAK = tuple(np.geomspace(0.015, 2, 90)), (0.3, 0.7), (0.75, 1.25)
# About quality 70. A better JPEG passes for a clean picture, and should come back nearly as it was.
_VISIBLE_STEP = 0.03
# The evidence is in standard deviations of the counts.
_BLOCKS_PER_AXIS, _LEAST_EVIDENCE = 24, 1.0
# The best σ on validation pictures is this factor times this power of the step, from quality 10 to 60.
_ERROR_PER_STEP, _STEP_POWER = 0.17, 0.65


class BlockEdges(NamedTuple):
    error: Tensor
    """(B,): the σ that they show."""
    origins: Tensor
    """(B, 2): the row and the column at which the first whole block starts."""


def _patches(images: Tensor) -> Tensor:
    """A large picture as a mosaic of evenly spread patches, which keeps the 8×8 grid of a JPEG."""
    stride = math.ceil(math.sqrt(images.shape[-2] * images.shape[-1] / _MOST_PIXELS))
    for dim in (-2, -1) if stride > 1 else ():
        lines = np.flatnonzero(np.arange(images.shape[dim]) // _PATCH % stride == 0)
        images = images.index_select(dim, to_device(lines, images.device))
    return images


def _measure_roughness(lines: Tensor, has_seams: bool) -> Tensor:
    """(B, 8): the mean squared third difference of (B, h, w) rows, at each place within a block."""
    # An odd stride meets every phase of the blocks.
    bends = lines[:, :: lines.shape[1] // _ENOUGH_LINES | 1].diff(3).abs()
    if has_seams:  # They would pass for the edges of blocks.
        bends.masked_fill_(torch.arange(bends.shape[2], device=bends.device) % _PATCH >= _PATCH - 3, math.nan)
    bends = bends[..., : bends.shape[2] // _SIDE * _SIDE]
    bends = bends.clamp_max(_EDGE_LIMIT**0.5 * bends.nanmean((1, 2), keepdim=True)).square()
    totals, counts = (each.unflatten(1, (-1, _SIDE)).sum(1) for each in (bends.nansum(1), bends.isfinite().sum(1)))
    # A third difference is centred two pixels after its start.
    return (totals / counts).nan_to_num().roll(2, 1)


def find_block_edges(grey: Tensor, has_seams: bool = False) -> BlockEdges:
    """From how much rougher a (B, h, w) sample is across one row, and one column, in eight.

    `has_seams` says that it was joined from the patches of a larger picture.
    """
    if min(grey.shape[1:]) < _LEAST_SIDE:
        return BlockEdges(grey.new_zeros(len(grey)), grey.new_zeros(len(grey), 2, dtype=torch.long))
    roughness = torch.stack([_measure_roughness(lines, has_seams) for lines in (grey.mT, grey)], 1)
    most, origins = roughness.max(2)
    excess = (most - _CHANCE_EXCESS * median_along(roughness, 2)).amin(1)
    return BlockEdges(_ERROR_PER_EXCESS * excess.relu().sqrt(), origins)


def _gather_blocks(sample: Tensor, origins: Tensor) -> Tensor:
    """A smaller (B, C, h, w) sample, of whole blocks from all over this one."""
    for origin in origins.T:
        # The last block of a patch may reach across a seam.
        starts = np.array([at for at in range(0, sample.shape[2] - 2 * _SIDE + 1, _SIDE) if (at + _SIDE) % _PATCH])
        starts = starts[np.unique(np.linspace(0, len(starts) - 1, _BLOCKS_PER_AXIS).astype(int))]
        lines = to_device((starts[:, None] + np.arange(_SIDE)).flatten(), sample.device) + origin[:, None]
        sample = sample.gather(2, lines[:, None, :, None].expand(-1, sample.shape[1], -1, sample.shape[3])).mT
    return sample


def _transform_blocks(luma: Tensor) -> Tensor:
    """(B, 15, N): the sorted magnitudes of the lowest AC coefficients, in the blocks of (B, h, w) planes."""
    squares = luma.unflatten(2, (-1, _SIDE)).unflatten(1, (-1, _SIDE)).transpose(2, 3).flatten(1, 2)
    basis = cosines(_SIDE, luma)[:4]
    return sort_last_axis((basis @ squares @ basis.T).flatten(2)[..., 1:].mT.abs().nan_to_num()).contiguous()


def estimate_quantisation_error(sample: Tensor, origins: Tensor) -> Tensor:
    """(B,): the σ that suits the quality of a JPEG, or zero for a `sample_patches` that shows no quantisation.

    JPEG rounds each DCT coefficient to a multiple of a step, so many lie near the step and none near half of it.
    """
    if min(sample.shape[2:]) < _LEAST_SIDE:
        return sample.new_zeros(len(sample))
    # Ramps and regular patterns also favour some values, but they do so on any grid.
    blocks = torch.stack([_gather_blocks(sample, each) for each in (origins, (origins + 3) % _SIDE)])
    # Clipping moves the coefficients of its blocks off the multiples.
    lowest, highest = (each.view(-1, 1, 1, 1) for each in sample.nan_to_num(0.5).flatten(1).aminmax(dim=1))
    blocks = blocks.where((blocks > lowest) & (blocks < highest), math.nan).flatten(0, 1)
    luma = (blocks.movedim(1, -1) @ constant(_LUMA_WEIGHTS, blocks)) if blocks.shape[1] == 3 else blocks[:, 0]
    magnitudes = _transform_blocks(luma)
    steps = constant(_STEPS, sample)
    bounds = (constant(_GAP + _PEAK, sample)[:, None] * steps).flatten().repeat(*magnitudes.shape[:2], 1)
    gap, _, peak = torch.searchsorted(magnitudes, bounds).unflatten(2, (4, -1)).diff(dim=2).to(sample).unbind(2)
    peak, gap = median_along(select_rows(peak.transpose(0, 1), _LOWEST_COEFFICIENTS), 0), gap.sum(1)
    on_grid, off_grid = ((peak - gap) / (peak + gap + 1).sqrt()).chunk(2)
    evidence, best = F.avg_pool1d(on_grid - off_grid.relu(), 5, 1, 2).max(1)
    step = steps.index_select(0, best)
    return _ERROR_PER_STEP * step**_STEP_POWER * ((evidence > _LEAST_EVIDENCE) & (step > _VISIBLE_STEP))


def sample_patches(values: Tensor, invalid: Tensor | None, scales: Sequence[Scale]) -> Tensor:
    """(B, C, h, w) on the working scale. Invalid pixels and far values are NaN."""
    working = to_working_scale(_patches(values), scales)
    working.masked_fill_(working.abs() > FAR, math.nan)
    return working if invalid is None else working.masked_fill_(_patches(invalid), math.nan)


def white_sigma(z: Tensor) -> Tensor:
    """(B,): the σ to restore a `sample_patches` with, if its noise must be taken as white."""
    z = z.nan_to_num()  # Flat blocks do not count.
    sigma = estimate_noise(z)
    if z.shape[1] != 3:
        return sigma
    luma = 3**0.5 * estimate_noise(z.mean(1, keepdim=True))
    factor = interpolate(luma / sigma.clamp_min(1e-12), constant(_LUMA_RATIOS, z), constant(_LUMA_FACTORS, z))
    return sigma.maximum(luma * factor)

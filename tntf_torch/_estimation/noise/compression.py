"""The errors of JPEG, and the one white σ that suits a picture best."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._physics.noise import interpolate
from ..._tensors.constants import constant
from ..._tensors.host import median_along, to_device
from ..pixels.scale import Scale, to_working_scale
from ..pixels.statistics import FAR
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


def _patches(images: Tensor) -> Tensor:
    """A large picture as a mosaic of evenly spread patches, which keeps the 8×8 grid of a JPEG."""
    stride = math.ceil(math.sqrt(images.shape[-2] * images.shape[-1] / _MOST_PIXELS))
    for dim in (-2, -1) if stride > 1 else ():
        lines = np.flatnonzero(np.arange(images.shape[dim]) // _PATCH % stride == 0)
        images = images.index_select(dim, to_device(lines, images.device))
    return images


def estimate_block_error(grey: Tensor) -> Tensor:
    """(B,): the σ of JPEG's errors, from how much rougher a (B, h, w) sample is across one column or row in eight."""
    if min(grey.shape[1:]) < _LEAST_SIDE:
        return grey.new_zeros(len(grey))
    excesses = []
    for lines in (grey, grey.mT):
        # An odd stride meets every phase of the blocks.
        bends = lines[:, :: lines.shape[1] // _ENOUGH_LINES | 1].diff(3).abs()
        bends = bends[..., : bends.shape[2] // 8 * 8]
        bends = bends.clamp_max(_EDGE_LIMIT**0.5 * bends.nanmean((1, 2), keepdim=True)).square()
        totals, counts = (each.unflatten(1, (-1, 8)).sum(1) for each in (bends.nansum(1), bends.isfinite().sum(1)))
        phases = (totals / counts).nan_to_num()
        excesses.append(phases.amax(1) - _CHANCE_EXCESS * median_along(phases, 1))
    return _ERROR_PER_EXCESS * torch.minimum(*excesses).relu().sqrt()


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

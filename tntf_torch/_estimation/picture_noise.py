"""The errors of JPEG, and the one white σ that suits a picture best."""

import math

import numpy as np
import torch
from torch import Tensor

from .scale import Scale
from .white_noise import estimate_noise

# Matches the estimate to JPEG's root-mean-square error on the training pictures.
_ERROR_PER_EXCESS = 0.52
# Edges would swamp the mean roughness, so none counts for more than this many times the usual.
_EDGE_LIMIT = 12
# Chance alone makes one phase in eight this much rougher than the median one.
_CHANCE_EXCESS = 1.25
# Demosaicing and compression leave the noise mostly in the luma, and stronger at middle frequencies than at the
# finest, where it is measured. These ratios of the luma's level to the channels' get these factors.
_LUMA_RATIOS, _LUMA_FACTORS, _LUMA_BLOCKS = (1.1, 1.4), (0.9, 1.4), 1.3
_MOST_PIXELS = 2**20
_PATCH, _ENOUGH_LINES = 64, 300


def _patches(pixels: np.ndarray) -> np.ndarray:
    """A large picture as a mosaic of evenly spread patches, which keeps the 8×8 grid of a JPEG."""
    stride = math.ceil(math.sqrt(pixels.shape[-2] * pixels.shape[-1] / _MOST_PIXELS))
    for axis in (-2, -1):
        pixels = pixels.compress(np.arange(pixels.shape[axis]) // _PATCH % stride == 0, axis) if stride > 1 else pixels
    return pixels


def _block_error(grey: Tensor) -> float:
    """The size of JPEG's errors, from how much rougher the picture is across one column or row in eight."""
    if min(grey.shape) < 48:
        return 0.0
    excesses = []
    for lines in (grey, grey.T):
        # An odd stride meets every phase of the blocks.
        bends = lines[:: len(lines) // _ENOUGH_LINES | 1].diff(3).square()
        bends = bends[:, : bends.shape[1] // 8 * 8]
        bends = bends.clamp_max(_EDGE_LIMIT * float(bends.sqrt().nanmean()) ** 2)
        phases = bends.unflatten(1, (-1, 8)).nanmean((0, 1)).nan_to_num()
        excesses.append(float(phases.max() - _CHANCE_EXCESS * phases.median()))
    return _ERROR_PER_EXCESS * math.sqrt(max(min(excesses), 0))


def patchwork(pixels: np.ndarray, trusted: np.ndarray | None, scale: Scale) -> Tensor:
    """(1, C, h, w) on the working scale. Untrusted pixels are NaN."""
    working = scale.working(_patches(pixels))
    return torch.from_numpy(working if trusted is None else np.where(_patches(trusted), working, np.float32(np.nan)))[
        None
    ]


def compression_error(z: Tensor) -> float:
    """The σ that covers the block edges of a `patchwork`."""
    return _block_error(z[0].mean(0)) * (_LUMA_BLOCKS if z.shape[1] == 3 else 1)


def white_sigma(z: Tensor) -> float:
    """The σ to restore a `patchwork` with, if its noise must be taken as white."""
    z = z.nan_to_num()  # Flat blocks do not count.
    sigma = float(estimate_noise(z))
    if z.shape[1] == 3:
        luma = 3**0.5 * float(estimate_noise(z.mean(1, keepdim=True)))
        sigma = max(sigma, luma * float(np.interp(luma / max(sigma, 1e-12), _LUMA_RATIOS, _LUMA_FACTORS)))
    return sigma

"""The noise of a colour mosaic. Its planes cannot show it, since in them the scene's detail is aliased.

A sensor's raw noise is white, and its variance is a straight line in the signal. Patches that hold the same colours
leave some directions nearly free of the scene, and the noise is measured along those (Pyatykh et al., 2013).
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..._tensors.host import to_host
from ..pixels.mosaic import sample_squares
from ..regression import fit_variances
from .algebra import white_noise_model
from .model import NoiseModel

# Patches have at least this side, and lie at up to this many places along each axis.
_PATCH, _PLACES = 6, 64
# These shares of the directions show the noise, and how busy a patch is.
_QUIET, _BUSY = 1 / 12, 3 / 4
# The patches are sorted into this many levels, and this share of each is used.
_LEVELS, _SMOOTHEST = 8, 0.1
# The line is given by its ends, at these quantiles.
_RANGE = (0.01, 0.99)


def _describe_patches(patches: Tensor) -> Tensor:
    """(N, 3): the level, the noise's variance, and the energy of the detail."""
    centred, size = patches - patches.median(0).values, patches.shape[1]
    # Patches count alike, or a few stars would set the directions.
    directions = torch.nn.functional.normalize(centred, eps=torch.finfo(patches.dtype).tiny)
    basis = torch.linalg.eigh(directions.T @ directions)[1]
    terms, quiet = centred @ basis, round(_QUIET * size)
    energies = (terms - terms.median(0).values).square()
    levels = patches @ basis[:, :quiet].square().mean(1)
    return torch.stack([levels, energies[:, :quiet].mean(1), energies[:, quiet : round(_BUSY * size)].mean(1)], 1)


def _fit_line(patches: Tensor) -> NoiseModel:
    patches = patches[patches.isfinite().all(1)]
    darkest, brightest = np.quantile(patches.numpy(), _RANGE) if len(patches) >= _LEVELS else (0, 0)
    if darkest == brightest:
        return white_noise_model(0)
    # Clipped patches are the smoothest, and show no noise.
    is_whole = (patches.amax(1) < patches.max()) & (patches.diff() != 0).any(1)
    described = _describe_patches(patches[is_whole] if is_whole.sum() >= _LEVELS else patches)
    groups = described[described[:, 0].argsort()].tensor_split(_LEVELS)
    smoothest = [group[group[:, 2].argsort()[: math.ceil(_SMOOTHEST * len(group))]] for group in groups]
    levels, variances, _ = torch.stack([group.mean(0) for group in smoothest]).T.numpy()
    if not variances.any():
        return white_noise_model(0)
    heights = ((levels - darkest) / (brightest - darkest)).clip(0, 1)
    ends = fit_variances(np.stack([1 - heights, heights], 1), variances, np.ones(_LEVELS))
    return NoiseModel([darkest, brightest], ends)


def estimate_mosaic_noise(images: Tensor, invalid: Tensor | None, period: int) -> list[NoiseModel]:
    """For (B, 1, H, W) pictures, in their own units."""
    (patches,) = to_host(sample_squares(images, invalid, period * math.ceil(_PATCH / period), period, _PLACES))
    return [_fit_line(each.double()) for each in patches.flatten(2)]

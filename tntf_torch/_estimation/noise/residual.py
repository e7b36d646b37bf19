"""What a first solve removed from a sample of the picture, as features from which the noise is measured again."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._networks.estimation.noise import BANDS
from ..._networks.estimation.noise_check import NoiseEvidence
from ..._physics import colour
from ..._physics.noise import interpolate, variance_at
from ..._tensors.constants import constant
from .blocks import BLOCK, FAINTEST, NEGLIGIBLE, cell_energies, describe_blocks, describe_shapes
from .fit import FittedNoise

# The mean brightness within a block is read over squares of this side.
_PATCH = 4
# The pixels of this many blocks are enough to show a texture that fills the picture.
_MOST_PATCHES = 36
# A level that no block shows gets the energy of the busiest, which counts for this share of a block.
_UNSEEN = 1e-3


class BlockSample(NamedTuple):
    """A mosaic of patches, on the working scale."""

    values: Tensor
    """(B, C, h, w), with its gaps filled."""
    invalid: Tensor
    """(B, 1, h, w)"""
    places: Tensor
    """(N, 2): where each block lies in the picture, from 0 to 1 down and across."""


class Evidence(NamedTuple):
    inputs: NoiseEvidence
    reference: Tensor
    """(B,): the variance that all the logarithms are relative to."""
    negligible: Tensor
    """(B,): a variance, over the reference, that is too faint to matter."""
    faintest: Tensor
    """(B,): a variance that was added to all others, to keep their logarithms finite."""


def split_into_blocks(images: Tensor) -> Tensor:
    """(B, C, N, BLOCK, BLOCK), in luma and chroma if there are three channels."""
    images = colour.to_luma_chroma(images) if images.shape[1] == 3 else images
    return images.unflatten(3, (-1, BLOCK)).unflatten(2, (-1, BLOCK)).transpose(3, 4).flatten(2, 3)


def _choose_patches(noisy: Tensor, removed: Tensor, valid: Tensor, faintest: Tensor) -> Tensor:
    """(B, n, 2, BLOCK, BLOCK): a few valid blocks of the first plane, and what was removed, each at unit variance."""
    # Multiples of the golden ratio spread the choice over the picture.
    ranks = valid * (torch.arange(valid.shape[1], device=valid.device) * (5**0.5 - 1) / 2 % 1)
    chosen = ranks.topk(min(valid.shape[1], _MOST_PATCHES)).indices[..., None, None].expand(-1, -1, BLOCK, BLOCK)
    patches = torch.stack([blocks[:, 0].gather(1, chosen) for blocks in (noisy, removed)], 2)
    variances, means = torch.var_mean(patches, (3, 4), keepdim=True)
    return (patches - means) * (variances + faintest[..., None, None]).rsqrt()


def describe_residual(sample: BlockSample, smoothed: Tensor, first: FittedNoise) -> Evidence:
    """`first` is on the working scale, and `smoothed` is the sample solved with it."""
    noisy, smooth = split_into_blocks(sample.values), split_into_blocks(smoothed)
    planes, removed = noisy.shape[1], noisy - smooth
    seen = describe_blocks(noisy, split_into_blocks(sample.invalid).expand_as(noisy))
    reference, faintest = seen.reference.view(-1, 1, 1), (FAINTEST * seen.contrast.view(-1, 1, 1)) ** 2

    def to_logs(variances: Tensor) -> Tensor:
        shape = (-1, *[1] * (variances.ndim - 1))
        return ((variances + faintest.view(shape)) / reference.view(shape)).log()

    brightness = F.avg_pool2d(smooth[:, 0], _PATCH).flatten(2)[:, None] / planes**0.5
    levels, variances = first.levels[:, :, None, None], first.variances[:, :, None, None]
    expected = to_logs(variance_at(brightness, levels, variances).mean(3))
    knots = torch.eye(levels.shape[-1], dtype=noisy.dtype, device=noisy.device)
    shares = interpolate(brightness[:, 0, ..., None], levels[:, :1], knots).mean(2)

    of_removed, of_result = to_logs(cell_energies(removed).flatten(3)), to_logs(cell_energies(smooth).flatten(3))
    detail = smooth - smooth.mean((3, 4), keepdim=True)
    powers = [each.square().mean((3, 4)) + faintest for each in (removed, detail)]
    summaries = [
        *describe_shapes(removed, faintest),
        3 * (removed * detail).mean((3, 4)) / (powers[0] * powers[1]).sqrt(),
        expected / 3,
        (to_logs(powers[0]) - expected) / 2,
        (of_removed[..., 1:].mean(3) - expected) / 2,
    ]
    diagonal = constant(tuple(range(1, BANDS**2, BANDS + 1)), noisy.new_empty(0, dtype=torch.long))
    features = [
        seen.features.unflatten(2, (planes, -1)).movedim(2, 1),
        of_removed / 3,
        (of_result[..., diagonal] + of_result[..., diagonal + BANDS - 1]) / 6,
        torch.stack(summaries, 3),
    ]
    valid = seen.shares.sum(2)
    places = sample.places.expand(len(noisy), -1, -1)
    patches, log_spectrum = _choose_patches(noisy, removed, valid, faintest), first.spectrum.flatten(2).log()
    inputs = NoiseEvidence(torch.cat(features, 3), patches, expected, log_spectrum, shares, places, valid)
    return Evidence(inputs, seen.reference, (NEGLIGIBLE * seen.contrast) ** 2 / seen.reference, faintest.flatten())


def measure_energy_by_level(evidence: NoiseEvidence) -> Tensor:
    """(B, P, knots, BANDS, BANDS), over the reference: the most that the pixels at each level can have in each cell."""
    energies, shares = (3 * evidence.features[..., : BANDS**2]).exp(), evidence.shares * evidence.valid[..., None]
    sums = shares.mT[:, None] @ energies + _UNSEEN * energies.amax(2, keepdim=True)
    return (sums / (shares.square().sum(1) + _UNSEEN)[:, None, :, None]).unflatten(3, (BANDS, BANDS))

"""Whether three channels are a photograph's red, green and blue, or three unrelated measurements."""

import torch
from torch import Tensor

from ..noise.blocks import BLOCK, cut_blocks, sample_blocks

# The channels of a photograph are within this factor of each other in contrast, and have the same edges.
_MOST_IMBALANCE, _LEAST_CORRELATION = 6.0, 0.3
_COARSE, _NOISE_MARGIN = 4, 1.3
# The blocks that are looked at cover this share of the picture, within these numbers.
_SAMPLED_SHARE, _FEWEST_BLOCKS, _MOST_BLOCKS = 0.25, 64, 144


def _products(details: Tensor) -> Tensor:
    """(B, 3, 3): the mean product of each two channels."""
    flat = details.flatten(2)
    return flat @ flat.mT / flat.shape[2]


def _powers(products: Tensor) -> Tensor:
    return products.diagonal(dim1=1, dim2=2)


def _are_related(products: Tensor, powers: Tensor) -> Tensor:
    shared = _powers(products.roll(1, 2)).sum(1)
    possible = (powers * powers.roll(1, 1)).sqrt().sum(1)
    return (shared >= _LEAST_CORRELATION * possible) | (possible == 0)


def _blocks(images: Tensor, invalid: Tensor | None) -> Tensor:
    """(B, 3, BLOCK, BLOCK, N), so that every operation runs along the many blocks."""
    count = min(max(round(_SAMPLED_SHARE * images[0, 0].numel() / BLOCK**2), _FEWEST_BLOCKS), _MOST_BLOCKS)
    if images.dtype == torch.uint8 and invalid is None:
        blocks = cut_blocks(images, count)
    else:
        blocks = sample_blocks(images, invalid, together=True, most=count).values
    return blocks.movedim(2, -1).contiguous().float()


def are_photographs(images: Tensor, invalid: Tensor | None) -> Tensor:
    """(B,), for (B, 3, H, W) pictures. With no sign either way, three channels are taken to be one."""
    if min(images.shape[2:]) < BLOCK or len(images) == 0:
        return torch.ones(len(images), dtype=torch.bool, device=images.device)
    blocks = _blocks(images, invalid)
    blocks -= blocks.mean((2, 3, 4), keepdim=True)
    contrast = _powers(_products(blocks)).sqrt()
    is_balanced = contrast.amax(1) <= _MOST_IMBALANCE * contrast.amin(1)

    # Coarse detail rises above the noise. What white noise adds to it is known from the finest detail.
    coarse = blocks.unflatten(2, (-1, _COARSE)).sum(3).unflatten(3, (-1, _COARSE)).sum(4) / _COARSE**2
    coarse = _products(coarse - coarse.mean((2, 3), keepdim=True))
    fine = _products(blocks.diff(dim=2).diff(dim=3)) / 4
    signal = (_powers(coarse) - _NOISE_MARGIN * _powers(fine) / _COARSE**2).relu()
    # Demosaicing also makes the channels share their noise.
    is_related = _are_related(coarse, signal) | _are_related(fine, _powers(fine))
    return is_balanced & is_related

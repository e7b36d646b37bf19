"""Whether three channels are a photograph's red, green and blue, or three unrelated measurements."""

import torch
from torch import Tensor

from .blocks import BLOCK, cut_blocks, sample_blocks

# The channels of a photograph are within this factor of each other in contrast, and have the same edges.
_MOST_IMBALANCE, _LEAST_CORRELATION = 6.0, 0.3
_COARSE, _NOISE_MARGIN, _MOST_BLOCKS = 4, 1.3, 144


def _are_related(details: Tensor, powers: Tensor) -> Tensor:
    shared = _mean_product(details, details.roll(1, 1)).sum(1)
    possible = (powers * powers.roll(1, 1)).sqrt().sum(1)
    return (shared >= _LEAST_CORRELATION * possible) | (possible == 0)


def _blocks(images: Tensor, untrusted: Tensor | None) -> Tensor:
    """(B, 3, BLOCK, BLOCK, N), so that every operation runs along the many blocks."""
    if images.dtype == torch.uint8 and untrusted is None:
        blocks = cut_blocks(images, _MOST_BLOCKS)
    else:
        blocks = sample_blocks(images, untrusted, together=True, most=_MOST_BLOCKS).values
    return blocks.movedim(2, -1).contiguous().float()


def _mean_product(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).mean((2, 3, 4))


def are_photographs(images: Tensor, untrusted: Tensor | None) -> Tensor:
    """(B,), for (B, 3, H, W) pictures. With no sign either way, three channels are taken to be one."""
    if min(images.shape[2:]) < BLOCK or len(images) == 0:
        return torch.ones(len(images), dtype=torch.bool, device=images.device)
    blocks = _blocks(images, untrusted)
    blocks -= blocks.mean((2, 3, 4), keepdim=True)
    contrast = _mean_product(blocks, blocks).sqrt()
    is_balanced = contrast.amax(1) <= _MOST_IMBALANCE * contrast.amin(1)

    # Coarse detail rises above the noise. What white noise adds to it is known from the finest detail.
    coarse = blocks.unflatten(2, (-1, _COARSE)).sum(3).unflatten(3, (-1, _COARSE)).sum(4) / _COARSE**2
    coarse = coarse - coarse.mean((2, 3), keepdim=True)
    fine = blocks.diff(dim=2).diff(dim=3).div_(2)
    fine_power = _mean_product(fine, fine)
    signal = (_mean_product(coarse, coarse) - _NOISE_MARGIN * fine_power / _COARSE**2).relu()
    # Demosaicing also makes the channels share their noise.
    is_related = _are_related(coarse, signal) | _are_related(fine, fine_power)
    return is_balanced & is_related

"""A colour mosaic that was stored as a grey picture: its four planes must not be smoothed into each other."""

import torch
from torch import Tensor

from ..._tensors.constants import constant
from ..noise.blocks import BLOCK, sample_blocks

# In cycles a pixel: the mosaic's two frequencies, and one between them at which a picture has at least as much power.
_FREQUENCIES = (0, 1 / 2, 5 / 16)
# The mean log power at the mosaic's frequencies is this much above that beside them. Chance gives a quarter of it.
_LEAST_EXCESS = 1.0
_BLOCKS, _SMALLEST_SIDE = 144, 3 * BLOCK


def are_mosaics(images: Tensor, invalid: Tensor | None) -> Tensor:
    """(B,), for (B, 1, H, W) pictures: whether they repeat every two pixels, both down and across."""
    if min(images.shape[2:]) < _SMALLEST_SIDE:
        return images.new_zeros(len(images), dtype=torch.bool)
    blocks = sample_blocks(images, invalid, together=True, most=_BLOCKS, without_far_values=False).values[:, 0]
    index = torch.arange(BLOCK, dtype=blocks.dtype, device=blocks.device)
    window = (torch.pi * (index + 0.5) / BLOCK).sin().square()
    waves = window * (2 * torch.pi * constant(_FREQUENCIES, blocks)[:, None] * index).cos()
    waves = waves / waves.norm(dim=1, keepdim=True)
    blocks = blocks - blocks.mean((2, 3), keepdim=True)
    floor = 1e-4 * blocks.square().mean((2, 3), keepdim=True) + 1e-12
    powers = ((waves @ blocks @ waves.T).square() + floor).log().mean(1)
    diagonal = powers[:, 1, 1] - powers[:, 1, 2].maximum(powers[:, 2, 1])
    # Stripes repeat along one axis alone.
    straight = (powers[:, 0, 1] - powers[:, 0, 2]).minimum(powers[:, 1, 0] - powers[:, 2, 0])
    return diagonal.maximum(straight) > _LEAST_EXCESS

"""Whether three channels are a photograph's red, green and blue, or three unrelated measurements."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .blocks import BLOCK, sample_blocks

# The channels of a photograph are within this factor of each other in contrast, and have the same edges.
_MOST_IMBALANCE, _LEAST_CORRELATION = 6.0, 0.3
_COARSE, _NOISE_MARGIN, _MOST_BLOCKS = 4, 1.3, 400


def _are_related(details: Tensor, powers: Tensor) -> Tensor:
    shared, possible = (details * details.roll(1, 1)).mean(2).sum(1), (powers * powers.roll(1, 1)).sqrt().sum(1)
    return (shared >= _LEAST_CORRELATION * possible) | (possible == 0)


def is_photograph(images: Tensor, untrusted: Tensor | None) -> bool:
    """Whether most of these (B, C, H, W) pictures are. With no sign either way, three channels are taken to be one."""
    if images.shape[1] != 3 or min(images.shape[2:]) < BLOCK or len(images) == 0:
        return images.shape[1] == 3
    blocks = sample_blocks(images, untrusted, together=True, most=_MOST_BLOCKS).values
    contrast = blocks.flatten(2).std(2)
    is_balanced = contrast.amax(1) <= _MOST_IMBALANCE * contrast.amin(1)

    # Coarse detail rises above the noise. What white noise adds to it is known from the finest detail.
    coarse = F.avg_pool2d(blocks.flatten(1, 2), _COARSE).unflatten(1, blocks.shape[1:3])
    coarse = (coarse - coarse.mean((-2, -1), keepdim=True)).flatten(2)
    fine = blocks.diff(dim=-1).diff(dim=-2).flatten(2) / 2
    fine_power = fine.square().mean(2)
    signal = (coarse.square().mean(2) - _NOISE_MARGIN * fine_power / _COARSE**2).relu()
    # Demosaicing also makes the channels share their noise.
    is_related = _are_related(coarse, signal) | _are_related(fine, fine_power)
    return bool(torch.mean((is_balanced & is_related).float()) >= 0.5)

"""The noise level, from the finest detail of the smoothest blocks of a picture."""

import math

import torch
from torch import Tensor

from ..._checks import check_images
from ..._tensors.modes import full_precision, working_dtype
from .blocks import cosines

_BLOCK = 8
_MOST_BLOCKS = 2**15
_SMOOTH_FRACTION = 0.1


def _shows_noise(blocks: Tensor) -> Tensor:
    """False for blocks that are clipped or flat, such as highlights and black frames, unless nearly all are."""
    low, high = blocks.amin((-2, -1)), blocks.amax((-2, -1))
    clipped = (low == low.amin(2, keepdim=True)) | (high == high.amax(2, keepdim=True))
    repeats = (blocks[..., 1:] == blocks[..., :-1]).sum((-2, -1))
    usable = (~clipped & (2 * repeats <= blocks.shape[-2] * (blocks.shape[-1] - 1))).flatten(1)
    return usable | (usable.sum(1, keepdim=True) < max(0.02 * usable.shape[1], 4))


def estimate_noise(z: Tensor) -> Tensor:
    """The standard deviation of white noise in each image of (B, C, H, W), on the scale of the data.

    It averages the highest DCT frequencies of the 8×8 blocks that have the least at middle
    frequencies. White noise is independent between the two, so the choice does not bias it.
    The result has shape (B,) and is differentiable.

    Examples:
        >>> z = 0.5 + 0.05 * torch.randn(2, 1, 256, 256)
        >>> [round(sigma, 2) for sigma in estimate_noise(z).tolist()]
        [0.05, 0.05]
    """
    check_images("z", z)
    dtype = working_dtype(z)
    with full_precision(z):
        height, width = (min(size, _BLOCK) for size in z.shape[-2:])
        if height * width == 1 or len(z) == 0:
            return z.new_zeros(len(z), dtype=dtype)
        stride = _BLOCK * math.ceil(math.sqrt(z.shape[-2] * z.shape[-1] / _BLOCK**2 / _MOST_BLOCKS))
        blocks = _blocks(_blocks(z, 3, width, stride), 2, height, stride).to(dtype).transpose(3, 4).flatten(2, 3)
        usable = _shows_noise(blocks.detach())
        blocks = blocks.flatten(1, 2)
        energy = (cosines(height, blocks) @ (blocks - blocks[..., :1, :1]) @ cosines(width, blocks).T).square()
        frequency = torch.arange(height, device=z.device)[:, None] + torch.arange(width, device=z.device)
        is_fine = frequency >= 0.7 * (height + width - 2)
        fine = (energy * is_fine).sum((-2, -1)) / is_fine.sum()
        middle = (energy * (~is_fine & (frequency >= 2))).sum((-2, -1)) + 1e-18

        ranked = torch.where(usable, middle, math.inf).sort(1).values
        smooth_limit = ranked.gather(1, (usable.sum(1, keepdim=True) * _SMOOTH_FRACTION).long())
        weight = usable * torch.sigmoid(6 * ((1.4 * smooth_limit).log() - middle.log()))
        return ((weight * fine).sum(1) / weight.sum(1)).clamp_min(1e-24).sqrt()


def _blocks(x: Tensor, dim: int, size: int, stride: int) -> Tensor:
    """Like `unfold`, with the new axis after `dim`; `unfold`'s backward pass does not work under `vmap`."""
    starts = torch.arange(0, x.shape[dim] - size + 1, stride, device=x.device)
    return x.index_select(dim, (starts[:, None] + torch.arange(size, device=x.device)).flatten()).unflatten(
        dim, (-1, size)
    )

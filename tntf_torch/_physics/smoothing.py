"""Local means and maxima, and clipping that keeps the means."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .._tensors.modes import can_read
from .._tensors.padding import mirror


def gaussian_smooth(x: Tensor, width: float) -> Tensor:
    """A Gaussian mean of this standard deviation over the last two axes, mirrored at the edges."""
    reach = math.ceil(2 * width)
    bell = [math.exp(-0.5 * (offset / width) ** 2) for offset in range(-reach, reach + 1)]
    for dim in (-2, -1):
        size, padded = x.shape[dim], mirror(x, dim, reach, reach)
        x = torch.zeros_like(x)
        for start, tap in enumerate(bell):
            x.add_(padded.narrow(dim, start, size), alpha=tap / sum(bell))
    return x


def max_filter(x: Tensor, reach: int) -> Tensor:
    """The greatest value in the square that reaches this far from each pixel."""
    for dim, margins in ((-2, (0, 0, reach, reach)), (-1, (reach, reach))):
        x, window = F.pad(x, margins, value=-math.inf), 1
        # The window doubles with each pass, so a wide one costs little more than a narrow one.
        while step := min(window, 2 * reach + 1 - window):
            length = x.shape[dim] - step
            x, window = x.narrow(dim, 0, length).maximum(x.narrow(dim, step, length)), window + step
    return x


def min_filter(x: Tensor, reach: int) -> Tensor:
    return -max_filter(-x, reach)


def dilate_mask(mask: Tensor, steps: int) -> Tensor:
    """By about `steps` pixels in every direction."""
    for step in range(steps):
        before, mask = mask, mask.clone()
        mask[..., 1:, :] |= before[..., :-1, :]
        mask[..., :-1, :] |= before[..., 1:, :]
        before = mask.clone() if step % 2 == 0 else before
        mask[..., 1:] |= before[..., :-1]
        mask[..., :-1] |= before[..., 1:]
    return mask


def median_filter(x: Tensor) -> Tensor:
    """Over 3×3 windows, mirrored at the edges."""
    (height, width), padded = x.shape[-2:], mirror(mirror(x, -2, 1, 1), -1, 1, 1)
    shifts = [padded[..., down : down + height, across : across + width] for down in range(3) for across in range(3)]
    return torch.stack(shifts, -1).sort().values[..., 4].contiguous()


def weighted_local_mean(x: Tensor, data_weights: Tensor | None, width: float) -> Tensor:
    """`gaussian_smooth` over the valid values alone. Far from any, it is their mean over the image."""
    if data_weights is None:
        return gaussian_smooth(x, width)
    total, count = (
        gaussian_smooth(part, width) + 1e-4 * part.mean((-2, -1), keepdim=True)
        for part in (data_weights * x, data_weights)
    )
    return total / (count + 1e-20)


def fill_from_neighbours(x: Tensor, data_weights: Tensor) -> Tensor:
    """With the mean of their nearest neighbours in place of the invalid values."""
    return torch.lerp(weighted_local_mean(x, data_weights, 1.0), x, data_weights)


def clamp_min_keeping_sum(x: Tensor, floor: Tensor, width: float) -> Tensor:
    """max(x, floor), with what that adds taken from the surroundings, each by its height above the floor."""
    above = (x - floor).relu()
    lacking = above - (x - floor)
    share = lacking / (gaussian_smooth(above, width) + gaussian_smooth(lacking, width) * 1e-3 + 1e-12)
    return floor + above * (1 - gaussian_smooth(share, width)).relu()


def clamp_max_keeping_sum(x: Tensor, ceiling: Tensor, rounds: int) -> Tensor:
    """min(x, ceiling), with the excess poured onto the neighbours for up to `rounds` times."""
    for _ in range(rounds):
        excess = (x - ceiling).relu()
        # Each image stops by itself, so that its result does not depend on the batch.
        goes_on = excess.sum((1, 2, 3), keepdim=True) > 1e-3 * ceiling.abs()
        if can_read(x) and not goes_on.any():
            break
        excess = excess * goes_on
        x = x - excess + gaussian_smooth(excess, 1.0)
    return x.minimum(ceiling)

"""Judges a deblurred picture beside its input. It is fitted by `_training/recipes/deblurring_check.py`."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..._physics.smoothing import gaussian_smooth
from ..blocks import Residual

CELL = 8
# A given kernel is checked on every picture, so its network must be quick.
_SEARCHED_WIDTHS, _GIVEN_WIDTHS, _CONTRAST_LAG = (16, 32, 48), (8, 16, 32), 8
# The network sees what is finer than this many pixels, so not the brightness. The faint residual is amplified.
_DETAIL, _RESIDUAL_GAIN = 2.0, 4
# The least contrast, as a share of the range, so that a plain part is not magnified without end.
_LEAST_CONTRAST = 0.01


class Judgement(NamedTuple):
    """(B, 1, h, w), for each cell."""

    share: Tensor
    """From 0 to 1: how far to go from the input to the result."""
    error: Tensor
    """The mean squared error of that blend."""
    blur: Tensor
    """The mean squared error of the input, without its noise."""


def measure_contrast(z: Tensor) -> Tensor:
    """(B, 1, 1, 1), from differences over a distance that blur changes little."""
    lag = min(_CONTRAST_LAG, min(z.shape[2:]) // 2)
    squares = (z[..., lag:, lag:] - z[..., : z.shape[2] - lag, : z.shape[3] - lag]).square()
    return (squares.mean((1, 2, 3), keepdim=True) + _LEAST_CONTRAST**2).sqrt()


class DeblurringCheckNetwork(nn.Module):
    def __init__(self, is_given: bool) -> None:
        """For a given kernel only the share is trained, so the other two outputs mean nothing."""
        super().__init__()
        fine, middle, coarse = _GIVEN_WIDTHS if is_given else _SEARCHED_WIDTHS
        self.stem = nn.Conv2d(4, fine, 4, stride=2, padding=1, padding_mode="replicate", bias=False)
        self.body = nn.Sequential(
            Residual(fine), nn.Conv2d(fine, middle, 2, stride=2), Residual(middle), nn.Conv2d(middle, coarse, 2, 2)
        )
        self.before, self.wide, self.after = Residual(coarse), Residual(coarse), Residual(coarse)
        self.head = nn.Conv2d(coarse, len(Judgement._fields), 1)
        with torch.no_grad():
            self.stem.weight *= 6
            self.head.weight *= 0.1

    def forward(self, z: Tensor, u: Tensor, reblurred: Tensor) -> Judgement:
        """Grey, with a range of about 1: the input, its result, and that result under the kernel's blur."""
        contrast, pair = measure_contrast(z), torch.cat([z, u], 1)
        detail = pair - gaussian_smooth(pair, _DETAIL)
        x = torch.cat([detail, u - z, _RESIDUAL_GAIN * (z - reblurred)], 1) / contrast
        x = F.pad(x, (0, -z.shape[3] % CELL, 0, -z.shape[2] % CELL), "replicate")
        x = self.stem(x.contiguous(memory_format=torch.channels_last))
        x = self.before(self.body(x * (1 + x.square()).rsqrt().sqrt()))
        wide = self.wide(F.avg_pool2d(x, 3, ceil_mode=True)) if min(x.shape[2:]) >= 3 else x
        x = self.after(x + wide.repeat_interleave(3, 2).repeat_interleave(3, 3)[..., : x.shape[2], : x.shape[3]])
        share, error, blur = self.head(x).split(1, 1)
        return Judgement(
            (share + 1).sigmoid(), *(contrast**2 * (each - 2).clamp_max(6).exp() for each in (error, blur))
        )

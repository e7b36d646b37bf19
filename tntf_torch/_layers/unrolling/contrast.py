"""What the equivariant design reads from the first guess: its range of values, and where it is flat."""

import math

import torch.nn.functional as F
from torch import Tensor

from ..._estimation.pixels.statistics import SHARES, robust_range
from ..._networks.blocks import to_half_resolution
from ..._tensors.padding import wrap

# The range comes from about this many pixels.
_SAMPLES = 2**14
# A picture is half flat where its mean squared step is this share of σ², within this many cells of 4×4 pixels.
_FLAT_POWER, _REACH = 1e-3, 3


def measure_range(image: Tensor, luma_chroma: bool) -> Tensor:
    """(B, C or 1, 1, 1), which a few far values do not move. Luma and chroma share that of the mean of R, G and B."""
    stride = math.ceil(math.sqrt(image[0, 0].numel() / _SAMPLES))
    sample = image[:, :1, ::stride, ::stride] / math.sqrt(3) if luma_chroma else image[..., ::stride, ::stride]
    ordered = sample.flatten(2).sort().values
    low, high = robust_range(*(ordered[..., round(share * (ordered.shape[2] - 1))] for share in SHARES))
    return (high - low)[..., None, None]


def measure_activity(image: Tensor, sigma: Tensor) -> Tensor:
    """(B · C, 1, h, w) at half resolution: 0 where the image is flat, and 1 where it has noise or detail."""
    half = to_half_resolution(image) / sigma.expand(*image.shape[:2], 1, 1).flatten(0, 1)[:, None]
    power = F.avg_pool2d((half - half.roll(1, 2)).square() + (half - half.roll(1, 3)).square(), 2)
    for dim, window in ((2, (2 * _REACH + 1, 1)), (3, (1, 2 * _REACH + 1))):
        power = F.avg_pool2d(wrap(power, dim, _REACH, _REACH), window, 1)
    activity = 1 - _FLAT_POWER / (power + _FLAT_POWER)
    return activity[..., None, :, None].expand(-1, -1, -1, 2, -1, 2).reshape(half.shape)

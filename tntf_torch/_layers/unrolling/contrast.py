"""What the equivariant design reads from the first guess: its range of values, and where it is flat."""

import math

import torch.nn.functional as F
from torch import Tensor

from ..._estimation.pixels.statistics import SHARES, robust_range
from ..._networks.blocks import to_half_resolution
from ..._tensors.padding import wrap

# The range comes from about this many pixels.
_SAMPLES = 2**14
_LEAST_POWER = 1e-6
# A picture is half flat where its mean squared step is this share of σ², within this many cells of 4×4 pixels.
_FLAT_POWER, _REACH = 1e-3, 3


def measure_range(image: Tensor, mean_power: Tensor, luma_chroma: bool) -> Tensor:
    """(B, C or 1, 1, 1). Luma and chroma share that of the mean of R, G and B. The blur passes this `mean_power`.

    A few bright points may be stray, or may be all that there is to see. The picture cannot tell which, so the range
    is then the nearest to 1 that either reading allows.
    """
    image = image[:, :1] / math.sqrt(3) if luma_chroma else image
    stride = math.ceil(math.sqrt(image[0, 0].numel() / _SAMPLES))
    ordered = image[..., ::stride, ::stride].flatten(2).sort().values
    low, high = robust_range(*(ordered[..., round(share * (ordered.shape[2] - 1))] for share in SHARES))
    usual, whole = high - low, image.amax((2, 3)) - image.amin((2, 3))
    with_points = usual + (whole - 2 * usual).relu() / mean_power[..., 0].clamp_min(_LEAST_POWER)
    return usual.maximum(with_points.clamp_max(1))[..., None, None]


def measure_activity(image: Tensor, sigma: Tensor) -> Tensor:
    """(B · C, 1, h, w) at half resolution: 0 where the image is flat, and 1 where it has noise or detail."""
    half = to_half_resolution(image) / sigma.expand(*image.shape[:2], 1, 1).flatten(0, 1)[:, None]
    power = F.avg_pool2d((half - half.roll(1, 2)).square() + (half - half.roll(1, 3)).square(), 2)
    for dim, window in ((2, (2 * _REACH + 1, 1)), (3, (1, 2 * _REACH + 1))):
        power = F.avg_pool2d(wrap(power, dim, _REACH, _REACH), window, 1)
    activity = 1 - _FLAT_POWER / (power + _FLAT_POWER)
    return activity[..., None, :, None].expand(-1, -1, -1, 2, -1, 2).reshape(half.shape)

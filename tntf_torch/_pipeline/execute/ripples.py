"""Takes out the ripples that a slightly wrong kernel leaves beside strong edges.

They lie at the frequencies that the kernel removes. So blurring the result again wipes them out, where it would leave a
fair share of most real detail. Thin lines and stripes across a straight blur are the exception, and may go too.
Beside a lamp the ripples dip below black, which no scene does.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._estimation.pixels.scale import Scale
from ..._physics.models import ForwardModel
from ..._physics.smoothing import gaussian_smooth, max_filter

# Detail stays if this much of the usual share of its power survives the blur, and goes below half of that.
_SURVIVING = 0.5
# The widths of the local means: of the power, as a share of the kernel's side and at least, and of the blend.
_WIDTH_OF_SIDE, _LEAST_WIDTH, _BLEND_WIDTH = 0.2, 2.0, 1.5
_PADDING = 8
# A dip below black is a ripple from this share of the picture's range on, and surely one at twice that.
_DIP = 0.05


def _detail(x: Tensor) -> Tensor:
    """(B, 1, H, W): the power of the steps, without the finest."""
    grey = gaussian_smooth(x.mean(1, keepdim=True), 1.0)
    return F.pad(grey.diff(dim=2).square(), (0, 0, 0, 1)) + F.pad(grey.diff(dim=3).square(), (0, 1))


def _usual_share(kernel: Tensor) -> Tensor:
    """What the kernel leaves of a point's detail."""
    point = F.pad(kernel.new_ones(1, 1, 1, 1), [_PADDING] * 4)
    return _detail(F.pad(kernel, [_PADDING] * 4)).sum((2, 3), keepdim=True) / _detail(point).sum()


def _near_dips(u: Tensor, black: Tensor | float, reach: int) -> Tensor:
    """(B, 1, H, W), from 0 to 1."""
    dips = (gaussian_smooth((black - u).clamp_min(-1), 1.0).amax(1, keepdim=True) / _DIP - 1).clamp(0, 1)
    return gaussian_smooth(max_filter(dips, reach), reach / 3)


def suppress_ripples(u: Tensor, model: ForwardModel, black: Tensor | float = -math.inf) -> Tensor:
    """For (B, C, H, W) results. Where there are ripples, the result is blurred again."""
    blurred, side = model.forward(u), max(model.kernels.shape[3:])
    left, whole = (gaussian_smooth(_detail(x), max(_WIDTH_OF_SIDE * side, _LEAST_WIDTH)) + 1e-9 for x in (blurred, u))
    kept = (2 * left / (whole * _SURVIVING * torch.stack([*map(_usual_share, model.kernels)]).mean(0)) - 1).clamp(0, 1)
    return torch.lerp(blurred, u, gaussian_smooth(kept, _BLEND_WIDTH) * (1 - _near_dips(u, black, max(side // 2, 2))))


def black_level(scale: Scale) -> float:
    """Where no light is on the working scale. Values that go well below zero are not light, and have no black."""
    return scale.zero if scale.zero < _DIP else -math.inf

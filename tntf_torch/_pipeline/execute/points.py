"""Finishes a deblurred field of stars or beads as points of light on a smooth background.

The solver leaves blocks in the background, at frequencies that the kernel removes, and rings around bright points,
whose blurred light hides the background. Neither is in the data, so both are smoothed away. The total light is kept.
"""

import torch
from torch import Tensor

from ..._physics.models import ForwardModel
from ..._physics.smoothing import gaussian_smooth, max_filter, min_filter, weighted_local_mean

# A point rises this many deviations of the noise above the background, plus this share of the background itself.
_NOISE_FACTOR, _BACKGROUND_SHARE = 10, 0.5
# In pixels: the smoothing of the background, the radius of the widest point, and the reach of its rings.
_SMOOTHING, _POINT_RADIUS, _RING_WIDTH = 0.8, 3, 4.0


def smooth_background(u: Tensor, residual: Tensor, model: ForwardModel, sigma: Tensor) -> Tensor:
    """For (B, C, H, W) results whose sky is near 0. `sigma` is the noise at each pixel."""
    smooth = gaussian_smooth(u, _SMOOTHING)
    background = max_filter(min_filter(smooth, _POINT_RADIUS), _POINT_RADIUS)
    least_height = _NOISE_FACTOR * sigma + _BACKGROUND_SHARE * background.relu()
    halos = model.forward((smooth - background - least_height).relu().nan_to_num(0, 0))
    visible = 1 / (1 + (2 * halos / least_height).square().square())
    background = torch.lerp(weighted_local_mean(smooth, visible, _RING_WIDTH), background, visible)

    points = (u - background).relu() * (2 * (smooth - background - halos) / least_height - 1).clamp(0, 1)
    rings = (u - points - background) * (1 - visible)
    # The light of the rings, and any that the data hold beyond the result, goes to the points that they surround.
    owed = rings + residual * (1 - visible)
    share = gaussian_smooth(owed / (gaussian_smooth(points, _RING_WIDTH) + 1e-3 * sigma), _RING_WIDTH)
    return gaussian_smooth(u - points - rings, _SMOOTHING) + points * (1 + share.clamp(-1, 1))

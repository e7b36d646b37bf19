"""Lights that are brighter than white, whose streaks would ring across the picture if they were deblurred with it.

They are solved first, by Richardson–Lucy. The rest of the picture is then solved without them.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._physics.grid import Grid
from ..._physics.models.convolutional import ConvolutionModel
from ..._physics.smoothing import gaussian_smooth, max_filter
from ..._solver.richardson_lucy import PEDESTAL, run_richardson_lucy
from ..._tensors.host import to_per_picture_tensor
from .pieces import PieceBatch

_STEPS = 25
# As a share of white.
_SATURATED = 0.97
# A light exceeds white by this many times the picture's mean.
_OVER_SCENE = 2
# No kernel is exact, so the data are left out where the lights add more than this many deviations of the noise.
_MOST_STRAY_LIGHT = 4


class Lights(NamedTuple):
    rest: PieceBatch
    brightness: Tensor
    """On the working scale where there is a light, and −∞ elsewhere."""


def separate_lights(batch: PieceBatch, boundary: str) -> Lights:
    z, model = batch.z, batch.model
    assert isinstance(model, ConvolutionModel) and model.kernel is not None
    # An offset far below the picture's own range is the camera's, and no light.
    black = to_per_picture_tensor([min(max(job.scale.zero, -1), 0) for job in batch.jobs], z)
    white = (to_per_picture_tensor([job.white for job in batch.jobs], z) - black).clamp_min(PEDESTAL)
    grid, valid = Grid.around(z.shape[2:], model.kernel, boundary), batch.valid
    convolution, light = model.convolve_on(grid, z, reflect=False), ((z - black) / white).relu()
    valid = torch.ones_like(z[:, :1]) if valid is None else valid
    is_saturated = light > _SATURATED
    scene = run_richardson_lucy(light, valid, convolution, _STEPS, is_saturated)

    # Paper and bright daylight stay among the data, since only what dwarfs the scene would ring.
    reach = max(model.kernel.shape[2:]) // 2
    least = 1 + _OVER_SCENE * light.mean((1, 2, 3), keepdim=True)
    is_lit = max_filter((gaussian_smooth(scene.amax(1, keepdim=True), 1.0) > least).to(z), reach)
    stray = white * convolution.forward((scene - 1).relu() * is_lit)
    is_lit = grid.crop(is_lit) > 0
    sigma = batch.noise.variance((z - stray).mean(1, keepdim=True)).mean(1, keepdim=True).sqrt()
    is_clear = gaussian_smooth(stray.amax(1, keepdim=True), 1.0) < _MOST_STRAY_LIGHT * sigma
    valid = valid * is_clear * ~(is_saturated.any(1, keepdim=True) & is_lit)
    # The share of each pixel's light that fell on saturated pixels.
    within_frame = convolution.adjoint(torch.ones_like(valid)).clamp_min(0.01)
    lost = grid.crop(convolution.adjoint(is_saturated.to(z)) / within_frame)

    scene = grid.crop(scene)
    brightness = black + white * torch.where((scene > 1) & is_lit, scene, torch.where(lost > _SATURATED, 1, -torch.inf))
    return Lights(batch._replace(z=(z - stray) * valid, valid=valid), brightness)

"""Fits the network that finds where a given kernel has done harm."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..._networks.estimation.deblurring_check import CELL, DeblurringCheckNetwork, measure_contrast
from ..._networks.shipped import GIVEN_KERNEL_CHECK_WEIGHTS
from ..simulate.examples.given_kernel import simulate_given_kernel
from ..simulate.scenes import Scenes
from .deblurring_check import CheckVariant

# Errors below this share of the squared contrast hardly count.
_NEGLIGIBLE = 0.001


def _simulate(scenes: Scenes, stream: int, seed: int) -> list[Tensor]:
    return [simulate_given_kernel(np.random.default_rng([stream, seed]), scenes)]


def _measure_loss(model: DeblurringCheckNetwork, examples: Tensor) -> Tensor:
    z, u, reblurred, scene = examples.float().split(1, 1)
    blend = torch.lerp(z, u, F.interpolate(model(z, u, reblurred).share, z.shape[2:], mode="bilinear"))
    errors = F.avg_pool2d((blend - scene).square(), CELL) + _NEGLIGIBLE * measure_contrast(z) ** 2
    return errors.mean((1, 2, 3)).log().mean() + errors.log().mean()


GIVEN = CheckVariant(GIVEN_KERNEL_CHECK_WEIGHTS, _simulate, _measure_loss, batch=12, is_given=True)

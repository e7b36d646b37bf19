"""Features of one alternation, for the error predictor. They do not depend on the size of the picture or the kernel."""

import torch
import torch.nn.functional as F
from torch import Tensor

# The centres of some bands of frequencies, as logarithms of radians a pixel.
_BANDS, _BAND_WIDTH = (-2.3, -1.5, -0.8, -0.1, 0.6), 0.4


def summarise_spectra(powers: Tensor, gradient_power: Tensor) -> Tensor:
    """For (B, n, h, w) powers: the level of each in each band, and how uneven it is there."""
    centres = gradient_power.new_tensor(_BANDS)
    bands = (-((((gradient_power.flatten()[:, None] + 1e-9).log() / 2 - centres) / _BAND_WIDTH) ** 2) / 2).exp()
    bands, powers = bands / bands.sum(0), powers.flatten(2) + 1e-6
    level = (powers @ bands).log()
    return torch.cat([level, level - powers.log() @ bands], 1).flatten(1)


def summarise_features(features: Tensor, weight: Tensor) -> Tensor:
    """The mean and the spread of each of (B, P, C, h, w) features, by a (B or 1, P, H, W) weight."""
    weight = F.adaptive_avg_pool2d(weight, (features.shape[3], features.shape[4]))[:, :, None] + 1e-9
    weight = weight / weight.sum((1, 3, 4), keepdim=True)
    mean = (features * weight).sum((1, 3, 4), keepdim=True)
    variance = ((features - mean).square() * weight).sum((1, 3, 4))
    return torch.cat([mean.flatten(1).asinh(), (variance + 1e-4).log()], 1)


def summarise_kernels(before: Tensor, fit: Tensor, after: Tensor) -> Tensor:
    """For (B, 1, n, n) kernels: how far the step moved them, how far the network changed the fit, and their spread."""
    maps = torch.cat([after - before, fit - before, after - fit, fit, torch.special.entr(after)], 1)
    return (maps.abs().sum((2, 3)) + 1e-3).log()

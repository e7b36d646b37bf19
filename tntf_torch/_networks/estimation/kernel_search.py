"""The learned parts of the kernel search. `_training/recipes/kernel_search.py` fits them on simulated blur."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..blocks import Residual

_PLANNER_FEATURES, _SCENES, _HINTS = 4, 3, 6
_EDGE_WIDTH, _COARSE_WIDTH, _TAP_WIDTH = 24, 40, 16
# A step of this squared size, in units of the picture's contrast, starts out with half its weight.
_USUAL_STEP = 0.3
_FAINT_TAP, _TAP_SHARPNESS = 0.1, 30


class Penalties(NamedTuple):
    """Each is (B, 1, 1, 1). Those of a pair multiply the noise's variance and the kernel's energy."""

    cautious_noise: Tensor
    cautious_energy: Tensor
    guided_noise: Tensor
    guided_energy: Tensor
    residual_noise: Tensor
    residual_energy: Tensor
    damping: Tensor


_USUAL_PENALTIES = (12, 0.5, 4, 0.12, 5, 5, 0.2)


class SearchPlan(NamedTuple):
    penalties: Penalties
    edge_code: Tensor
    tap_code: Tensor


class SearchPlanner(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.sizes = [len(_USUAL_PENALTIES), _EDGE_WIDTH, _TAP_WIDTH]
        self.body, self.head = (
            nn.Sequential(nn.Linear(_PLANNER_FEATURES, 32), nn.SiLU()),
            nn.Linear(32, sum(self.sizes)),
        )
        with torch.no_grad():
            self.head.weight *= 0.1

    def forward(self, features: Tensor) -> SearchPlan:
        logarithms, edge_code, tap_code = self.head(self.body(features))[..., None, None].split(self.sizes, 1)
        factors = (4 * torch.tanh(logarithms / 4)).exp().split(1, 1)
        penalties = (usual * factor for usual, factor in zip(_USUAL_PENALTIES, factors, strict=True))
        return SearchPlan(Penalties(*penalties), edge_code, tap_code)


class EdgeNetwork(nn.Module):
    """Guesses the sharp scene's gradient, and the part of it that a kernel can safely be fitted to."""

    def __init__(self) -> None:
        super().__init__()
        self.stem = nn.Conv2d(_SCENES, _EDGE_WIDTH, 4, stride=2, padding=1, padding_mode="circular", bias=False)
        self.before, self.coarse, self.after = Residual(_EDGE_WIDTH), Residual(_COARSE_WIDTH), Residual(_EDGE_WIDTH)
        self.down = nn.Conv2d(_EDGE_WIDTH, _COARSE_WIDTH, 2, stride=2)
        self.up = nn.ConvTranspose2d(_COARSE_WIDTH, _EDGE_WIDTH, 2, stride=2)
        self.head = nn.Conv2d(_EDGE_WIDTH, 6 * 4, 1)
        with torch.no_grad():
            self.stem.weight *= 3
            for parameter in self.head.parameters():
                parameter.mul_(0.1)

    def forward(self, scenes: Tensor, steps: Tensor, code: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`scenes` is (N, 3, H, W). `steps`, a first guess, and both guesses are (N, 2, H, W). Also gives features."""
        # Filters of zero mean do not see the brightness.
        weight = self.stem.weight - self.stem.weight.mean((2, 3), keepdim=True)
        padded = F.pad(scenes, (1, 1, 1, 1), "circular").contiguous(memory_format=torch.channels_last)
        x = self.before(F.conv2d(padded, weight, stride=2) + code)
        x = self.after(x + self.up(self.coarse(self.down(x))))
        kept, added, probed, probe_added = F.pixel_shuffle(self.head(x).contiguous(), 2).split([1, 2, 1, 2], 1)
        size = (steps.square().sum(1, keepdim=True) / _USUAL_STEP + 0.01).log()
        edges = torch.addcmul(added, steps, 1.5 * torch.sigmoid(kept + size))
        return edges, torch.addcmul(probe_added, edges, torch.sigmoid(probed)), x


class TapNetwork(nn.Module):
    """Weighs several suggestions for the next kernel, knowing what kernels look like."""

    def __init__(self) -> None:
        super().__init__()
        self.stem, self.head = nn.Conv2d(_HINTS, _TAP_WIDTH, 3, padding=1), nn.Conv2d(_TAP_WIDTH, 1, 1)
        self.before, self.coarse, self.after = (Residual(_TAP_WIDTH) for _ in range(3))
        with torch.no_grad():
            for parameter in self.head.parameters():
                parameter.mul_(0.1)

    def forward(self, fit: Tensor, hints: Tensor, code: Tensor) -> tuple[Tensor, Tensor]:
        """`fit` is (B, 1, n, n) and `hints` has the other channels, in units of a typical tap. Also gives features."""
        x = torch.cat([fit, hints], 1).asinh().contiguous(memory_format=torch.channels_last)
        x = self.before(self.stem(x) + code)
        wider = self.coarse(F.avg_pool2d(x, 3, stride=2, padding=1))
        x = self.after(x + F.interpolate(wider, x.shape[2:], mode="bilinear", align_corners=True))
        return F.softplus(fit + self.head(x) - _FAINT_TAP, _TAP_SHARPNESS), x


class SearchNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.planner, self.edges, self.taps = SearchPlanner(), EdgeNetwork(), TapNetwork()

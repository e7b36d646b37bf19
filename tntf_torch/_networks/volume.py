"""The networks that choose the steps and the thresholds for a volume."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._filters.groups import VOLUME_BANK
from .blocks import MOST_LOG_THRESHOLD, UNIT_THRESHOLD, compress
from .joint import FEATURE_LIMIT

STEPS, STEPS_PER_STAGE = 20, 2
SUMMARY_FEATURES, CONTEXT_MAPS = 14, 2
_WIDTH, _HIDDEN, _SUBVOXELS = 16, 32, 8
# For an output of 1: the correction in units of the noise, and as a share of the volume itself.
_ADDED_GAIN, _SCALED_GAIN = 0.5, 0.05


class VolumePlan(NamedTuple):
    """Changes to rules of thumb, which are 0 before training."""

    steps: Tensor
    """(B, STEPS + 1, 3): for γ, δ and the size of the noise."""
    whole: Tensor
    """(B, 3): for the data's weight, its relaxation and the floor."""
    codes: Tensor
    """(B, stages, width)"""


class VolumePlanner(nn.Module):
    """The steps' sizes are smooth in the step's number, and each also has a part of its own."""

    def __init__(self) -> None:
        super().__init__()
        self.body = nn.Sequential(nn.Linear(SUMMARY_FEATURES, _HIDDEN), nn.SiLU())
        self.head = nn.Linear(_HIDDEN + SUMMARY_FEATURES, 3 + 3 * (3 + _WIDTH))
        self.by_step = nn.Parameter(torch.zeros(STEPS + 1, 3 + _WIDTH))
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, summary: Tensor) -> VolumePlan:
        planned = self.head(torch.cat([self.body(summary), summary], 1))
        progress = torch.linspace(-1, 1, STEPS + 1, device=summary.device)
        powers = torch.stack([torch.ones_like(progress), progress, progress**2 - 1 / 3], 1)
        rows = powers @ planned[:, 3:].unflatten(1, (3, -1)) + 4 * self.by_step
        return VolumePlan(rows[..., :3], planned[:, :3], rows[:, :-1:STEPS_PER_STAGE, 3:])


def _unshuffle(x: Tensor) -> Tensor:
    """(B, 1, D, H, W) as (B, 8, d, h, w), with the channels last in memory."""
    count, _, depth, height, width = x.shape
    cells = x.reshape(count, depth // 2, 2, height // 2, 2, width // 2, 2).permute(0, 1, 3, 5, 2, 4, 6)
    return cells.flatten(4).movedim(4, 1)


def _shuffle(x: Tensor) -> Tensor:
    """The inverse of `_unshuffle`."""
    count, _, depth, height, width = x.shape
    cells = x.movedim(1, 4).unflatten(4, (2, 2, 2)).permute(0, 1, 4, 2, 5, 3, 6)
    return cells.reshape(count, 1, 2 * depth, 2 * height, 2 * width)


class CubeConvolution(nn.Conv2d):
    """3×3×3, as a 2-D convolution of each plane with its two neighbours. On a CPU, `conv3d` is several times slower."""

    def __init__(self, width: int) -> None:
        super().__init__(3 * width, width, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        padded = F.pad(x.movedim(1, 4), (0, 0, 0, 0, 0, 0, 1, 1))
        planes = torch.cat([padded[:, :-2], padded[:, 1:-1], padded[:, 2:]], 4).flatten(0, 1).movedim(3, 1)
        return super().forward(planes).unflatten(0, (len(x), -1)).movedim(2, 1)


class VolumeStage(nn.Module):
    """One small U-Net, at a half and a quarter of the resolution, which serves every stage and keeps a memory."""

    def __init__(self) -> None:
        super().__init__()
        self.stem = nn.Linear(2 * _SUBVOXELS + 2, _WIDTH, bias=False)
        self.context = nn.Linear(CONTEXT_MAPS, _WIDTH, bias=False)
        self.retention = nn.Parameter(torch.full((_WIDTH,), 0.5))
        self.before, self.mix = CubeConvolution(_WIDTH), nn.Linear(_WIDTH, _WIDTH)
        self.down, self.up = nn.Linear(_WIDTH, _HIDDEN), nn.Linear(_HIDDEN, _WIDTH)
        self.coarse = CubeConvolution(_HIDDEN)
        self.after = CubeConvolution(_WIDTH)
        self.head = nn.Linear(2 * _WIDTH, len(VOLUME_BANK.taps) + 2 * _SUBVOXELS)
        with torch.no_grad():
            self.stem.weight *= 2
            self.head.weight *= 0.1
            self.head.bias.zero_()

    def forward(
        self, u: Tensor, v: Tensor, noise: Tensor, code: Tensor, context: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Gives the thresholds, the correction and the memory.

        u and v are (B, 1, D, H, W) after and before the data step, with the darkest level at 0. `noise` is its size at
        half resolution, where `context` has `CONTEXT_MAPS` channels. The sides are multiples of 4.
        """
        cells = _unshuffle(u)
        mean = cells.mean(1, keepdim=True)
        level = mean / noise
        views = torch.cat([(cells - mean) / noise, (cells - _unshuffle(v)) / noise, level / 8, level.asinh()], 1)
        x = compress(_apply_linear(self.stem, views), code[..., None, None, None], None, FEATURE_LIMIT)
        x = x + _apply_linear(self.context, context)
        x = x if memory is None else torch.addcmul(x, memory, self.retention[:, None, None, None])
        x = x + _apply_linear(self.mix, F.relu(self.before(x)))
        coarse = _apply_linear(self.up, F.relu(self.coarse(_apply_linear(self.down, F.avg_pool3d(x, 2)))))
        x = x + _double_resolution(coarse)
        output = _apply_linear(self.head, torch.cat([x, F.relu(self.after(x))], 1))
        logarithms, added, scaled = output.split([len(VOLUME_BANK.taps), _SUBVOXELS, _SUBVOXELS], 1)
        thresholds = (logarithms.clamp_max(MOST_LOG_THRESHOLD).exp() * (UNIT_THRESHOLD * noise)).contiguous()
        return thresholds, _shuffle(_ADDED_GAIN * noise * added + _SCALED_GAIN * cells * scaled.tanh()), x


def _apply_linear(linear: nn.Linear, x: Tensor) -> Tensor:
    return linear(x.movedim(1, -1)).movedim(-1, 1)


def _double_resolution(x: Tensor) -> Tensor:
    """With the channels last in memory."""
    count, channels, depth, height, width = x.shape
    cells = x.movedim(1, 4)[:, :, None, :, None, :, None].expand(-1, -1, 2, -1, 2, -1, 2, -1)
    return cells.reshape(count, 2 * depth, 2 * height, 2 * width, channels).movedim(4, 1)


class VolumeNetworks(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.planner, self.stage = VolumePlanner(), VolumeStage()

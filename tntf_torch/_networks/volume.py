"""The networks that choose the steps and the thresholds for a volume."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._filters.groups import VOLUME_BANK
from .._tensors.modes import needs_grad
from .blocks import MOST_LOG_THRESHOLD, UNIT_THRESHOLD, add_into, compress, may_overwrite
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


def _list_subvoxels(x: Tensor) -> list[Tensor]:
    """(B, 1, D, H, W) as eight (B, 1, d, h, w) views."""
    return [x[:, :, z::2, row::2, column::2] for z, row, column in product(range(2), repeat=3)]


def _shuffle(x: Tensor) -> Tensor:
    """(B, 8, d, h, w) subvoxels as (B, 1, D, H, W). On a CPU, a stack is several times as fast as a permutation."""
    count, _, depth, height, width = x.shape
    rows = torch.stack(x.unflatten(1, (2, 2, 2)).permute(0, 4, 1, 5, 2, 6, 3).unbind(6), 6)
    return rows.view(count, 1, 2 * depth, 2 * height, 2 * width)


def _apply_heads(heads: Sequence[nn.Linear], first: Tensor, second: Tensor) -> Sequence[Tensor]:
    """Each reads both (B, d, h, w, C) features, and gives (B, outputs, d, h, w). The products do the transposing."""
    weights = torch.cat([head.weight for head in heads]).expand(len(first), -1, -1).chunk(2, 2)
    outputs = torch.cat([head.bias for head in heads])[:, None].baddbmm(weights[0], first.flatten(1, 3).mT)
    outputs = outputs.baddbmm_(weights[1], second.flatten(1, 3).mT).unflatten(2, first.shape[1:4])
    return outputs.split([head.out_features for head in heads], 1)


def _split_blocks(x: Tensor) -> Tensor:
    """(B, D, H, W, C) as (B, d, 2, h, 2, w, 2, C)."""
    return x.unflatten(3, (-1, 2)).unflatten(2, (-1, 2)).unflatten(1, (-1, 2))


class CubeConvolution(nn.Conv3d):
    """3×3×3, on (B, D, H, W, C). For one small volume on a CPU, `conv3d` chooses code that is ten times slower."""

    def __init__(self, width: int) -> None:
        super().__init__(width, width, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        has_fast_code = x.is_cpu and x.dtype == torch.float32 and torch.backends.mkldnn.is_available()
        if has_fast_code and not needs_grad(x, self.weight):
            ones = [1, 1, 1]
            return torch.mkldnn_convolution(x.movedim(4, 1), self.weight, self.bias, ones, ones, ones, 1).movedim(1, 4)
        # A 2-D convolution of each plane with its two neighbours has a fast backward pass too.
        padded = F.pad(x, (0, 0, 0, 0, 0, 0, 1, 1))
        planes = torch.cat([padded[:, :-2], padded[:, 1:-1], padded[:, 2:]], 4).flatten(0, 1).movedim(3, 1)
        filtered = F.conv2d(planes, self.weight.transpose(1, 2).flatten(1, 2), self.bias, padding=1)
        return filtered.movedim(1, 3).unflatten(0, (len(x), -1))


class VolumeStage(nn.Module):
    """One small U-Net, at a half and a quarter of the resolution, which serves every stage and keeps a memory.

    Its features have their channels last, which is the faster layout.
    """

    def __init__(self) -> None:
        super().__init__()
        self.stem = nn.Linear(2 * _SUBVOXELS + 2, _WIDTH, bias=False)
        self.context = nn.Linear(CONTEXT_MAPS, _WIDTH, bias=False)
        self.retention = nn.Parameter(torch.full((_WIDTH,), 0.5))
        self.before, self.mix = CubeConvolution(_WIDTH), nn.Linear(_WIDTH, _WIDTH)
        self.down, self.up = nn.Linear(_WIDTH, _HIDDEN), nn.Linear(_HIDDEN, _WIDTH)
        self.coarse = CubeConvolution(_HIDDEN)
        self.after = CubeConvolution(_WIDTH)
        self.thresholds = nn.Linear(2 * _WIDTH, len(VOLUME_BANK.taps))
        self.added, self.scaled = nn.Linear(2 * _WIDTH, _SUBVOXELS), nn.Linear(2 * _WIDTH, _SUBVOXELS)
        with torch.no_grad():
            self.stem.weight *= 2
            for head in (self.thresholds, self.added, self.scaled):
                head.weight *= 0.1
                head.bias.zero_()

    def _read(self, cells: Tensor, moved: Tensor, noise: Tensor) -> Tensor:
        mean = cells.mean(1, keepdim=True)
        views = torch.cat([cells - mean, *_list_subvoxels(moved), mean / 8, noise * (mean / noise).asinh()], 1)
        return self.stem((views.div_(noise) if may_overwrite(views, noise) else views / noise).flatten(2).mT)

    def _add_coarse_features(self, x: Tensor) -> Tensor:
        blocks = _split_blocks(x)
        means = blocks.sum(2).sum(3).sum(4) / _SUBVOXELS  # One axis at a time is twice as fast.
        coarse = self.up(self.coarse(self.down(means)).relu_())
        return add_into(blocks, coarse[:, :, None, :, None, :, None]).view_as(x)

    def forward(
        self, u: Tensor, v: Tensor, noise: Tensor, code: Tensor, context: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Gives the thresholds, the correction and the memory.

        u and v are (B, 1, D, H, W) after and before the data step, with the darkest level at 0. `noise` is its size at
        half resolution, where `context` has `CONTEXT_MAPS` channels. The sides are multiples of 4.
        """
        # Few temporaries are alive at once, or the heap would grow and shrink in each stage, and page faults are slow.
        cells = torch.cat(_list_subvoxels(u), 1)
        x = compress(self._read(cells, u - v, noise), code[:, None], None, FEATURE_LIMIT)
        x = add_into(x, self.context(context.flatten(2).mT)).unflatten(1, cells.shape[2:])
        x = x if memory is None else add_into(x, memory, self.retention)
        x = self._add_coarse_features(add_into(self.mix(self.before(x).relu_()), x))
        logarithms, added, scaled = _apply_heads((self.thresholds, self.added, self.scaled), x, self.after(x).relu_())
        thresholds = add_into(logarithms.clamp_max(MOST_LOG_THRESHOLD), (UNIT_THRESHOLD * noise).log()).exp_()
        correction = (added * (_ADDED_GAIN * noise)).addcmul_(cells, scaled.tanh(), value=_SCALED_GAIN)
        return thresholds, _shuffle(correction), x


class VolumeNetworks(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.planner, self.stage = VolumePlanner(), VolumeStage()

"""The shipped design: each stage has its own weights, and reads luma and chroma in one pass."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from itertools import pairwise
from typing import cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._physics.grid import STRIDE
from .._tensors.padding import wrap
from .blocks import GROUPS, Residual
from .operations import SUBPIXELS, VIEWS, Operations, Prediction, Reading, StageContext, Stem, Writing

# The levels of the U-Net, by their resolution.
HALF, QUARTER, EIGHTH = range(3)
JOINT_DESIGNS = ("joint", "equivariant")
# The level of each residual block, for successive stages.
BLOCK_LEVELS: tuple[tuple[int, ...], ...] = (
    (QUARTER, HALF),
    (QUARTER, EIGHTH, HALF),
    (HALF,),
    (QUARTER, EIGHTH, HALF),
    (HALF,),
    (QUARTER, EIGHTH, QUARTER, HALF),
)
# In the equivariant design no feature exceeds this, so a very bright point cannot swamp its surroundings.
FEATURE_LIMIT = 32.0
# Super-resolution is mostly a matter of fine detail, so its stage goes on at half resolution.
_SUPER_RESOLUTION_LEVELS = (HALF,) * 4
# What the planner reads of each plane: its colour, noise level, spectrum and missing share.
PLANE_FEATURES = 12
_PLANES = 3
_OUTPUTS = 2 * GROUPS + _PLANES * SUBPIXELS


class ContextEncoder(nn.Module):
    """The first stage's memory: where the noise is stronger, and where the data has gaps."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.gaps, self.noise = nn.Conv2d(1, width, 2, stride=2, bias=False), nn.Conv2d(_PLANES, width, 1, bias=False)

    def forward(self, gaps: Tensor | None, relative_sigma: Tensor | None) -> Tensor | None:
        """`gaps` is (groups, 1, H, W), and `relative_sigma` is as in `StageContext`."""
        maps, weights = [], []
        if gaps is not None:
            for dim in (-2, -1):
                gaps = wrap(gaps, dim, 0, -gaps.shape[dim] % STRIDE)
            maps.append(F.pixel_unshuffle(gaps, 2))
            weights.append(self.gaps.weight.flatten(1))
        if relative_sigma is not None:
            maps.append(relative_sigma.log())
            weights.append(self.noise.weight.flatten(1)[:, : relative_sigma.shape[1]])
        return F.linear(torch.cat(maps, 1).movedim(1, -1), torch.cat(weights, 1)).movedim(-1, 1) if maps else None


class JointStage(nn.Module):
    """Reads the image into the memory, refines that in a small U-Net, and proposes thresholds and a correction.

    A lone plane uses the weights of the luma. As in `CompactStage`, the brightness does not matter.
    """

    inner_dtype: torch.dtype | None = None
    """What the U-Net computes in. None is the dtype of the image."""
    feature_limit = math.inf

    def __init__(self, width: int, levels: Sequence[int], feature_limit: float = math.inf) -> None:
        super().__init__()
        self.feature_limit = feature_limit
        self.levels, widths = list(levels), (width, 4 * width // 3, 2 * width)
        steps = list(pairwise(widths[: max(self.levels) + 1]))
        self.stem = nn.Conv2d(_PLANES * VIEWS, width, 4, stride=2, bias=False)
        self.retention = nn.Parameter(torch.full((width,), 0.7))
        # Blocks at half resolution are the dearest, so they narrow in the middle.
        inner = (2 * width // 3, *widths[1:])
        self.blocks = nn.ModuleList(Residual(widths[level], inner[level]) for level in self.levels)
        self.downs = nn.ModuleList(nn.Conv2d(fine, coarse, 2, stride=2) for fine, coarse in steps)
        self.ups = nn.ModuleList(nn.ConvTranspose2d(coarse, fine, 2, stride=2) for fine, coarse in steps)
        self.head = nn.Linear(width, _OUTPUTS)
        with torch.no_grad():
            self.stem.weight *= 2
            self.head.weight *= 0.1
            for parameter in self.ups.parameters():
                parameter.mul_(0.5)

    def forward(
        self,
        reading: Reading | None,
        memory: Tensor | None,
        writing: Writing | None,
        context: StageContext,
        operations: Operations,
    ) -> tuple[Tensor, Prediction | None]:
        """The new memory, and what the stage proposes. Of two stages in a row, only one reads and the other writes."""
        if reading is not None:
            stem = Stem(self.stem.weight, self.retention, self.feature_limit, self.inner_dtype or reading.u.dtype)
            memory = operations.read(stem, reading, memory, context)
        assert memory is not None
        with nullcontext() if self.inner_dtype is None else torch.autocast(memory.device.type, self.inner_dtype):
            memory = self._refine(memory, context, operations)
        if writing is None:
            return memory, None
        weight, bias = (_for_planes(rows, context.planes) for rows in (self.head.weight, self.head.bias))
        return memory, operations.predict(weight, bias, memory, writing, context)

    def _refine(self, x: Tensor, context: StageContext, operations: Operations) -> Tensor:
        finer: list[Tensor] = []
        top, left = context.offset
        height, width = (size // 2 for size in x.shape[2:])
        for level, block in zip([*self.levels, HALF], [*self.blocks, None], strict=True):
            while len(finer) < level:
                finer.append(_to_even(x, context.offset) if len(finer) == QUARTER else x)
                x = operations.go_down(cast(nn.Conv2d, self.downs[len(finer) - 1]), finer[-1])
            while len(finer) > level:
                x = operations.go_up(cast(nn.ConvTranspose2d, self.ups[len(finer) - 1]), x, finer.pop())
                x = x[..., top : top + height, left : left + width] if finer else x
            x = x if block is None else operations.apply_block(block, x)
        return x


def _for_planes(rows: Tensor, planes: int) -> Tensor:
    """The head's rows for each plane: its thresholds, which the two chromas share, and then its correction."""
    luma = GROUPS + SUBPIXELS
    return rows[:luma] if planes == 1 else torch.cat([rows[:-SUBPIXELS], rows[luma : luma + GROUPS], rows[-SUBPIXELS:]])


def _to_even(x: Tensor, offset: tuple[int, int]) -> Tensor:
    (top, left), (height, width) = offset, x.shape[2:]
    margins = (left, (left + width) % 2, top, (top + height) % 2)
    return F.pad(x, margins) if any(margins) else x


def make_joint_stages(design: str, stages: int, width: int, depth: int) -> list[JointStage]:
    """Fewer stages than `BLOCK_LEVELS` take its last ones, and `depth` repeats each stage's coarsest block."""
    made = []
    for index in range(stages):
        levels = BLOCK_LEVELS[(index - stages) % len(BLOCK_LEVELS)]
        coarsest = levels.index(max(levels))
        levels = *levels[:coarsest], *[max(levels)] * depth, *levels[coarsest + 1 :]
        made.append(JointStage(width, levels, FEATURE_LIMIT if design == "equivariant" else math.inf))
    return made


def make_super_resolution_stage(last: JointStage) -> JointStage:
    """A copy of the last stage with more blocks, which add nothing until they are trained."""
    like = last.retention
    with torch.random.fork_rng(devices=[]):
        stage = JointStage(len(like), [*last.levels, *_SUPER_RESOLUTION_LEVELS], last.feature_limit).to(like)
    stage.load_state_dict(last.state_dict(), strict=False)
    for block in stage.blocks[len(last.blocks) :]:
        for parameter in block.get_submodule("second").parameters():
            nn.init.zeros_(parameter)
    return stage.requires_grad_(like.requires_grad).train(last.training)

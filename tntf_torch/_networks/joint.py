"""The shipped design: each stage has its own weights, and reads luma and chroma in one pass."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._physics.grid import STRIDE
from .._tensors.constants import constant
from .._tensors.padding import wrap
from .blocks import GROUPS, Residual, StageOutput, add_into, compress, first_convolution

# The levels of the U-Net, by their resolution.
HALF, QUARTER, EIGHTH = range(3)
# The level of each residual block, for successive stages.
BLOCK_LEVELS = (
    (QUARTER, HALF),
    (QUARTER, EIGHTH, HALF),
    (HALF,),
    (QUARTER, EIGHTH, HALF),
    (HALF,),
    (QUARTER, EIGHTH, QUARTER, HALF),
)
# Super-resolution is mostly a matter of fine detail, so its stage goes on at half resolution.
_SUPER_RESOLUTION_LEVELS = (HALF,) * 4
# What the planner reads of each plane: its colour, noise level, spectrum and missing share.
PLANE_FEATURES = 12
_PLANES, _VIEWS, _SUBPIXELS = 3, 2, 4
_OUTPUTS = 2 * GROUPS + _PLANES * _SUBPIXELS


class StageContext(NamedTuple):
    """What stays the same for all stages of one solve. A group is luma and chroma, or one plane by itself."""

    relative_sigma: Tensor | None
    """(groups, planes, h, w): the local noise over σ, at half resolution."""
    common_sigma: Tensor | None
    """Its geometric mean over the planes."""
    offset: tuple[int, int]
    """The quarter-resolution pixels, down and across, that align the coarsest ones with the picture's corner."""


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

    def __init__(self, width: int, levels: Sequence[int]) -> None:
        super().__init__()
        self.levels, widths = list(levels), (width, 4 * width // 3, 2 * width)
        steps = list(pairwise(widths[: max(self.levels) + 1]))
        self.stem = nn.Conv2d(_PLANES * _VIEWS, width, 4, stride=2, bias=False)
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
        views: Tensor | None,
        code: Tensor,
        memory: Tensor | None,
        context: StageContext,
        size: tuple[int, ...] | None,
    ) -> StageOutput | Tensor:
        """`views` is (groups, planes · 2, H, W): each plane, and how the data last moved it. None reads nothing new.

        Gives the output for groups of (planes, H, W) `size`, or with None only the new memory.
        """
        x = memory if views is None else self._read(views, code, memory, context)
        assert x is not None
        if self.inner_dtype is None:
            x = self._refine(x, context.offset)
        else:
            with torch.autocast(x.device.type, self.inner_dtype):
                x = self._refine(x.to(self.inner_dtype), context.offset).to(x.dtype)
        return x if size is None else self._predict(x, context.relative_sigma, size)

    def _read(self, views: Tensor, code: Tensor, memory: Tensor | None, context: StageContext) -> Tensor:
        count, height, width = views.shape[1:]
        views = wrap(wrap(views, 2, 1, 1 + -height % STRIDE), 3, 1, 1 + -width % STRIDE)
        views = views.movedim(1, -1).contiguous().movedim(-1, 1)
        weight, is_image = self.stem.weight[:, :count], constant((1, 0) * (count // _VIEWS), views)[:, None, None]
        x = first_convolution(views, weight - is_image * weight.mean((2, 3), keepdim=True))
        x = compress(x, code[..., None, None], context.common_sigma)
        return x if memory is None else add_into(x, memory, self.retention[:, None, None])

    def _refine(self, x: Tensor, offset: tuple[int, int]) -> Tensor:
        finer: list[Tensor] = []
        for level, block in zip([*self.levels, 0], [*self.blocks, None], strict=True):
            while len(finer) < level:
                finer.append(x)
                x = self.downs[len(finer) - 1](_to_even(x, offset) if len(finer) == 2 else x)
            while len(finer) > level:
                x, skipped = self.ups[len(finer) - 1](x), finer.pop()
                top, left = offset if finer else (0, 0)
                x = add_into(x[..., top : top + skipped.shape[2], left : left + skipped.shape[3]], skipped)
            x = x if block is None else block(x)
        return x

    def _predict(self, x: Tensor, relative_sigma: Tensor | None, size: tuple[int, ...]) -> StageOutput:
        planes, height, width = size
        weight, bias = _for_planes(self.head.weight, planes), _for_planes(self.head.bias, planes)[:, None]
        # A product for each row of the picture gives the thresholds in the order that the fused kernels read them.
        rows = x.permute(0, 2, 3, 1).flatten(0, 1).mT
        by_row = torch.baddbmm(bias, weight.expand(len(rows), -1, -1), rows)
        by_plane = by_row.reshape(len(x), x.shape[2], planes, -1, x.shape[3]).transpose(1, 2)
        log_thresholds, correction = by_plane[:, :, : (height + 1) // 2, :, : (width + 1) // 2].split(
            [GROUPS, _SUBPIXELS], 3
        )
        if relative_sigma is not None:
            relative_sigma = relative_sigma[:, :, : (height + 1) // 2, None, : (width + 1) // 2]
            log_thresholds, correction = log_thresholds.contiguous() + relative_sigma.log(), correction * relative_sigma
        pixels = (0.5 * correction).flatten(0, 1).unflatten(2, (2, 2)).unbind(3)
        correction = torch.stack(pixels, -1).flatten(3).flatten(1, 2)[:, :height, :width]
        return StageOutput(log_thresholds.flatten(0, 1).transpose(1, 2), correction, x)


def _for_planes(rows: Tensor, planes: int) -> Tensor:
    """The head's rows for each plane: its thresholds, which the two chromas share, and then its correction."""
    luma = GROUPS + _SUBPIXELS
    return (
        rows[:luma] if planes == 1 else torch.cat([rows[:-_SUBPIXELS], rows[luma : luma + GROUPS], rows[-_SUBPIXELS:]])
    )


def _to_even(x: Tensor, offset: tuple[int, int]) -> Tensor:
    (top, left), (height, width) = offset, x.shape[2:]
    margins = (left, (left + width) % 2, top, (top + height) % 2)
    return F.pad(x, margins) if any(margins) else x


def make_joint_stages(stages: int, width: int, depth: int) -> list[JointStage]:
    """Fewer stages than `BLOCK_LEVELS` take its last ones, and `depth` repeats each stage's coarsest block."""
    made = []
    for index in range(stages):
        levels = BLOCK_LEVELS[(index - stages) % len(BLOCK_LEVELS)]
        coarsest = levels.index(max(levels))
        made.append(JointStage(width, (*levels[:coarsest], *[max(levels)] * depth, *levels[coarsest + 1 :])))
    return made


def make_super_resolution_stage(last: JointStage) -> JointStage:
    """A copy of the last stage with more blocks, which add nothing until they are trained."""
    like = last.retention
    with torch.random.fork_rng(devices=[]):
        stage = JointStage(len(like), [*last.levels, *_SUPER_RESOLUTION_LEVELS])
    for block in stage.blocks[len(last.levels) :]:
        for parameter in block.get_submodule("second").parameters():
            nn.init.zeros_(parameter)
    stage.to(like).load_state_dict(last.state_dict(), strict=False)
    return stage.requires_grad_(like.requires_grad).train(last.training)

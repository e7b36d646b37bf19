"""Dead lines. They are rare, so a glance at a few pixels first says which pictures are worth searching."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._tensors.host import find_nonzero, median_along

# A dead line is this many times further from its neighbours than their own steps are, and this share of it is constant.
_STEP_RATIO, _CONSTANT_SHARE = 4, 0.97
# The lines beside it change at this share of their steps.
_LEAST_VARIED = 0.3
# A dead line is judged on this many of its pixels, against the lines within this distance.
_PROBES, _SHORTEST_LINE, _NEARBY = 128, 32, 3
# At a glance, this many steps are taken along each line, and this share of them must be level.
_GLANCES, _LEVEL_SHARE = 16, 0.6


def _median(x: Tensor, dim: int = -1) -> Tensor:
    return x.nanquantile(0.5, dim)


def may_have_dead_lines(values: Tensor) -> Tensor:
    """(B,)"""
    suspects = torch.zeros(len(values), dtype=torch.bool, device=values.device)
    if min(values.shape[2:]) >= _SHORTEST_LINE:
        for lines in (values, values.mT):
            glances = lines[..., :: lines.shape[3] // _GLANCES].mT.contiguous()
            level_steps = (glances[:, :, 1:] == glances[:, :, :-1]).sum(2, dtype=torch.uint8).amax((1, 2))
            suspects |= level_steps >= _LEVEL_SHARE * (glances.shape[2] - 1)
    return suspects


def _dead_rows(values: Tensor) -> Tensor | None:
    lines = values.flatten(0, 1)
    probes = lines[..., :: max(lines.shape[2] // _PROBES, 1)]
    # Another line may cross it.
    usual = median_along(probes[..., :: probes.shape[2] // 8], 2)[..., None]
    is_constant = ((probes == usual).sum(2) >= _CONSTANT_SHARE * probes.shape[2]) & usual[..., 0].isfinite()
    are_varied = F.pad(~is_constant, (_NEARBY, _NEARBY)).unfold(1, 2 * _NEARBY + 1, 1)
    # A wider band, or a line along the edge, is a frame or a part of the picture.
    plane, row = find_nonzero(is_constant & (are_varied.sum(2) >= 2 * _NEARBY - 1))
    if len(row) == 0:
        return None
    nearby = (row[:, None] + torch.arange(-_NEARBY, _NEARBY + 1, device=row.device)).clamp(0, lines.shape[1] - 1)
    others, value = probes[plane[:, None], nearby].double(), usual[plane, row]
    others = others.where(are_varied[plane, row, :, None] & others.isfinite(), math.nan)
    step, gap = _median(others.diff().abs().flatten(1)), _median((others - value[..., None]).abs().flatten(1))
    marks = torch.zeros(lines.shape, dtype=torch.bool, device=lines.device)
    marks[plane, row] = ((step > 0) & (_STEP_RATIO * step < gap))[:, None] & (lines[plane, row] == value)
    return marks.view(values.shape).any(1, keepdim=True)


def find_dead_lines(values: Tensor) -> list[Tensor]:
    """(B, 1, H, W) marks of whole rows and columns that hold one value in some channel, far from noisy neighbours."""
    rows, columns = _dead_rows(values), _dead_rows(values.mT)
    return [marks for marks in (rows, None if columns is None else columns.mT) if marks is not None]

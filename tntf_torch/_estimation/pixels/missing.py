"""Pixels that hold no measurement: dead lines, and the fill that registration leaves at the margins.

Both are rare, so a glance at a few pixels first says which pictures are worth searching. All take `comparable`
(B, C, H, W) values.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._tensors.host import find_nonzero

# A run of fill ends in a step this many times the size of the steps that follow. A blurred edge has no such step.
_STEP_RATIO = 4
_LOOK_AHEAD = 4
_LEAST_VARIED, _CONSTANT_SHARE = 0.3, 0.9
# A dead line is judged on this many of its pixels, against the lines within this distance.
_PROBES, _SHORTEST_LINE, _NEARBY = 128, 32, 3
# At a glance, this many steps are taken along each line, and this share of them must be level.
_GLANCES, _LEVEL_SHARE = 16, 0.6


class Margins(NamedTuple):
    """Both are (B, 1, H, W)."""

    fill: Tensor
    mixed: Tensor


def _median(x: Tensor, dim: int = -1) -> Tensor:
    return x.nanquantile(0.5, dim)


def corner_colours(values: Tensor) -> Tensor:
    """(B, 4, C)"""
    return (
        values[..., :: max(values.shape[2] - 1, 1), :: max(values.shape[3] - 1, 1)].expand(-1, -1, 2, 2).flatten(2).mT
    )


def may_be_fill(values: Tensor) -> Tensor:
    """(B, 4): whether each corner has a colour of its own, which runs far along the edges."""
    colours = corner_colours(values)
    edges = torch.cat([values[..., 0], values[..., -1], values[..., 0, :], values[..., -1, :]], 2)
    on_edges = (edges[:, None] == colours[..., None]).all(2).sum(2)
    is_repeated = (colours[:, None] == colours[:, :, None]).all(3).tril(-1).any(2)
    return (2 * on_edges >= min(values.shape[2:])) & colours.isfinite().all(2) & ~is_repeated


def _runs_inwards(values: Tensor, is_colour: Tensor, from_end: bool) -> tuple[Tensor, Tensor]:
    """Along the rows: (B, H, 1) places where the colour stops, and (B, H, n) means of what follows, or NaN."""
    width, differs = values.shape[3], ~is_colour
    # `max` gives the first of equal values.
    has_end, lengths = (differs.flip(2) if from_end else differs).view(torch.uint8).max(2, keepdim=True)
    lengths = lengths.where(has_end > 0, width)
    ahead = (lengths + torch.arange(_LOOK_AHEAD, device=values.device)).clamp_max(width - 1)
    ahead = width - 1 - ahead if from_end else ahead
    profile = values.gather(3, ahead[:, None].expand(-1, values.shape[1], -1, -1)).double().mean(1)
    is_run = (lengths > 0) & (lengths <= width - _LOOK_AHEAD) & profile.isfinite().all(2, keepdim=True)
    return width - 1 - lengths if from_end else lengths, profile.where(is_run, math.nan)


class Runs(NamedTuple):
    """Of one colour, inwards from the left, the right, the top and the bottom of each picture."""

    stops: list[Tensor]
    profiles: list[Tensor]
    level: Tensor

    @staticmethod
    def of(values: Tensor, colours: Tensor) -> "Runs":
        is_colour = (values == colours[..., None, None]).all(1)
        sides = [(*view, end) for view in ((values, is_colour), (values.mT, is_colour.mT)) for end in (False, True)]
        stops, profiles = zip(*(_runs_inwards(*side) for side in sides), strict=True)
        return Runs(list(stops), list(profiles), colours.double().mean(1))

    def classify(self) -> tuple[Tensor, Tensor]:
        """(B,) twice: whether they are fill, and whether interpolation has mixed the next pixel with it."""
        profile = torch.cat(self.profiles, 1)
        count, shortest = profile[..., 0].isfinite().sum(1), min(stop.shape[1] for stop in self.stops)
        steps, heights = profile.diff().abs(), (profile - self.level[:, None, None]).abs()
        # The flat shapes of a drawing go on without any steps, and a picture with noise does not.
        usual_step = _median(steps[..., 2]).maximum(steps[..., 2].nanmean(1) / 2)
        is_varied = (steps[..., 1:] > 0).any(2).sum(1) >= _LEAST_VARIED * count
        is_fill = (4 * count >= shortest) & (_median(heights[..., 2]) > _STEP_RATIO * usual_step) & is_varied
        return is_fill, is_fill & (_median(heights[..., 1] - heights[..., 0]) > usual_step)

    def margins(self, is_fill: Tensor, is_mixed: Tensor) -> Margins:
        left, right, top, bottom = self.stops
        columns, rows = (torch.arange(stop.shape[1], device=stop.device) for stop in (top, left))
        fill = (columns < left) | (columns > right) | ((rows < top) | (rows > bottom)).mT
        firsts = [
            (line == stop) & profile[..., :1].isfinite()
            for line, stop, profile in zip((columns, columns, rows, rows), self.stops, self.profiles, strict=True)
        ]
        rim = firsts[0] | firsts[1] | (firsts[2] | firsts[3]).mT
        return Margins((fill & is_fill[:, None, None])[:, None], (rim & ~fill & is_mixed[:, None, None])[:, None])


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
    usual = probes[..., :: probes.shape[2] // 8].median(2, keepdim=True).values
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


def dead_lines(values: Tensor) -> list[Tensor]:
    """(B, 1, H, W) marks of whole rows and columns that hold one value in some channel, far from noisy neighbours."""
    rows, columns = _dead_rows(values), _dead_rows(values.mT)
    return [marks for marks in (rows, None if columns is None else columns.mT) if marks is not None]

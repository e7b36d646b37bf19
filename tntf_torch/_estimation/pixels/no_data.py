"""Values that stand for "no reading": fill at the margins, zeros in a depth map, −9999, or salt and pepper.

Such a value repeats exactly, and the picture does not lead up to it: where it ends there is a step far larger than
those that follow. Clipping and counts of zero have no such step, and neither has a blurred edge.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._physics.smoothing import dilate_mask
from ..._tensors.host import median_along
from ..._tensors.modes import can_read

# This many rows and as many columns are looked at, beside the rows of the least and the greatest value.
_LINES = 24
# At most ends of a run, the step must be this many times those that follow.
_STEP_RATIO, _LEAST_SHARE = 4, 0.6
# Resampling has mixed a pixel with the fill if it rises less than this share of the way, at this share of the ends.
_MIXED_RISE, _MIXED_SHARE = 0.8, 0.3
_FEWEST_ENDS = 4
# Sparse readings may be single photons if half are within this share of their median.
_PHOTON_SPREAD = 0.2
# A fault's neighbours share none of its height. Those in a thin line share twice this much.
_MOST_SHARED_HEIGHT = 0.07
EXTREMES = 2
"""The first candidates are the least and the greatest value, and the rest are the four corners."""


class NoDataFlags(NamedTuple):
    """(B, candidates) each."""

    is_no_data: Tensor
    is_mixed: Tensor
    """Whether the pixels beside it are a blend."""
    is_scattered: Tensor
    """Whether it comes in single pixels, which can be filled in, and not in regions."""


def find_candidates(values: Tensor) -> tuple[Tensor, Tensor]:
    """For finite (B, C, H, W) values: (B, candidates, C) colours, and the (B, 2) rows that hold the extremes."""
    (least, top), (greatest, bottom) = values.amin((1, 3)).min(1), values.amax((1, 3)).max(1)
    corners = values[..., :: max(values.shape[2] - 1, 1), :: max(values.shape[3] - 1, 1)].expand(-1, -1, 2, 2)
    extremes = torch.stack([least, greatest], 1)[..., None].expand(-1, -1, values.shape[1])
    return torch.cat([extremes, corners.flatten(2).mT], 1), torch.stack([top, bottom], 1)


def _follow_ends(grey: Tensor, is_colour: Tensor) -> Tensor:
    """(4, ..., W − 4): after each place, the next four values that do not have the colour, or NaN."""
    width = grey.shape[-1]
    others = grey.expand_as(is_colour).masked_fill(is_colour, torch.nan)
    packed = F.pad(others.gather(3, is_colour.byte().argsort(dim=3, stable=True)), (0, 4), value=torch.nan)
    passed = (~is_colour).cumsum(3)[..., : width - 4]
    return torch.stack([packed.gather(3, passed + step) for step in range(4)])


def _choose_ends(colours: Tensor, is_colour: Tensor, is_end: Tensor, heights: Tensor) -> Tensor:
    """The ends to judge by: those that four readings follow without a gap, or all if these are few.

    None count if the readings look like single photons, since the zeros between those are readings too.
    """
    is_short = is_colour[..., 2:-2] | is_colour[..., 3:-1] | is_colour[..., 4:]
    short, long = ((is_end & kind).sum((2, 3)) for kind in (is_short, ~is_short))
    heights = heights.where(is_end, torch.nan).flatten(2)
    median = median_along(heights, 2)
    are_alike = median_along((heights - median[..., None]).abs(), 2) < _PHOTON_SPREAD * median
    are_photons = (colours == 0).all(2) & are_alike & (short > long)
    return (~is_short | (long < _LINES)[..., None, None]) & ~are_photons[..., None, None]


def _count_ends(lines: Tensor, colours: Tensor) -> Tensor:
    """(5, B, candidates): the right ends of runs in (B, C, N, W) lines, and the steep, varied, mixed and single."""
    is_colour = (lines[:, None] == colours[..., None, None]).all(2)
    # A corner's colour counts only in the runs that start at an edge.
    is_colour = torch.cat([is_colour[:, :EXTREMES], is_colour[:, EXTREMES:].byte().cummin(3).values.bool()], 1)
    is_end = is_colour[..., :-4] & ~is_colour[..., 1:-3]
    if can_read(is_end):  # Most lines have no end, and need no more work.
        if not (has_end := is_end.any(3).flatten(0, 1).any(0)).any():
            return is_end.new_zeros(5, *colours.shape[:2], dtype=torch.long)
        lines, is_colour, is_end = (each[:, :, has_end] for each in (lines, is_colour, is_end))
    grey = lines.double().mean(1, keepdim=True)
    # The readings may be sparse, as a lidar's are, so the gaps between them are skipped.
    readings = _follow_ends(grey, is_colour)
    is_end &= readings[-1].isfinite()
    (first, second), following = (readings[:2] - grey[..., :-4]).abs(), readings[1:].diff(dim=0).abs().mean(0)
    is_single = ~torch.cat([is_colour[..., :1], is_colour[..., :-5]], 3)
    is_mixed = (first < _MIXED_RISE * second) & ~is_colour[..., 2:-2]
    is_varied = (following > 0) & _choose_ends(colours, is_colour, is_end, first)
    kinds = is_varied & (second > _STEP_RATIO * following), is_varied, is_mixed, is_single
    return torch.stack([is_end.sum((2, 3)), *((is_end & kind).sum((2, 3)) for kind in kinds)])


def judge_candidates(values: Tensor, colours: Tensor, extreme_rows: Tensor) -> NoDataFlags:
    height, width = values.shape[2:]
    if min(height, width) < 8:
        return NoDataFlags(*values.new_zeros(3, *colours.shape[:2], dtype=torch.bool))
    # The first line is left out, since that of a corner always starts with its colour.
    down, across = (slice(stride // 2, None, stride) for stride in (max(size // _LINES, 2) for size in (height, width)))
    own_rows = values.gather(2, extreme_rows[:, None, :, None].expand(-1, values.shape[1], -1, width))
    sides = torch.cat([values[:, :, down], own_rows], 2), values[..., across].mT
    in_rows, in_columns = (_count_ends(torch.cat([lines, lines.flip(3)], 2), colours) for lines in sides)
    ends, steep, varied, mixed, single = in_rows + in_columns
    is_mixed, is_scattered = mixed > _MIXED_SHARE * ends, single > ends / 2
    fewest = torch.where(torch.arange(colours.shape[1], device=ends.device) < EXTREMES, _FEWEST_ENDS, _LINES // 4)
    # In a drawing the steps that follow are zero, and those ends do not count.
    is_no_data = (varied >= fewest) & (steep > _LEAST_SHARE * varied)
    # An extreme that its neighbours blend into is a star or a clipped light.
    is_no_data = torch.cat([(is_no_data & ~is_mixed)[:, :EXTREMES], is_no_data[:, EXTREMES:]], 1)
    return NoDataFlags(is_no_data, is_mixed, is_scattered)


def locate_colour(values: Tensor, colours: Tensor, *, from_edges: bool) -> Tensor:
    """(B, 1, H, W): where the pictures have their (B, C) colour, or only its runs inwards from the four edges."""
    is_colour = (values == colours[..., None, None]).all(1, keepdim=True)
    if not from_edges:
        return is_colour
    marks = is_colour.byte()
    runs = [marks.cummin(dim).values | marks.flip(dim).cummin(dim).values.flip(dim) for dim in (2, 3)]
    return (runs[0] | runs[1]).bool()


def keep_scattered(marks: Tensor) -> Tensor:
    """Without any solid region, such as a clipped sky that has the value of the salt."""
    return marks & ~dilate_mask(F.avg_pool2d(marks.float(), 3, 1, 1, count_include_pad=False) == 1, 1)


def stand_alone(values: Tensor, marks: Tensor) -> Tensor:
    """(B,): whether the marked pixels leave their neighbours as they are, as faults do and strokes of ink do not."""
    grey = values.double()
    grey = (grey / grey.abs().amax((1, 2, 3), keepdim=True)).mean(1, keepdim=True)  # A fill's square may overflow.
    inner, outer = (n**2 * F.avg_pool2d(grey, n, 1, n // 2, count_include_pad=False) for n in (3, 5))
    beside, ring = (inner - grey) / 8, (outer - inner) / 16
    heights = (grey - ring) * marks
    return (heights * (beside - ring)).sum((1, 2, 3)) < _MOST_SHARED_HEIGHT * heights.square().sum((1, 2, 3))

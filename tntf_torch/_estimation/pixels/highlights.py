"""Clipped highlights that are brighter than white, and so would ring if a blur were undone there."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from ..._physics.smoothing import dilate_mask
from ..._tensors.constants import constant
from ..._tensors.host import find_nonzero, select_rows, to_device
from .statistics import valid_extreme

# Compression leaves clipped pixels of an 8-bit picture this far below 255.
_JPEG_WOBBLE = 4
# A highlight's rim must be this much steeper than the edge from black to white.
_STEEPER = 1.25
# More pixels of it than this must be so.
_FEWEST_STEEP = 2
# The light that was clipped also spills over this many pixels beyond the plateau.
_SPILL = 3
_DIRECTIONS = ((1, 0), (-1, 0), (0, 1), (0, -1))


class Optics(NamedTuple):
    """What decides how steep an edge can be in one picture."""

    kernel: Tensor
    black: float

    def parameters(self) -> list[float]:
        """The greatest steps, down and across, that the kernel leaves of an edge of height 1, and black."""
        taps = self.kernel.mean((0, 1))
        return [float(taps.sum(-1).abs().max()), float(taps.sum(-2).abs().max()), self.black]


def _steep_places(planes: Tensor, clipped: Tensor, valid: Tensor, peaks: Tensor, parameters: Tensor) -> Tensor:
    """(3, N): the clipped pixels of (P, H, W) planes from which the values fall too quickly."""
    inner = F.pad(clipped, (1, 1, 1, 1))
    inner = inner[:, :-2, 1:-1] & inner[:, 2:, 1:-1] & inner[:, 1:-1, :-2] & inner[:, 1:-1, 2:]
    plane, row, column = rim = find_nonzero(clipped & ~inner)
    # Two steps in each direction, as (2, 4, N).
    down, across = constant(_DIRECTIONS, row).T[:, None, :, None] * constant((1, 2), row)[:, None, None]
    rows, columns = (row + down).clamp(0, planes.shape[1] - 1), (column + across).clamp(0, planes.shape[2] - 1)
    is_valid = ((rows == row + down) & (columns == column + across) & valid[plane, rows, columns]).all(0)
    (first, second), peak, (*steepest, black) = (
        planes[plane, rows, columns].double(),
        peaks[plane],
        parameters[plane].T,
    )
    bound = _STEEPER * torch.stack(steepest).repeat_interleave(2, 0) * (peak - black)
    is_steep = is_valid & ~clipped[plane, rows[0], columns[0]] & ((peak - first).maximum(first - second) > bound)
    return rim[:, find_nonzero(is_steep.any(0))[0]]


def _mask_to_host(mask: Tensor) -> np.ndarray:
    """Only the ends of its runs need to cross."""
    flat = F.pad(mask.flatten(), (1, 0))
    toggles = np.zeros(mask.numel(), bool)
    toggles[find_nonzero(flat[1:] != flat[:-1])[0].cpu().numpy()] = True
    return np.logical_xor.accumulate(toggles).reshape(mask.shape)


def _steep_plateaus(clipped: np.ndarray, steep: np.ndarray) -> np.ndarray:
    labels, count = ndimage.label(clipped, np.ones((3, 3)))
    sizes, steep_steps = (np.bincount(each, minlength=count + 1) for each in (labels[clipped], labels[*steep]))
    # The steep steps must be a fair part of the rim, whose length is about the root of the size.
    return (steep_steps >= _FEWEST_STEEP + 0.1 * np.sqrt(sizes))[labels]


def clipped_highlights(values: Tensor, invalid: Tensor | None, optics: Sequence[Optics]) -> Tensor | None:
    """(B, 1, H, W): the plateaus at the peak of any plane whose rims are too steep for a scene up to white.

    Paper that is merely white is not among them, so it stays in the fit.
    """
    count, channels = values.shape[:2]
    planes, gaps = values.flatten(0, 1), None if invalid is None else invalid.expand_as(values).flatten(0, 1)
    peaks = valid_extreme(planes[:, None], None if gaps is None else gaps[:, None], greatest=True)
    clipped = planes >= torch.where(peaks == 255, peaks - _JPEG_WOBBLE, peaks)[:, None, None]
    clipped, valid = (clipped, clipped.new_ones(1).expand_as(planes)) if gaps is None else (clipped & ~gaps, ~gaps)
    parameters = to_device(
        [each.parameters() for each in optics for _ in range(channels)], values.device, torch.float64
    )
    steep = _steep_places(planes, clipped, valid, peaks.double(), parameters)
    if steep.shape[1] == 0:
        return None
    marks = steep.cpu().numpy()
    # Noise makes the one brightest pixel of many a plane steep, and that is no plateau.
    if not (suspects := np.flatnonzero(np.bincount(marks[0]) > _FEWEST_STEEP).tolist()):
        return None

    # torch cannot label connected parts.
    found = np.zeros((count, 1, *values.shape[2:]), bool)
    for plane, plateaus in zip(suspects, _mask_to_host(select_rows(clipped, suspects)), strict=True):
        found[plane // channels, 0] |= _steep_plateaus(plateaus, marks[1:, marks[0] == plane])
    return dilate_mask(to_device(found, values.device), _SPILL) if found.any() else None

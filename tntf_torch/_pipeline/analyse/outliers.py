"""The search of whole pictures for hot and dead pixels and cosmic rays."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._estimation.noise.algebra import concatenate_noise_models, rescale_noise, to_channel_noise
from ..._estimation.noise.model import NoiseModel
from ..._estimation.pixels.outliers import CONTEXT, OutlierThresholds, find_outliers
from ..._estimation.pixels.scale import Scale, to_working_scale
from ..._physics.smoothing import weighted_local_mean
from ..._tensors.modes import can_read
from .screening import Screening

# On the CPU, rows are searched in strips of about this many bytes, which stay in the cache.
_STRIP_BYTES, _FEWEST_ROWS = 2**22, 64
_BRIDGE_WIDTH = 1.5


def _fill_gaps_locally(planes: Tensor, gaps: Tensor) -> Tensor:
    """With local means in the gaps, where NaN would hide the faults beside them."""
    usual = planes.masked_fill(gaps, 0).clamp(0, 1)  # So that a fault does not spread into the gap.
    return planes.where(~gaps, weighted_local_mean(usual, (~gaps).to(usual), _BRIDGE_WIDTH))


def find_bad_pixels(
    screening: Screening, noises: Sequence[NoiseModel], scales: Sequence[Scale], thresholds: Sequence[OutlierThresholds]
) -> Tensor | None:
    """(B, 1, H, W), or None if it is plain that there are none."""
    values, kept, faults = screening.values, screening.kept, None
    count, _, height, width = values.shape
    in_bytes = values.dtype == torch.uint8 and kept is None
    noise = to_channel_noise(
        concatenate_noise_models(
            noises if in_bytes else [rescale_noise(n, *s) for n, s in zip(noises, scales, strict=True)]
        )
    )
    row_bytes = values[:, :, 0].numel() * (1 if in_bytes else 4)
    step = max(_STRIP_BYTES // row_bytes, _FEWEST_ROWS) if values.is_cpu else height
    for top in range(0, height, step):
        rows = slice(max(top - CONTEXT, 0), top + step + CONTEXT)
        strip = values[:, :, rows] if in_bytes else to_working_scale(values[:, :, rows], scales)
        if kept is not None and (not can_read(kept) or kept[:, :, rows].any()):
            strip = _fill_gaps_locally(strip, kept[:, :, rows])
        (picture, row, column), is_fault = find_outliers(strip, noise, thresholds)
        if is_fault.any() if can_read(is_fault) else len(is_fault):
            row = row + rows.start
            faults = is_fault.new_zeros(count, height, width) if faults is None else faults
            faults.index_put_((picture, row, column), is_fault & (row >= top) & (row < top + step), accumulate=True)
    return None if faults is None else faults[:, None]

"""The search of whole pictures for hot and dead pixels and cosmic rays."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._estimation.noise.algebra import concatenate_noise_models, noise_to_device, rescale_noise, to_channel_noise
from ..._estimation.noise.model import NoiseModel
from ..._estimation.pixels.impulses import find_impulses
from ..._estimation.pixels.outliers import CONTEXT, OutlierThresholds, find_outliers
from ..._estimation.pixels.scale import Scale, to_working_scale
from ..._estimation.pixels.statistics import valid_extreme
from ..._physics.smoothing import gaussian_smooth, weighted_local_mean
from ..._tensors.host import count_true, to_per_picture_tensor
from ..._tensors.modes import can_read
from .screening import Screening

# On the CPU, rows are searched in strips of about this many bytes, which stay in the cache.
_STRIP_BYTES, _FEWEST_ROWS = 2**22, 64
_BRIDGE_WIDTH, _NEARLY_ALL = 1.5, 0.8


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


def _find_suspects(screening: Screening) -> Tensor:
    """If nearly all the faults so far have the least or the greatest value, as salt and pepper has: all such values."""
    values, invalid, kept = screening.values, screening.invalid, screening.kept
    least, greatest = (valid_extreme(values, kept, greatest=each).view(-1, 1, 1, 1) for each in (False, True))
    is_extreme = (values == least) | (values == greatest)
    if invalid is None:
        return torch.zeros_like(is_extreme)
    faults = invalid if kept is None else invalid & ~kept.any(1, keepdim=True)
    are_extreme = count_true(faults & is_extreme.any(1, keepdim=True)) > _NEARLY_ALL * count_true(faults)
    return is_extreme & are_extreme.view(-1, 1, 1, 1)


def find_many_bad_pixels(
    screening: Screening, noises: Sequence[NoiseModel], scales: Sequence[Scale], shares: Sequence[float]
) -> Tensor:
    """(B, 1, H, W), for pictures in which these shares of the pixels have been found to be outliers."""
    uncorrected = screening.as_stored()
    own_scales = [Scale.of(stats, 1) for stats in uncorrected.statistics()]
    z, stored = to_working_scale(screening.values, scales), to_working_scale(uncorrected.values, own_scales)
    if screening.invalid is not None:
        z, stored = (_fill_gaps_locally(each, screening.invalid) for each in (z, stored))
    noise = to_channel_noise(
        concatenate_noise_models([rescale_noise(n, *s) for n, s in zip(noises, scales, strict=True)])
    )
    sigma = noise_to_device(noise, z.device).variance(gaussian_smooth(z.clamp(0, 1), _BRIDGE_WIDTH)).sqrt()
    return find_impulses(z, stored, sigma, to_per_picture_tensor(shares, z), _find_suspects(uncorrected))

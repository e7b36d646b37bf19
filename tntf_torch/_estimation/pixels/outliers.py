"""Hot and dead pixels and cosmic rays: marks that are sharper than anything that the optics let through."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._backends.shortcuts import try_shortcut
from ..._physics.noise import variance_at
from ..._tensors.host import exceeds, find_nonzero, median_along, to_device
from ..._tensors.padding import mirror
from ..noise.model import NoiseModel

# Windows reach this far, and the top hat of a pixel this much further.
_REACH, _HAT = 3, 2
CONTEXT = 2 * _REACH + _HAT
"""How far beyond a pixel the search looks."""

# A mark stands out by this many deviations of the noise, and by this many times the roughness around it.
_NOISE_FACTOR, _ROUGHNESS_FACTOR = 6.0, 6.0
# A fault is sharper than this, plus half of the kernel's own sharpness, since the true blur may be narrower.
_MARGIN = 0.6
# With no kernel to go by, a bad pixel is more isolated than a star under even the sharpest lens.
_ISOLATION_WITHOUT_KERNEL, _SHARPEST_LENS = 0.92, 0.85
# A kernel that is thinner than this, by either measure, leaves no way to tell faults from points of light.
_THINNEST_KERNEL = 0.65
# A kernel's shape is judged at its taps above this share of the greatest.
_BRIGHT_TAPS = 0.2
# The median size of white noise's second differences, over σ.
_MEDIAN_BEND = 1.65


def _extreme(x: Tensor, pick: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Over 3×3 windows, which takes one pixel off each side."""
    x = pick(pick(x[..., :-2], x[..., 1:-1]), x[..., 2:])
    return pick(pick(x[..., :-2, :], x[..., 1:-1, :]), x[..., 2:, :])


def _top_hat(padded: Tensor) -> Tensor:
    """How far each pixel rises above the highest 3×3 plateau under it. It takes two pixels off each side."""
    return padded[..., 2:-2, 2:-2] - _extreme(_extreme(padded, torch.minimum), torch.maximum)


def _pad_by_mirroring(x: Tensor, reach: int) -> Tensor:
    if x.is_cpu and reach < min(x.shape[1:]):  # One copy instead of two.
        return F.pad(x, (reach,) * 4, "reflect")
    return mirror(mirror(x, -2, reach, reach), -1, reach, reach)


def _windows(padded: Tensor, corners: Tensor, reach: int = _REACH) -> Tensor:
    """(N, side, side) squares, from the (3, N) planes, rows and columns of their corners."""
    side = 2 * reach + 1
    return padded.unfold(1, side, 1).unfold(2, side, 1)[*corners]


def _windows_last_in_memory(windows: Tensor) -> Tensor:
    """As floats, with the windows' axis the fastest in memory, so that operations on them run in long strides."""
    return windows.movedim(0, -1).contiguous().float().movedim(-1, 0)


def _remove_slopes(windows: Tensor) -> Tensor:
    """Without their slopes, so that a fault on an edge stands out as it would on level ground."""
    offsets = torch.arange(-_REACH, _REACH + 1, device=windows.device)
    down, across = (median_along(windows.diff(dim=dim).flatten(1), 1)[:, None, None] for dim in (1, 2))
    return windows - down * offsets[:, None] - across * offsets


def _shapes(windows: Tensor, rise: Tensor) -> tuple[Tensor, Tensor]:
    """How thin and how isolated each window's centre is. Both are 1 for a single pixel, and near 0 for a broad hill."""
    values = windows.flatten(1)
    height = values.amax(1) - values.sort(1).values[:, values.shape[1] // 4 - 1]
    height = height.clamp_min(torch.finfo(values.dtype).tiny)
    near = windows[:, _REACH - 1 : _REACH + 2, _REACH - 1 : _REACH + 2].flatten(1)
    return rise / height, (near[:, 4] - near[:, :4].maximum(near[:, 5:]).amax(1)) / height


class OutlierThresholds(NamedTuple):
    """The thinness and the isolation above which a mark cannot be a point source. Infinity switches a test off."""

    thinness: float
    isolation: float


def outlier_thresholds(kernels: Tensor | None) -> OutlierThresholds:
    """Those that suit all of the (..., h, w) kernels."""
    if kernels is None:
        return OutlierThresholds(torch.inf, _ISOLATION_WITHOUT_KERNEL)
    spots = kernels.flatten(0, -3).float()
    bright = (spots >= _BRIGHT_TAPS * spots.amax((1, 2), keepdim=True)).nonzero().T
    rise = _top_hat(F.pad(spots, (_HAT,) * 4))[*bright]
    thinness, isolation = (float(shape.max()) for shape in _shapes(_windows(F.pad(spots, (_REACH,) * 4), bright), rise))
    if isolation > _THINNEST_KERNEL:
        return OutlierThresholds(torch.inf, _ISOLATION_WITHOUT_KERNEL if isolation < _SHARPEST_LENS else torch.inf)
    return OutlierThresholds(
        _MARGIN + thinness / 2 if thinness <= _THINNEST_KERNEL else torch.inf, _MARGIN + max(isolation, 0) / 2
    )


def _bounds(heights: Tensor, like: Tensor) -> Tensor:
    return (heights.clamp_max(255) if like.dtype == torch.uint8 else heights).to(like.dtype)[:, None, None]


def _find_isolated_pixels(padded: Tensor, bounds: Tensor) -> Tensor:
    up, down, margin = torch.maximum, torch.minimum, _REACH + _HAT
    if (
        padded.dtype == torch.uint8
        and (marks := try_shortcut("find_isolated_pixels", padded, bounds, margin)) is not None
    ):
        return marks
    near = padded[:, margin - 1 : 1 - margin, margin - 1 : 1 - margin]
    left, right, above, below = near[:, 1:-1, :-2], near[:, 1:-1, 2:], near[:, :-2, 1:-1], near[:, 2:, 1:-1]
    ceiling, floor = (pick(pick(left, right), pick(above, below)) for pick in (up, down))
    planes = near[:, 1:-1, 1:-1]
    plateau = planes.clamp(floor, ceiling)
    return exceeds(up(planes, plateau) - down(planes, plateau), bounds)  # In this order, bytes do not wrap round.


def _candidates(padded: Tensor, least: Tensor, only_isolated: bool) -> Tensor:
    """(4, N): the sign (0 for a peak, 1 for a pit), plane, row and column of what may stand out from the noise.

    This looks at every pixel, so it is the least that will do, in the planes' own type.
    """
    margin = _REACH + _HAT
    planes = padded[:, margin:-margin, margin:-margin]
    if only_isolated:
        found = find_nonzero(_find_isolated_pixels(padded, _bounds(_MARGIN * _NOISE_FACTOR * least, padded)))
        return torch.cat([(planes[*found] < padded[:, margin - 1 :, margin:][*found])[None], found])
    near, bounds = padded[:, _REACH:-_REACH, _REACH:-_REACH], _bounds(_NOISE_FACTOR * least, padded)
    rises = _top_hat(near), _extreme(_extreme(near, torch.maximum), torch.minimum) - planes
    return find_nonzero(torch.stack([exceeds(rise, bounds) for rise in rises]))


def _windows_as_peaks(padded: Tensor, found: Tensor, reach: int) -> Tensor:
    """The windows about some candidates, with pits turned into peaks."""
    inset = _REACH + _HAT - reach
    windows = _windows_last_in_memory(_windows(padded[:, inset:, inset:], found[1:], reach))
    return windows * (1 - 2 * found[0].float())[:, None, None]


def _deviations(noise: NoiseModel, plane: Tensor, value: Tensor) -> Tensor:
    """At each pixel's own value, so that a burst of photons is not a fault."""
    levels, variances = (
        to_device(table.flatten(0, 1), value.device, value.dtype)[plane] for table in (noise.levels, noise.variances)
    )
    return variance_at(value, levels, variances).sqrt()


def _near(is_fault: Tensor, found: Tensor, shape: torch.Size) -> Tensor:
    """Whether each candidate is within reach of a fault of its own sign and plane."""
    corners = torch.stack([found[0] * shape[0] + found[1], found[2], found[3]])
    marked = is_fault.new_zeros(2 * shape[0], shape[1] + 2 * _REACH, shape[2] + 2 * _REACH)
    marked[corners[0], corners[1] + _REACH, corners[2] + _REACH] = is_fault
    return _windows(marked, corners).flatten(1).any(1)


def find_outliers(images: Tensor, noise: NoiseModel, thresholds: Sequence[OutlierThresholds]) -> tuple[Tensor, Tensor]:
    """The (3, N) pictures, rows and columns of suspects, and whether each is a fault. NaN never is.

    `images` is (B, C, H, W), in bytes or float32, and their `noise` is by channel. Each test is dearer than the last,
    and is made only at the places that are left.
    """
    planes, channels = images.flatten(0, 1), images.shape[1]
    padded, limits = _pad_by_mirroring(planes, _REACH + _HAT), to_device(thresholds, images.device, torch.float32)
    least = to_device(noise.variances.flatten(0, 1).amin(1).sqrt(), images.device, torch.float32)
    found = _candidates(padded, least, only_isolated=all(each.thinness == torch.inf for each in thresholds))

    if found.shape[1]:
        windows = _windows_as_peaks(padded, found, _HAT)
        rise, value = _top_hat(windows)[:, 0, 0], planes[*found[1:]].float()
        beside = windows[:, 2, 1].maximum(windows[:, 2, 3]).maximum(windows[:, 1, 2]).maximum(windows[:, 3, 2])
        may_count = (windows[:, 2, 2] - beside > _MARGIN * rise) | limits[found[1] // channels, 0].isfinite()
        found = found[:, find_nonzero(may_count & (rise > _NOISE_FACTOR * _deviations(noise, found[1], value)))[0]]
    if found.shape[1]:
        rises = _top_hat(_windows_as_peaks(padded, found, _REACH + _HAT))
        (clear,) = find_nonzero(rises[:, _REACH, _REACH] > _ROUGHNESS_FACTOR / 2 * rises.mean((1, 2)))
        found, rise = found[:, clear], rises[:, _REACH, _REACH][clear]
    suspects = torch.stack([found[1] // channels, found[2], found[3]])
    if found.shape[1] == 0:
        return suspects, found[0].bool()

    windows = _windows_as_peaks(padded, found, _REACH).contiguous()
    bends = torch.cat([windows.diff(2, 1).flatten(1), windows.diff(2, 2).flatten(1)], 1).abs()
    # For white noise this is σ. In a drawing it is zero, and a dot there is meant.
    roughness = median_along(bends, 1) / _MEDIAN_BEND
    is_clear = (rise > _ROUGHNESS_FACTOR * roughness) & (roughness > 1e-5 * rise)
    (thinness, isolation), (max_thinness, max_isolation) = _shapes(_remove_slopes(windows), rise), limits[suspects[0]].T
    is_fault = is_clear & ((thinness > max_thinness) | (isolation > max_isolation))
    if any(each.thinness != torch.inf for each in thresholds):
        # A ray's track has fainter stretches beside its brightest.
        is_fault |= is_clear & max_thinness.isfinite() & _near(is_fault, found, planes.shape)
    return suspects, is_fault

"""Hot and dead pixels and cosmic rays: marks that are sharper than anything that the optics let through."""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._tensors.padding import mirror
from .noise_model import NoiseModel

_REACH = 3
CONTEXT = 2 * _REACH + 2
"""How far beyond a pixel the search looks."""

# A mark stands out by this many deviations of the noise, and by this many times the roughness around it.
_NOISE_FACTOR, _ROUGHNESS_FACTOR = 6.0, 6.0
# A fault is sharper than this, plus half of the kernel's own sharpness, since the true blur may be narrower.
_MARGIN = 0.6
# With no kernel to go by, a fault is lonelier than a star under even the sharpest lens.
_LONE_WITHOUT_KERNEL, _SHARPEST_LENS = 0.92, 0.85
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


def _padded(x: Tensor, reach: int) -> Tensor:
    return mirror(mirror(x, -2, reach, reach), -1, reach, reach)


def _windows(padded: Tensor, places: Tensor) -> Tensor:
    """(N, 7, 7) about each (plane, row, column)."""
    plane, row, column = places.T[..., None, None]
    offsets = torch.arange(2 * _REACH + 1, device=padded.device)
    return padded[plane, row + offsets[:, None], column + offsets]


def _levelled(windows: Tensor) -> Tensor:
    """Without their slopes, so that a fault on an edge stands out as it would on level ground."""
    offsets = torch.arange(-_REACH, _REACH + 1, device=windows.device)
    down, across = (windows.diff(dim=dim).flatten(1).median(1).values[:, None, None] for dim in (1, 2))
    return windows - down * offsets[:, None] - across * offsets


def _shapes(windows: Tensor, rise: Tensor) -> tuple[Tensor, Tensor]:
    """How thin and how lone each window's centre is. Both are 1 for a single pixel, and near 0 for a broad hill."""
    values = windows.flatten(1)
    height = values.amax(1) - values.kthvalue(values.shape[1] // 4, 1).values
    height = height.clamp_min(torch.finfo(values.dtype).tiny)
    near = windows[:, _REACH - 1 : _REACH + 2, _REACH - 1 : _REACH + 2].flatten(1)
    return rise / height, (near[:, 4] - near[:, [0, 1, 2, 3, 5, 6, 7, 8]].amax(1)) / height


class Thresholds(NamedTuple):
    """The thinness and the loneness past which a mark cannot be a point of light. Infinity switches a test off."""

    thin: float
    lone: float


def thresholds_for(kernel: Tensor | None) -> Thresholds:
    if kernel is None:
        return Thresholds(torch.inf, _LONE_WITHOUT_KERNEL)
    spots = kernel.flatten(0, 1).float()
    places = (spots >= _BRIGHT_TAPS * spots.amax((1, 2), keepdim=True)).nonzero()
    rise = _top_hat(F.pad(spots, (2,) * 4))[*places.T]
    thin, lone = (float(shape.max()) for shape in _shapes(_windows(F.pad(spots, (_REACH,) * 4), places), rise))
    if lone > _THINNEST_KERNEL:
        return Thresholds(torch.inf, _LONE_WITHOUT_KERNEL if lone < _SHARPEST_LENS else torch.inf)
    return Thresholds(_MARGIN + thin / 2 if thin <= _THINNEST_KERNEL else torch.inf, _MARGIN + max(lone, 0) / 2)


def _peaks(padded: Tensor, least: Tensor, deviation: Callable[[Tensor], Tensor], thresholds: Thresholds) -> Tensor:
    """Each test is dearer than the last, and is made only at the places that are left."""
    rises, padded = _top_hat(padded), padded[:, 2:-2, 2:-2]
    planes, rise = (each[:, _REACH:-_REACH, _REACH:-_REACH] for each in (padded, rises))
    stands_out = rise > _NOISE_FACTOR * least
    if thresholds.thin == torch.inf:
        near = padded[:, _REACH - 1 : 1 - _REACH, _REACH - 1 : 1 - _REACH]
        beside = near[:, 1:-1, :-2].maximum(near[:, 1:-1, 2:]).maximum(near[:, :-2, 1:-1]).maximum(near[:, 2:, 1:-1])
        stands_out &= planes - beside > _MARGIN * rise
    places = stands_out.nonzero()
    places = places[rise[*places.T] > _NOISE_FACTOR * deviation(places)]
    places = places[rise[*places.T] > _ROUGHNESS_FACTOR / 2 * _windows(rises, places).mean((1, 2))]
    found = torch.zeros_like(stands_out)
    if len(places) == 0:
        return found

    windows, rise = _windows(padded, places), rise[*places.T]
    bends = torch.cat([windows.diff(2, 1).flatten(1), windows.diff(2, 2).flatten(1)], 1).abs()
    # For white noise this is σ. In a drawing it is zero, and a dot there is meant.
    roughness = bends.median(1).values / _MEDIAN_BEND
    is_clear = (rise > _ROUGHNESS_FACTOR * roughness) & (roughness > 1e-5 * rise)
    places, windows, rise = places[is_clear], windows[is_clear], rise[is_clear]
    thin, lone = _shapes(_levelled(windows), rise)
    faults = places[(thin > thresholds.thin) | (lone > thresholds.lone)]
    if thresholds.thin != torch.inf:
        # A ray's track has fainter stretches beside its brightest.
        faults = _near(faults, places, found.shape)
    found[*faults.T] = True
    return found


def _near(marks: Tensor, places: Tensor, shape: torch.Size) -> Tensor:
    """Those of the (N, 3) places that are within reach of a mark in the same plane."""
    marked = marks.new_zeros(shape[0], shape[1] + 2 * _REACH, shape[2] + 2 * _REACH, dtype=torch.bool)
    marked[marks[:, 0], marks[:, 1] + _REACH, marks[:, 2] + _REACH] = True
    return places[_windows(marked, places).any((1, 2))]


def find_outliers(planes: Tensor, noise: NoiseModel, thresholds: Thresholds) -> Tensor:
    """True at the faults of (C, H, W) planes, whose noise is given by channel. NaN is never a fault."""
    least = noise.variances[0].amin(1).sqrt().to(planes)[:, None, None]

    def deviation(places: Tensor) -> Tensor:
        """At each pixel's own value, so that a burst of photons is not a fault."""
        variances = noise.variance(planes[*places.T][None, None, None])[0, :, 0].expand(len(planes), -1)
        return variances.gather(0, places[None, :, 0])[0].sqrt()

    padded = _padded(planes, _REACH + 2)
    return _peaks(padded, least, deviation, thresholds) | _peaks(-padded, least, deviation, thresholds)

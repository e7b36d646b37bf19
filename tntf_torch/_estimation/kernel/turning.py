"""The blur of a camera that also turns about its axis, which differs across the frame.

Each tap of the central kernel is a moment of the exposure, at which the camera had turned by some angle. That angle
moves the tap at other places. It is a quadratic over the kernel, fitted to kernels that were found in nine parts.
"""

import math
from operator import itemgetter

import numpy as np
import torch
import torch.nn.functional as F
from scipy import optimize
from torch import Tensor

from ..._physics.kernels.interpolation import cubic_weights
from ..._physics.smoothing import gaussian_smooth
from ..._tensors.host import to_host
from . import windows
from .fourier import find_peak_shifts
from .pyramid import Level
from .search.candidates import refine_candidates
from .search.patches import select_spread_patches
from .search.thinning import thin_kernel

_PARTS, _LEAST_SIDE, _WINDOWS_A_SIDE = 3, 192, 4
_ROUNDS, _ALTERNATIONS = 2, 4
_FIELD_SIDE = 5
# Taps below this share of the greatest are dropped.
_FAINTEST_TAP = 0.03
# Kernels are compared this soft, as a share of their reach. A turn of a whole reach costs this much likeness.
_SOFTENING, _TURN_PENALTY = 0.06, 0.01


def _turn_kernel(kernel: Tensor, angles: Tensor, levers: Tensor, reach: float) -> Tensor:
    """(P, n, n), each about its centroid. `angles` are the quadratic's five terms, in reaches at a lever of 1."""
    taps = (kernel > _FAINTEST_TAP * kernel.max()).nonzero()
    weights = kernel[*taps.T] / kernel[*taps.T].sum()
    down, across = (taps - len(kernel) // 2).T.to(kernel) / reach
    turns = reach * angles @ torch.stack([down, across, down**2, down * across, across**2])
    places = taps.T + levers[..., None] * (turns - turns @ weights)
    rows, columns = cubic_weights((places[..., None] - torch.arange(len(kernel))).abs()).unbind(1)
    moved = (rows.mT @ (weights[:, None] * columns)).relu()
    return moved / moved.sum((1, 2), keepdim=True)


def _fit_angles(kernel: Tensor, found: Tensor, weights: Tensor, levers: Tensor, reach: float) -> Tensor:
    def soften(kernels: Tensor) -> Tensor:
        soft = gaussian_smooth(kernels, max(_SOFTENING * reach, 0.7))
        return soft / soft.norm(dim=(1, 2), keepdim=True)

    def measure_misfits(angles: np.ndarray) -> np.ndarray:
        misfits = soften(_turn_kernel(kernel, torch.from_numpy(angles), levers, reach)) - targets
        return np.append((weights.sqrt()[:, None, None] * misfits).numpy(), math.sqrt(_TURN_PENALTY) * angles)

    targets = soften(found)
    return torch.from_numpy(optimize.least_squares(measure_misfits, np.zeros(5), ftol=1e-3, max_nfev=10).x)


def _align(kernels: Tensor, references: Tensor) -> Tensor:
    """A kernel that was found has no true centre, so each is moved onto its reference."""
    side = 2 * kernels.shape[1]
    first, second = (torch.fft.rfft2(gaussian_smooth(x, 1.0), (side, side)) for x in (kernels, references))
    shifts = find_peak_shifts((first * second.conj()).cfloat()).to(kernels)
    return torch.stack([windows.resample_kernel(k, 1, len(k), shift) for k, shift in zip(kernels, shifts, strict=True)])


def _measure_levers(places: Tensor, shape: torch.Size) -> Tensor:
    """How a turn moves each place, which is from 0 to 1 down and across. A corner's lever has a length of 1."""
    down, across = ((places - 0.5) * places.new_tensor(shape) / (math.hypot(*shape) / 2)).T
    return torch.stack([across, -down], 1)


def estimate_turning_field(picture: Level, kernel: Tensor) -> Tensor | None:
    """(rows, columns, n, n), from the one kernel that suits the whole. None if the picture has no room for parts."""
    central = to_host(windows.recentre_kernels([kernel], 1, math.inf)[0])[0].double()
    central, reach = F.pad(central, [len(central) // 8] * 4), max(windows.reach(central), 1)
    level, places = select_spread_patches(picture, max(_LEAST_SIDE, _WINDOWS_A_SIDE * len(central)), _PARTS)
    if len(places) == 1:
        return None
    parts = [level.map_planes(itemgetter([part])) for part in range(len(places))]
    levers, angles = _measure_levers(central.new_tensor(places), picture.planes.shape[1:]), central.new_zeros(5)
    for flip in range(_ROUNDS):
        predicted = _turn_kernel(central, angles, levers, reach)
        starts = zip(parts, predicted.to(kernel), strict=True)
        refined = [refine_candidates(part, start[None], _ALTERNATIONS, flip)[0] for part, start in starts]
        weights = (-central.new_tensor([each.predicted_log_error for each in refined])).softmax(0)
        found = to_host(torch.stack([each.kernel for each in refined]))[0].double()
        for _ in range(2):
            found = _align(found, _turn_kernel(central, angles, levers, reach))
            angles = _fit_angles(central, found, weights, levers, reach)
        # Turned back, the kernels of the parts agree, and their mean is sharper than the kernel of the whole.
        back = torch.cat([_turn_kernel(k, angles, -lever[None], reach) for k, lever in zip(found, levers, strict=True)])
        central = thin_kernel(torch.tensordot(weights, _align(back, central.expand_as(back)), 1))
    centres = (torch.arange(_FIELD_SIDE).double() + 0.5) / _FIELD_SIDE
    levers = _measure_levers(torch.cartesian_prod(centres, centres), picture.planes.shape[1:])
    return _turn_kernel(central, angles, levers, reach).unflatten(0, (_FIELD_SIDE, _FIELD_SIDE)).to(kernel)

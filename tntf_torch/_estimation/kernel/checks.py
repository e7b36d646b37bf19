"""What a picture says of a kernel: whether it holds everywhere, and whether it acted on light."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._physics.smoothing import gaussian_smooth
from .likelihood import Likelihood
from .pyramid import Level
from .search.coarse_to_fine import FINE_PIXELS
from .search.patches import select_informative_patches

_CELL, _SPAN = 32, 10
_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
# A cell counts if it has a step of this share of the picture's range, and of this many times the noise.
_CONTRAST, _OVER_NOISE = 0.2, 10
# An edge is sharp if this share of its rise is in one pixel, and blurred below this share.
_SHARP, _BLURRED = 0.5, 0.17
# An edge is at odds with a kernel if it is this much steeper than the kernel leaves one.
_TOO_STEEP = 2.0
_ROUGH_GAMMA = 2.2


def _differences(x: Tensor, down: int, across: int) -> Tensor:
    """Over (..., H − 2·span, W − 2·span), whatever the lag."""
    height, width = x.shape[-2] - 2 * _SPAN, x.shape[-1] - 2 * _SPAN
    first, second = (
        x[..., _SPAN + row : _SPAN + row + height, _SPAN + column : _SPAN + column + width]
        for row, column in ((-(down // 2), -(across // 2)), (down - down // 2, across - across // 2))
    )
    return (second - first).abs()


def _steepness(plane: Tensor, usable: Tensor, sigma: float) -> tuple[Tensor, Tensor]:
    """(4, cells), twice: in each direction, the greatest short step over the greatest long one, and that long one."""
    usable = usable[..., _SPAN:-_SPAN, _SPAN:-_SPAN]
    near, far = (
        torch.stack(
            [F.max_pool2d(usable * _differences(plane, lag * a, lag * b), _CELL).flatten() for a, b in _DIRECTIONS]
        )
        for lag in (1, _SPAN)
    )
    return (near - 3 * sigma).relu() / (far + 1e-6), far


def _steepest_allowed(kernel: Tensor) -> Tensor:
    """(4, 1): what `_steepness` gives for a straight edge across each direction, blurred by the kernel."""
    rows, columns = torch.meshgrid(*[torch.arange(len(kernel), device=kernel.device)] * 2, indexing="ij")
    shares = []
    for down, across in _DIRECTIONS:
        places, stride = down * rows + across * columns + len(kernel), abs(down) + abs(across)
        rise = kernel.new_zeros(3 * len(kernel) + 4 * _SPAN).index_add(0, places.flatten(), kernel.flatten()).cumsum(0)
        near, far = ((rise[lag * stride :] - rise[: -lag * stride]).max() for lag in (1, _SPAN))
        shares.append(near / far)
    return torch.stack(shares)[:, None]


def uneven_shares(picture: Level, kernel: Tensor) -> tuple[float, float]:
    """Of the cells with strong edges, the share that is too sharp for the kernel, and the share that is blurred."""
    if min(picture.planes.shape[1:]) < _CELL + 2 * _SPAN:
        return 0.0, 0.0
    usable = (gaussian_smooth(picture.valid * (1 - picture.clipped), 1.0) > 0.95).to(kernel.dtype)
    steepness, contrast = _steepness(picture.planes, usable, picture.sigma)
    is_strong = contrast > max(_CONTRAST, _OVER_NOISE * picture.sigma)
    cells = max(int(is_strong.any(0).sum()), 8)
    is_too_sharp = is_strong & (steepness > (_TOO_STEEP * _steepest_allowed(kernel)).clamp_min(_SHARP))
    is_blurred = is_strong & (steepness < _BLURRED)
    return int(is_too_sharp.any(0).sum()) / cells, int(is_blurred.any(0).sum()) / cells


def notch_misfit_in_linear_light(picture: Level, kernel: Tensor, black: float) -> float:
    """The notch misfit once a camera's tone curve is undone. A curve after the blur fills the kernel's notches."""
    patches = select_informative_patches(picture, len(kernel), FINE_PIXELS)
    light = (patches.planes - black).relu() ** _ROUGH_GAMMA
    stretch = float(light.std() / (patches.planes.std() + 1e-12))
    return Likelihood(patches._replace(planes=light / (stretch + 1e-12)), len(kernel)).notch_misfit(kernel)

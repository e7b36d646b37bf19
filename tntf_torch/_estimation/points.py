"""Stars, beads and other small bright things on a dark ground."""

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from .._model.smoothing import trusted_mean

# The peak rises this many times further above the median than nine pixels in ten do, and than the noise does.
_OVER_THE_REST, _OVER_THE_NOISE = 6, 12
# A point has about the flux that the kernel gives to its peak, within these factors.
_POINT_FLUX = (0.5, 1.6)
_REGIONS_A_SIDE, _FAINTEST_POINT = 4, 0.1
# The floor lies below the local sky by this much noise, and by this share of the sky's rise over the darkest.
_NOISE_MARGIN, _STRUCTURE_MARGIN = 0.5, 0.3


def is_sparse(sample: np.ndarray, peak: float, sigma: float) -> bool:
    """Whether nearly all of a picture is dark beside its peak."""
    sky, most = np.quantile(sample, [0.5, 0.9])
    return bool(peak - sky > max(_OVER_THE_REST * (most - sky), _OVER_THE_NOISE * sigma))


def has_points(plane: np.ndarray, trusted: np.ndarray | None, kernel: np.ndarray, greatest_height: float) -> bool:
    """Whether the brightest thing in some region of an (H, W) plane is no wider than the kernel."""
    reach = max(kernel.shape) // 2 + 1
    rows, columns = (np.array_split(np.arange(size), min(_REGIONS_A_SIDE, size)) for size in plane.shape)
    for down, across in ((down, across) for down in rows for across in columns):
        region = np.s_[down[0] : down[-1] + 1, across[0] : across[-1] + 1]
        values = plane[region] if trusted is None else np.where(trusted[region], plane[region], -np.inf)
        row, column = np.add(np.unravel_index(values.argmax(), values.shape), (down[0], across[0]))
        around = np.s_[max(row - reach, 0) : row + reach + 1, max(column - reach, 0) : column + reach + 1]
        window = plane[around].astype(np.float64)
        if trusted is not None and not trusted[around].all():
            continue
        sky = np.median(np.concatenate([window[0], window[-1], window[:, 0], window[:, -1]]))
        height = window.max() - sky
        if (
            height > _FAINTEST_POINT * greatest_height
            and _POINT_FLUX[0] < (window - sky).sum() * kernel.max() / height < _POINT_FLUX[1]
        ):
            return True
    return False


def sky_floor(z: Tensor, trust: Tensor | None, kernel: Tensor, sigma: Tensor) -> Tensor:
    """Just below the darkest place near each pixel, for pictures whose darkest sky is at 0.

    A point of light only adds to the sky, so this floor stops the dark rings that undoing its blur would leave.
    """
    reach = max(kernel.shape[-2:])
    sky = -trusted_mean(z, trust, 1.0)
    for size, padding in (((2 * reach + 1, 1), (reach, 0)), ((1, 2 * reach + 1), (0, reach))):
        sky = F.max_pool2d(sky, size, 1, padding)
    return -sky - _NOISE_MARGIN * sigma - _STRUCTURE_MARGIN * (-sky).relu()

"""A lens's mild softness, from the width of a picture's edges.

It leaves no notches, and steepens the spectrum much as a plain scene does. So the likelihood finds too little of it.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ...._physics.smoothing import gaussian_smooth, max_filter
from ..pyramid import Level, gradient_weights
from ..windows import covariance

# The slopes are taken after Gaussian means of these widths, and their peaks are this far apart.
_FINE, _COARSE, _APART, _RIM = 0.7, 2.0, 2, 8
# The steepest peaks count: this share of them, and at least this many, if they are this many times σ a pixel.
_STEEPEST, _LEAST_EDGES, _OVER_NOISE = 0.05, 20, 1.5
# Variances, in px². The edges of 99 in 100 sharp training pictures have less than this.
SHARP_EDGES = 0.8
# Past this, the edges' width may be the scene's own. The glow that is added stays between the other two.
_WIDEST, _LEAST_ADDED, _MOST_ADDED = 1.6, 0.1, 1.0


def _slope(planes: Tensor, width: float) -> Tensor:
    return torch.hypot(*torch.gradient(gaussian_smooth(planes, width), dim=(1, 2)))


def edge_variance(level: Level) -> float:
    """Of the Gaussian that makes a step as wide as the steepest edges are, in px². It is 0 if there are too few."""
    fine, coarse = _slope(level.planes, _FINE), max_filter(_slope(level.planes, _COARSE), _APART)
    counts = (fine >= max_filter(fine, _APART)) & (gradient_weights(level) > 0.9)
    fine, coarse = (x[:, _RIM:-_RIM, _RIM:-_RIM][counts[:, _RIM:-_RIM, _RIM:-_RIM]] for x in (fine, coarse))
    steepest = fine.argsort(descending=True)[: max(int(_STEEPEST * len(fine)), _LEAST_EDGES)]
    steepest = steepest[fine[steepest] > _OVER_NOISE * level.sigma]
    if len(steepest) < _LEAST_EDGES:
        return 0.0
    # A step's greatest slope falls as the root of the sum of the variances.
    ratio = max(float((fine[steepest] / coarse[steepest]).median()), 1.01) ** 2
    return (_COARSE**2 - ratio * _FINE**2) / (ratio - 1)


def moffat_kernel(variance: float, like: Tensor) -> Tensor:
    """Moffat's profile, with β = 3. As with a lens, its wide skirt leaves some of even the finest detail."""
    reach = math.ceil(4 * math.sqrt(variance))
    squares = torch.arange(-reach, reach + 1).to(like) ** 2
    taps = (1 + (squares[:, None] + squares) / (2 * variance)) ** -3
    return taps / taps.sum()


def widen_kernel(kernel: Tensor, of_edges: float) -> Tensor:
    """A round kernel, with a glow for what it leaves unexplained of the variance `of_edges`."""
    lacking = min(of_edges, _WIDEST) - float(covariance(kernel)[0, 0])
    if lacking < _LEAST_ADDED:
        return kernel
    added = moffat_kernel(min(lacking, _MOST_ADDED), kernel)
    return F.conv2d(kernel[None, None], added[None, None], padding=len(added) - 1)[0, 0]

"""A first guess at the data beyond the frame of a widely blurred picture.

A smooth continuation holds frequencies that the blur would have removed, and their ringing crosses the whole picture.
So it is changed into the most likely one for a Gaussian scene under that blur (after Reeves, 2005).
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._tensors.complex import power
from ..grid import STRIDE, Grid
from ..smoothing import gaussian_smooth

# A scene's power falls as this power of the frequency, down to the second figure in cycles a reduced pixel.
_SLOPE, _LOWEST_FREQUENCY = 2.4, 0.002
# The noise's power, where the scene's is 1 at a frequency of 1.
_NOISE = 0.3
# Each step damps the frequencies with less power than this. That sets only how fast it converges.
_KNEE, _RELAXATION, _ITERATIONS = 30, 1.8, 40


def _fill_by_admm(data: Tensor, is_free: Tensor, spectrum: Tensor, grid: Grid) -> Tensor:
    """Conjugate gradients would need fewer steps, but are not linear in the data, and have erratic gradients."""
    filled, dual, transfer = data, torch.zeros_like(data), spectrum / (spectrum + _KNEE)
    for _ in range(_ITERATIONS):
        ahead = torch.lerp(filled, grid.filter(filled - dual, transfer), _RELAXATION) + dual
        filled = torch.lerp(data, ahead, is_free)
        dual = ahead - filled
    return filled


def predict_margins(extended: Tensor, kernels: Tensor, grid: Grid) -> Tensor:
    """`extended` is on the grid, and `kernels` are a model's. Only low frequencies ring so far, so it works reduced."""
    is_margin, small = 1 - grid.embed(extended.new_ones(1, 1, *grid.picture)), F.avg_pool2d(extended, STRIDE)
    small, coarse = small - small.mean((2, 3), keepdim=True), Grid.periodic(small.shape[2:])
    taps = F.avg_pool2d(F.pad(kernels.flatten(0, 1), (0, STRIDE - 1) * 2), STRIDE).unflatten(0, kernels.shape[:2])
    passed = power(coarse.transfer_function(taps / taps.abs().sum((3, 4), keepdim=True))).mean(0)
    down, across = coarse.frequencies(small)
    scene = (down[:, None] ** 2 + across**2 + _LOWEST_FREQUENCY**2) ** (-_SLOPE / 2)
    change = _fill_by_admm(small, F.avg_pool2d(is_margin, STRIDE).floor(), scene * passed + _NOISE, coarse) - small
    change = change[..., None, :, None].expand(-1, -1, -1, STRIDE, -1, STRIDE).reshape(extended.shape)
    return extended.addcmul(is_margin, gaussian_smooth(change, STRIDE / 2))

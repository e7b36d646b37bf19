"""The strong edges of the sharp scene, given a kernel that may be wrong."""

from functools import reduce

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from .._model.blur import power
from .._tensors.padding import wrap
from .fourier import gradient, gradient_adjoint, roughness

# The coupling of the splitting starts at this many times the price, and grows by this factor in each round.
_FIRST_COUPLING, _GROWTH, _ROUNDS = 0.04, 4, 6
_NEIGHBOURHOOD, _NEGLIGIBLE_STEP = 5, 0.015


def sparse_edges(data: Tensor, blur: Tensor, steps: Tensor, price: float) -> tuple[Tensor, Tensor]:
    """Minimises ‖k ∗ u − z‖² + price · (the number of pixels where ∇u is not zero), by half-quadratic splitting.

    `data` and `blur` are the spectra of z and k, and `steps` is a first guess at ∇u. This gives the sparse gradient,
    and the u that it was cut from.
    """
    grid = steps.shape[-2], steps.shape[-1]
    matched, passed, rough = blur.conj() * data, power(blur), roughness(grid, steps)
    for turn in range(_ROUNDS):
        share = _FIRST_COUPLING * _GROWTH**turn
        sparse = steps * (steps.square().sum(-3, keepdim=True) > 1 / share)
        if turn < _ROUNDS - 1:
            coupling = share * price
            pulled = matched + rfft2(coupling * gradient_adjoint(sparse))
            steps = gradient(scene := irfft2(pulled * (passed + coupling * rough).reciprocal(), s=grid))
    return sparse, scene


def _local_mean(x: Tensor) -> Tensor:
    for dim in (-2, -1):
        size, padded = x.shape[dim], wrap(x, dim, _NEIGHBOURHOOD // 2, _NEIGHBOURHOOD // 2)
        x = reduce(torch.add, (padded.narrow(dim, start, size) for start in range(_NEIGHBOURHOOD)))
    return x / _NEIGHBOURHOOD**2


def isolation(steps: Tensor) -> Tensor:
    """Near 1 at a lone step, and near 0 at thin lines and texture, which mislead a fit (Xu and Jia, 2010)."""
    total = _local_mean(steps.square().sum(-3, keepdim=True).sqrt())
    return _local_mean(steps).square().sum(-3, keepdim=True) / (total + _NEGLIGIBLE_STEP) ** 2

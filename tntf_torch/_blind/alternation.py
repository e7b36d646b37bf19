"""Improves a kernel by turns: find the sharp edges with it, then fit it to them."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from .._model.blur import power
from .edges import isolation, sparse_edges
from .fitting import non_negative_fit, pruned
from .fourier import gradient, roughness, transfer
from .views import Level, View, view_of

# A Wiener filter's penalty, per unit of the noise's variance and of the kernel's energy.
_PENALTY_OF_NOISE, _PENALTY_OF_ENERGY = 12, 0.5
_FIRST_FILLS = 5
# What a unit of the noise's variance adds to the price of an edge. Every other turn, the price is so much higher.
_PRICE_OF_NOISE, _DEARER = 10, 2.5
# The ridge of the fit, which past this many pixels grows with them.
_RIDGE, _RIDGE_AREA = 400, 256**2


class Temper(NamedTuple):
    """No one setting suits every scene, so the search tries several."""

    price: float
    """Of an edge, in units of the picture's squared contrast."""
    faint: float
    """Taps below this share of the peak are dropped."""


def _wiener(view: View, kernel: Tensor, blur: Tensor) -> Tensor:
    penalty = _PENALTY_OF_NOISE * view.noise**2 + _PENALTY_OF_ENERGY * kernel.square().sum()
    return blur.conj() * (power(blur) + penalty * roughness(view.grid, kernel)).reciprocal()


def _refilled(view: View, predicted: Tensor) -> Tensor:
    """The prediction stands in beyond the frame and in the gaps, and at clipped pixels if it is brighter."""
    brighter = torch.addcmul(view.picture, view.clipped, (predicted - view.picture).relu())
    return torch.where(view.known, brighter, predicted)


def _turn(view: View, kernel: Tensor, filled: Tensor, temper: Temper) -> tuple[Tensor, Tensor]:
    """The next kernel, and the picture refilled."""
    grid, blur, weight, data = view.grid, transfer(kernel, view.grid), view.weight[:, None], rfft2(filled)
    restored = data * _wiener(view, kernel, blur)
    filled = _refilled(view, irfft2(blur * restored, s=grid))
    price = temper.price + _PRICE_OF_NOISE * view.noise**2
    edges, scene = sparse_edges(data, blur, gradient(irfft2(restored, s=grid)), price)

    residual = rfft2(weight * (gradient(filled) - irfft2(blur * rfft2(edges), s=grid)))
    lone = rfft2(edges * (isolation(gradient(scene)) * weight * (1 - view.clipped[:, None])))
    ridge = _RIDGE * max(view.area / _RIDGE_AREA, 1)
    curvature, slope = power(lone).sum((0, 1)) + ridge, (lone.conj() * residual).sum((0, 1)) - ridge * blur
    return pruned(non_negative_fit(kernel, curvature, slope, grid), temper.faint), filled


def _first_fill(view: View, kernel: Tensor) -> Tensor:
    blur, filled = transfer(kernel, view.grid), view.picture
    kept = blur * _wiener(view, kernel, blur)
    for _ in range(_FIRST_FILLS):
        filled = _refilled(view, irfft2(kept * rfft2(filled), s=view.grid))
    return filled


def alternated(level: Level, kernel: Tensor, turns: int, temper: Temper) -> Tensor:
    view = view_of(level, len(kernel))
    filled = _first_fill(view, kernel)
    for left in reversed(range(turns)):
        kernel, filled = _turn(view, kernel, filled, temper._replace(price=temper.price * _DEARER ** (left % 2)))
    return kernel

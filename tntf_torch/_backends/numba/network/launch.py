"""Hands (N, C, H, W) features to the networks' kernels. Results have their channels last in memory."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...operators import HeadFactors
from .. import threads
from ..kernels.vectors import LANES
from . import compression, ends, patches, winograd
from .products import ROWS
from .winograd import FAR, MAX_CHANNELS, NEAR, POSITIONS, SPACING


def suits(*channels: int) -> bool:
    """Whether the kernels take features with these numbers of channels."""
    return all(count % LANES == 0 and count <= MAX_CHANNELS for count in channels)


def suits_patches(weight: Tensor) -> bool:
    return suits(len(weight)) and weight[0].numel() % LANES == 0 and weight[0].numel() + LANES <= patches.MAX_PATCH


def _array(x: Tensor) -> np.ndarray:
    return (x.permute(0, 2, 3, 1) if x.ndim == 4 else x).detach().contiguous().numpy()


def _rows(x: Tensor) -> np.ndarray:
    return _array(x).reshape(len(x), x.shape[2], -1)


def _pixels(x: Tensor) -> np.ndarray:
    return _array(x).reshape(len(x), x.shape[2] * x.shape[3], x.shape[1])


def _allocate(like: Tensor, *shape: int) -> Tensor:
    count, channels, height, width = shape or like.shape
    return like.new_empty(count, height, width, channels).permute(0, 3, 1, 2)


def _scratch(x: Tensor) -> Any:
    return threads.scratch((threads.thread_count(x.numel() // 4), 4, POSITIONS * SPACING), x.dtype)


@cache
def _filter_transform() -> Tensor:
    """(36, 9): each row evaluates a filter's polynomial at a pair of points, over the points' Lagrange factors."""
    points = np.array([0, NEAR, -NEAR, FAR, -FAR])
    factors = (points[:, None] - points + np.eye(len(points))).prod(1)
    rows = np.vstack([np.vander(points, 3, increasing=True) / factors[:, None], [0, 0, 1]])
    return torch.from_numpy(np.kron(rows, rows).astype(np.float32))


def _convolve_tiles(x: Tensor, taps: Tensor, bias: Tensor, kind: int, other: Tensor, in_place: bool = False) -> Tensor:
    """Correlate with (3, 3, C, K) taps, padding by 1. `kind` says how the `other` features come in.

    The result may take their place, if they have their channels last.
    """
    pixels, filters = _array(x), _filter_transform() @ taps.detach().reshape(9, -1)
    out = other if in_place else _allocate(x, len(x), len(bias), *x.shape[2:])
    ending = kind, _array(bias), _array(other).ravel()
    threads.run(
        winograd.convolve, _scratch(x), _array(out).ravel(), pixels.ravel(), pixels.shape, _array(filters), ending
    )
    return out


def apply_block(
    x: Tensor, first: Tensor, first_bias: Tensor, second: Tensor, second_bias: Tensor, in_place: bool = False
) -> tuple[Tensor, Tensor]:
    """The result of a residual block, and the features between its two convolutions."""
    hidden = _convolve_tiles(x, first.permute(2, 3, 1, 0), first_bias, winograd.RECTIFY, x)
    return _convolve_tiles(hidden, second.permute(2, 3, 1, 0), second_bias, winograd.ADD_OTHER, x, in_place), hidden


def pull_back_block(grad: Tensor, hidden: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients of x and of the first convolution's result."""

    def apply_adjoint(x: Tensor, weight: Tensor, kind: int, other: Tensor) -> Tensor:
        return _convolve_tiles(x, weight.permute(2, 3, 0, 1).flip(0, 1), x.new_zeros(weight.shape[1]), kind, other)

    grad_hidden = apply_adjoint(grad, second, winograd.KEEP_WHERE_OTHER_IS_POSITIVE, hidden)
    return apply_adjoint(grad_hidden, first, winograd.ADD_OTHER, grad), grad_hidden


def differentiate_filters(x: Tensor, grad: Tensor) -> Tensor:
    """The gradient of a 3×3 convolution's weight, from its input and the gradient of its result."""
    pixels, channels, outputs, scratch = _array(x), x.shape[1], grad.shape[1], _scratch(x)
    sums = x.new_zeros(len(scratch), POSITIONS, (channels + ROWS) * outputs)
    given = pixels.ravel(), pixels.shape, _array(grad).ravel(), outputs
    threads.run(winograd.sum_filter_gradients, scratch, sums.numpy(), *given)
    taps = (_filter_transform().T @ sums).sum(0).view(3, 3, -1, outputs)[:, :, :channels]
    return taps.permute(3, 2, 0, 1).contiguous()


def convolve_strided(fine: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    side, matrix = weight.shape[2], weight.permute(2, 3, 1, 0).flatten(0, 2)
    out = _allocate(fine, len(fine), len(weight), *((size - side) // 2 + 1 for size in fine.shape[2:]))
    threads.run(patches.convolve, _scratch(out), _rows(out), _rows(fine), _array(matrix), _array(bias), side)
    return out


def add_transposed(fine: Tensor, coarse: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """In place, so `fine` must have its channels last."""
    side, matrix = weight.shape[2], weight.permute(0, 2, 3, 1).flatten(1)
    given = _rows(coarse), _array(matrix), _array(bias.repeat(side)), side
    threads.run(patches.add_transposed, _scratch(coarse), _rows(fine), *given)
    return fine


def differentiate_strided(fine: Tensor, coarse: Tensor, side: int) -> Tensor:
    """The gradient of the weight of either convolution: one of the features is its input, and the other a gradient."""
    scratch, patch = _scratch(coarse), side**2 * fine.shape[1]
    sums = fine.new_zeros(len(scratch), patch + ROWS, coarse.shape[1])
    threads.run(patches.sum_matrix_gradients, scratch, sums.numpy(), _rows(fine), _rows(coarse), side)
    return sums.sum(0)[:patch].view(side, side, fine.shape[1], -1).permute(3, 2, 0, 1).contiguous()


def _by_group(x: Tensor, groups: int) -> np.ndarray:
    """(groups, planes, ...), from (B, C, ...)."""
    return x.detach().contiguous().numpy().reshape(groups, -1, *x.shape[2:])


def stack_views(u: Tensor, v: Tensor, scale: Tensor, planes: int, size: Sequence[int]) -> Tensor:
    groups = len(u) * u.shape[1] // planes
    out, scales = _allocate(u, groups, 2 * planes, *size), _by_group(scale.flatten(1), groups)
    threads.run(ends.stack_views, _scratch(out), _array(out), _by_group(u, groups), _by_group(v, groups), scales)
    return out


def predict(
    outputs: Sequence[Tensor], x: Tensor, head: Sequence[Tensor], images: Sequence[Tensor], factors: HeadFactors
) -> None:
    """Fills `outputs`, which are the new u and w and the thresholds. `head` is its weight and its bias."""
    (new_u, new_w, thresholds), groups = outputs, len(x)
    planes = len(new_u) * new_u.shape[1] // groups
    by_plane = torch.cat([head[0].T, head[1][None]]).unflatten(1, (planes, -1))
    padded = _array(F.pad(by_plane, (0, ends.PLANE_COLUMNS - by_plane.shape[2])).flatten(1))
    units = [_by_group(unit.flatten(1), groups) for unit in factors[:4:2]]
    maps = [np.empty((0, 0, 0, 0), np.float32) if each is None else _by_group(each, groups) for each in factors[1:4:2]]
    arrays = tuple(_by_group(each, groups) for each in (new_u, new_w, thresholds.transpose(2, 3), *images))
    given = (padded[:-1], padded[-1]), arrays[3:], (units[0], maps[0], units[1], maps[1], np.float32(factors.largest))
    threads.run(ends.predict, _scratch(x), arrays[:3], _rows(x), *given)


def compress(
    x: Tensor, sigma: Tensor, memory: Tensor, code: Tensor, retention: Tensor, bend: float, out: Tensor | None = None
) -> Tensor:
    out = _allocate(x) if out is None else out
    given = _pixels(x), _pixels(sigma)[..., 0], _pixels(memory), _array(code), _array(retention), bend
    threads.run(compression.compress, _scratch(x), _pixels(out), *given)
    return out


def pull_back_compression(
    grad: Tensor, x: Tensor, sigma: Tensor, memory: Tensor, retention: Tensor, bend: float
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    scratch, (grad_x, grad_sigma, grad_memory) = _scratch(x), map(_allocate, (x, sigma, memory))
    sums = x.new_zeros(2, len(scratch), *x.shape[:2])
    grads = _pixels(grad_x), _pixels(grad_sigma)[..., 0], _pixels(grad_memory), *sums.numpy()
    inputs = _pixels(x), _pixels(sigma)[..., 0], _pixels(memory), _array(retention)
    threads.run(compression.pull_back, scratch, grads, _pixels(grad), inputs, bend)
    return grad_x, grad_sigma, grad_memory, sums[0].sum(0), sums[1].sum((0, 1))

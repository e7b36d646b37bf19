"""Convolution with a field of kernels: each kernel spreads its share of the scene, and the results are added."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors.complex import power
from .._tensors.constants import constant
from .._tensors.padding import unwrap, wrap
from .convolution import Convolution
from .grid import Grid, fast_size


class Placement(NamedTuple):
    """Where a tile lies in its picture, along one axis."""

    first: int
    whole: int
    is_periodic: bool = False


@lru_cache(64)
def _tabulate_shares(count: int, length: int, placement: Placement) -> tuple[tuple[float, ...], ...]:
    """(count, length): each kernel's share of each pixel, along one axis."""
    first, whole, is_periodic = placement
    pixels = (pixel % whole if is_periodic else pixel for pixel in range(first, first + length))
    places = [min(max((pixel + 0.5) * count / whole - 0.5, 0), count - 1) for pixel in pixels]
    return tuple(tuple(max(1 - abs(place - index), 0) for place in places) for index in range(count))


def _find_supports(table: tuple[tuple[float, ...], ...]) -> dict[int, slice]:
    """For each kernel that has a share of any pixel."""
    used = {index: [pixel for pixel, share in enumerate(shares) if share] for index, shares in enumerate(table)}
    return {index: slice(pixels[0], pixels[-1] + 1) for index, pixels in used.items() if pixels}


class _Patch(NamedTuple):
    """The part of the grid that one kernel spreads."""

    source: tuple[slice, slice]
    target: tuple[slice, slice]
    """On the grid with a rim as wide as the kernel reaches."""
    share: Tensor
    grid: Grid
    transfer: Tensor


class VaryingConvolution(Convolution):
    """For (rows, columns, h, w) kernels. Each is applied by an FFT that is only as large as its share of the grid."""

    def __init__(
        self,
        kernels: Tensor,
        grid: Grid,
        placements: Sequence[Placement],
        *,
        reflect: bool = False,
        prefilter: Tensor | None = None,
    ) -> None:
        self.kernel, self.grid, self.reflect, self.prefilter = kernels, grid, reflect, prefilter
        self.placements, self.rims = placements, [(taps // 2, (taps - 1) // 2) for taps in kernels.shape[2:]]
        tables = [
            _tabulate_shares(kernels.shape[axis], grid.shape[axis], at._replace(first=at.first - grid.margins(axis)[0]))
            for axis, at in enumerate(placements)
        ]
        self.shares = down, across = [constant(table, kernels) for table in tables]
        self.patches = []
        for (row, rows), (column, columns) in product(*(_find_supports(table).items() for table in tables)):
            target = [
                slice(span.start, span.stop + sum(rim)) for span, rim in zip((rows, columns), self.rims, strict=True)
            ]
            own = Grid.periodic([fast_size(span.stop - span.start) for span in target])
            share = down[row, rows, None] * across[column, columns]
            self.patches.append(
                _Patch((rows, columns), (target[0], target[1]), share, own, own.fft(kernels[row, column]))
            )

    @property
    def gain(self) -> Tensor:
        """The mean norm of its kernels."""
        return torch.stack([power(patch.transfer).amax() for patch in self.patches]).sqrt().mean().view(1, 1, 1, 1)

    def norm_bound(self) -> Tensor:
        """By Schur's test."""
        absolute = VaryingConvolution(self.kernel.abs(), self.grid, self.placements, reflect=self.reflect)
        rows = absolute.forward(self.kernel.new_ones(1, 1, *self.grid.shape))
        columns = absolute.adjoint(torch.ones_like(rows))
        most = 1 if self.prefilter is None else self.prefilter.amax(self.grid.axes, keepdim=True)
        return most * (rows.amax() * columns.amax()).sqrt().view(1, 1, 1, 1)

    def _spread(self, x: Tensor) -> Tensor:
        total = None
        for source, target, share, grid, transfer in self.patches:
            spread = grid.ifft(grid.fft(x[..., *source] * share) * transfer)
            if total is None:
                sizes = (size + sum(rim) for size, rim in zip(self.grid.shape, self.rims, strict=True))
                total = spread.new_zeros(*x.shape[:2], *sizes)
            part = total[..., *target]
            part += spread[..., : part.shape[2], : part.shape[3]]
        assert total is not None
        return unwrap(unwrap(total, -2, *self.rims[0]), -1, *self.rims[1])

    def _gather(self, x: Tensor) -> Tensor:
        padded, total = wrap(wrap(x, -2, *self.rims[0]), -1, *self.rims[1]), None
        for source, target, share, grid, transfer in self.patches:
            gathered = grid.ifft(grid.fft(padded[..., *target]) * transfer.conj())
            total = gathered.new_zeros(x.shape) if total is None else total
            part = total[..., *source]
            part += gathered[..., : len(share), : share.shape[1]] * share
        assert total is not None
        return total

    def periodic(self, x: Tensor, transposed: bool = False) -> Tensor:
        if transposed:
            return self.grid.filter(self._gather(x), self.prefilter)
        return self._spread(self.grid.filter(x, self.prefilter))

    def blend_transfers(self, grid: Grid, rows: Tensor, columns: Tensor) -> Tensor:
        """(rows, columns, ...): the transfer function on `grid` of the blur at each of these pixels."""
        down, across = (shares[:, pixels] for shares, pixels in zip(self.shares, (rows, columns), strict=True))
        transfers = torch.view_as_real(grid.transfer_function(self.kernel))
        return torch.view_as_complex(torch.einsum("ry,cx,rc...->yx...", down, across, transfers).contiguous())

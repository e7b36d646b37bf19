"""Blur by true convolution about (h // 2, w // 2), with its exact adjoint and its norm."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._backends.operators import launcher
from .._checks import check_images, check_option, kernel_for
from .._tensors import can_read, full_precision, mirror, needs_grad, unmirror, unwrap
from .grid import Grid

# Up to this many multiplications per pixel, filtering beats a pair of FFTs on the CPU.
_MOST_DIRECT_TAPS = 128


def spectrum(kernel: Tensor, shape: tuple[int, int]) -> Tensor:
    """The transfer function on a periodic grid; a kernel larger than the grid wraps round."""
    for dim in (-2, -1):
        size = kernel.shape[dim]
        padded = F.pad(kernel, (*(0, 0) * (-dim - 1), 0, shape[dim]))
        kernel = unwrap(padded, dim, size // 2, size - size // 2)
    return torch.fft.rfft2(kernel)


def power(transfer: Tensor) -> Tensor:
    return transfer.real.square() + transfer.imag.square()


class Separable(NamedTuple):
    """A filter as a short sum of outer products, which covers both separable and small kernels."""

    columns: Tensor
    across: Tensor
    up: int
    left: int

    @staticmethod
    def of(taps: Tensor, up: int, left: int, planes: tuple[int, ...]) -> "Separable | None":
        """Correlation with `taps`, whose entry (up, left) lies on the pixel; None where FFTs are faster."""
        if sum(taps.shape[-2:]) > _MOST_DIRECT_TAPS:
            return None
        columns, values, across = torch.linalg.svd(taps.detach().double(), full_matrices=False)
        rank = int((values > values[..., :1] * torch.finfo(taps.dtype).eps).sum(-1).max())
        factors = [(columns * values[..., None, :]).mT[..., :rank, :], across[..., :rank, :]]
        factors = [F.pad(factor, (0, -factor.shape[-1] % 4)).to(taps.dtype).contiguous() for factor in factors]
        if rank * sum(factor.shape[-1] for factor in factors) > _MOST_DIRECT_TAPS:
            return None
        if taps.shape[0] * taps.shape[1] > 1:
            factors = [factor.expand(*planes, -1, -1).contiguous() for factor in factors]
        return Separable(factors[0], factors[1], up, left)

    def __call__(self, x: Tensor) -> Tensor:
        out = x.new_empty(x.shape)
        launcher("numba").convolve(out, x, *self)
        return out


class Blur:
    """The map from images on `grid` to the observed picture, for a kernel (B or 1, C or 1, h, w).

    With `reflect`, the scene beyond the picture is its mirror image, whatever the grid holds there.
    `planes`, the images' (B, C), allows Numba's direct filters where no gradient is needed.
    """

    def __init__(
        self, kernel: Tensor, grid: Grid, *, reflect: bool = False, planes: tuple[int, ...] | None = None
    ) -> None:
        self.kernel, self.grid, self.reflect = kernel, grid, reflect
        self.transfer = spectrum(kernel, grid.shape)
        self.planes = planes if can_read(kernel) else None
        self._direct: dict[bool, Separable | None] = {}

    @property
    def gain(self) -> Tensor:
        """The norm of the periodic convolution, (B or 1, C or 1, 1, 1)."""
        return power(self.transfer).amax((-2, -1), keepdim=True).sqrt()

    def norm_bound(self) -> Tensor:
        """At least ‖K‖, and equal to it on a periodic picture."""
        if not self.reflect:
            return self.gain
        # Reflection counts some pixels twice. Schur's test bounds the norm by row and column sums.
        absolute = Blur(self.kernel.abs(), self.grid, reflect=True)
        columns = absolute.adjoint(self.kernel.new_ones(1, 1, *self.grid.picture)).amax((-2, -1), keepdim=True)
        return (columns * absolute.gain).sqrt()

    def _filter(self, transposed: bool) -> Separable | None:
        if self.planes is not None and transposed not in self._direct:
            height, width = self.kernel.shape[-2:]
            if transposed:
                self._direct[True] = Separable.of(self.kernel, height // 2, width // 2, self.planes)
            else:
                flipped = self.kernel.flip(-2, -1)
                self._direct[False] = Separable.of(flipped, (height - 1) // 2, (width - 1) // 2, self.planes)
        return self._direct.get(transposed)

    def normal_filter(self) -> Separable | None:
        """KᵀK on the periodic grid as one direct filter, if that is the fastest way."""
        height, width = self.kernel.shape[-2:]
        if self.planes is None or 2 * (height + width) > _MOST_DIRECT_TAPS:
            return None
        shape = (2 * height - 1, 2 * width - 1)
        lags = torch.fft.irfft2(power(torch.fft.rfft2(self.kernel.detach().double(), s=shape)), s=shape)
        taps = lags.roll((height - 1, width - 1), (-2, -1)).to(self.kernel.dtype)
        return Separable.of(taps, height - 1, width - 1, self.planes)

    def periodic(self, x: Tensor, transposed: bool = False) -> Tensor:
        """Convolve on the whole grid."""
        direct = None if needs_grad(x, self.kernel) else self._filter(transposed)
        if direct is not None:
            return direct(x)
        transfer = self.transfer.conj() if transposed else self.transfer
        return torch.fft.irfft2(torch.fft.rfft2(x) * transfer, s=self.grid.shape)

    def forward(self, x: Tensor) -> Tensor:
        if self.reflect:
            x = self.grid.crop(x)
            for dim in (-2, -1):
                x = mirror(x, dim, *self.grid.margins(dim))
        return self.grid.crop(self.periodic(x))

    def adjoint(self, z: Tensor) -> Tensor:
        x = self.periodic(self.grid.embed(z), transposed=True)
        if not self.reflect:
            return x
        for dim in (-2, -1):
            x = unmirror(x, dim, *self.grid.margins(dim))
        return self.grid.embed(x)


def blur(images: Tensor, kernel: Any, boundary: str = "reflect") -> Tensor:
    """Convolve (B, C, H, W) images with a kernel as the layers model it, differentiably.

    `boundary` is "reflect" (about the edge pixels) or "circular".

    >>> point = torch.zeros(1, 1, 1, 5).index_fill(3, torch.tensor(2), 1)
    >>> blur(point, [[1, 2, 3]], "circular").round().int().flatten().tolist()
    [0, 1, 2, 3, 0]
    """
    check_images("images", images)
    check_option("boundary", boundary, ("reflect", "circular"))
    if len(images) == 0:
        return images.clone()
    with full_precision(images) as dtype:
        x = images.to(dtype)
        kernel = kernel_for(kernel, x)
        grid = Grid.around(x.shape, kernel, boundary)
        return Blur(kernel, grid, reflect=boundary == "reflect").forward(grid.embed(x)).to(images.dtype)

"""Blur by true convolution about (h // 2, w // 2), with its exact adjoint and its norm."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._checks import check_images, check_option, kernel_for
from .._tensors.modes import full_precision, working_dtype
from .._tensors.padding import mirror, unmirror, unwrap
from .grid import Grid


def spectrum(kernel: Tensor, shape: tuple[int, int]) -> Tensor:
    """The transfer function on a periodic grid; a kernel larger than the grid wraps round."""
    for dim in (-2, -1):
        size = kernel.shape[dim]
        padded = F.pad(kernel, (*(0, 0) * (-dim - 1), 0, shape[dim]))
        kernel = unwrap(padded, dim, size // 2, size - size // 2)
    return torch.fft.rfft2(kernel)


def power(transfer: Tensor) -> Tensor:
    return transfer.real.square() + transfer.imag.square()


class Blur:
    """The map from images on `grid` to the observed picture, for a kernel (B or 1, C or 1, h, w).

    With `reflect`, the scene beyond the picture is its mirror image, whatever the grid holds there.
    `emphasis` is a further real, positive factor for each frequency, which `gain` does not count.
    """

    def __init__(self, kernel: Tensor, grid: Grid, *, reflect: bool = False, emphasis: Tensor | None = None) -> None:
        self.kernel, self.grid, self.reflect, self.emphasis = kernel, grid, reflect, emphasis
        self.of_kernel = spectrum(kernel, grid.shape)
        self.transfer = self.of_kernel if emphasis is None else self.of_kernel * emphasis

    @property
    def gain(self) -> Tensor:
        """The norm of the periodic convolution, (B or 1, C or 1, 1, 1)."""
        return power(self.of_kernel).amax((-2, -1), keepdim=True).sqrt()

    def norm_bound(self) -> Tensor:
        """At least ‖K‖, and equal to it on a periodic picture."""
        most = 1 if self.emphasis is None else self.emphasis.amax((-2, -1), keepdim=True)
        if not self.reflect:
            return most * self.gain
        # Reflection counts some pixels twice. Schur's test bounds the norm by row and column sums.
        absolute = Blur(self.kernel.abs(), self.grid, reflect=True)
        columns = absolute.adjoint(self.kernel.new_ones(1, 1, *self.grid.picture)).amax((-2, -1), keepdim=True)
        return most * (columns * absolute.gain).sqrt()

    def periodic(self, x: Tensor, transposed: bool = False) -> Tensor:
        """Convolve on the whole grid."""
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

    Examples:
        >>> point = torch.zeros(1, 1, 1, 5).index_fill(3, torch.tensor(2), 1)
        >>> blur(point, [[1, 2, 3]], "circular").round().int().flatten().tolist()
        [0, 1, 2, 3, 0]
    """
    check_images("images", images)
    check_option("boundary", boundary, ("reflect", "circular"))
    if len(images) == 0:
        return images.clone()
    dtype = working_dtype(images)
    with full_precision(images):
        x = images.to(dtype).contiguous()  # Older builds of MKL refuse an expanded tensor.
        kernel = kernel_for(kernel, x)
        grid = Grid.around(x.shape, kernel, boundary)
        return Blur(kernel, grid, reflect=boundary == "reflect").forward(grid.embed(x)).to(images.dtype)

"""True convolution about (h // 2, w // 2) on a grid, with its exact adjoint and its norm."""

from torch import Tensor

from .._tensors.complex import power
from .._tensors.padding import mirror, unmirror
from .grid import Grid


class Convolution:
    """The map from images on `grid` to the observed picture, for a kernel (B or 1, C or 1, h, w).

    With `reflect`, the scene beyond the picture is its mirror image, whatever the grid holds there.
    `prefilter` is a further real, positive factor for each frequency, which `gain` does not count.
    """

    def __init__(self, kernel: Tensor, grid: Grid, *, reflect: bool = False, prefilter: Tensor | None = None) -> None:
        self.kernel, self.grid, self.reflect, self.prefilter = kernel, grid, reflect, prefilter
        self.kernel_transfer = grid.transfer_function(kernel)
        self.transfer = self.kernel_transfer if prefilter is None else self.kernel_transfer * prefilter

    @property
    def gain(self) -> Tensor:
        """The norm of the periodic convolution, (B or 1, C or 1, 1, 1)."""
        return power(self.kernel_transfer).amax(self.grid.axes, keepdim=True).sqrt()

    def norm_bound(self) -> Tensor:
        """At least ‖K‖, and equal to it on a periodic picture."""
        most = 1 if self.prefilter is None else self.prefilter.amax(self.grid.axes, keepdim=True)
        if not self.reflect:
            return most * self.gain
        # Reflection counts some pixels twice. Schur's test bounds the norm by row and column sums.
        absolute = Convolution(self.kernel.abs(), self.grid, reflect=True)
        columns = absolute.adjoint(self.kernel.new_ones(1, 1, *self.grid.picture)).amax(self.grid.axes, keepdim=True)
        return most * (columns * absolute.gain).sqrt()

    def periodic(self, x: Tensor, transposed: bool = False) -> Tensor:
        """Convolve on the whole grid."""
        return self.grid.filter(x, self.transfer.conj() if transposed else self.transfer)

    def forward(self, x: Tensor) -> Tensor:
        if self.reflect:
            x = self.grid.crop(x)
            for axis in self.grid.axes:
                x = mirror(x, axis, *self.grid.margins(axis))
        return self.grid.crop(self.periodic(x))

    def adjoint(self, z: Tensor) -> Tensor:
        x = self.periodic(self.grid.embed(z), transposed=True)
        if not self.reflect:
            return x
        for axis in self.grid.axes:
            x = unmirror(x, axis, *self.grid.margins(axis))
        return self.grid.embed(x)

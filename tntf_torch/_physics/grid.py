"""The periodic grid that the solver works on: its spatial axes, its FFTs, and where the picture lies in it."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._tensors.padding import mirror

Boundary = Literal["unknown", "circular", "reflect"]
BOUNDARIES = ("unknown", "circular", "reflect")

# Free pixels beyond the kernel's reach, so that the regulariser does not tie opposite edges together.
MARGIN = 8
# The side of the learned layer's coarsest pixels, which must fall alike in a tile and in the whole picture.
STRIDE = 4
# Beyond an edge, the rise over its last two pixels goes on this many times, ever slower. From the training pictures.
_SLOPE_REACH, _SLOPE_DECAY = 1.25, 0.75


def fast_size(size: int) -> int:
    """The next multiple of `STRIDE` with no prime factor above 7, which is quick for FFTs."""
    size += -size % STRIDE
    while True:
        rest = size
        for prime in (2, 3, 5, 7):
            while rest % prime == 0:
                rest //= prime
        if rest == 1:
            return size
        size += STRIDE


class Grid(NamedTuple):
    """The spatial axes are the last `len(shape)` axes of a tensor, however many that is."""

    shape: tuple[int, ...]
    picture: tuple[int, ...]

    @staticmethod
    def periodic(shape: Sequence[int]) -> "Grid":
        return Grid(tuple(shape), tuple(shape))

    @staticmethod
    def around(picture: Sequence[int], kernel: Tensor | None, boundary: str) -> "Grid":
        """With margins that the kernel cannot reach across, unless the picture is periodic itself."""
        if boundary == "circular":
            return Grid.periodic(picture)
        taps = [1] * len(picture) if kernel is None else kernel.shape[-len(picture) :]
        # One or two lines may wrap around, since they are their own mirror image. That saves most of the grid.
        sizes = (n if n <= 2 and count == 1 else n + count - 1 + MARGIN for n, count in zip(picture, taps, strict=True))
        shape = map(fast_size, sizes)
        return Grid(tuple(shape), tuple(picture))

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))

    @property
    def is_padded(self) -> bool:
        return self.shape != self.picture

    def margins(self, axis: int) -> tuple[int, int]:
        extra = self.shape[axis] - self.picture[axis]
        before = extra // (2 * STRIDE) * STRIDE
        return before, extra - before

    def fft(self, x: Tensor) -> Tensor:
        """The half spectrum of a real tensor. One that is smaller than the grid is padded with zeros at its ends."""
        return torch.fft.rfftn(x, s=self.shape, dim=self.axes)

    def ifft(self, spectrum: Tensor, norm: str = "backward") -> Tensor:
        return torch.fft.irfftn(spectrum, s=self.shape, dim=self.axes, norm=norm)

    def frequencies(self, like: Tensor) -> list[Tensor]:
        """Along each axis, in cycles a pixel, as `fft` orders them."""
        *full, half = self.shape
        options: dict[str, Any] = {"dtype": like.real.dtype, "device": like.device}
        return [*(torch.fft.fftfreq(size, **options) for size in full), torch.fft.rfftfreq(half, **options)]

    def mean_over_frequencies(self, half: Tensor) -> Tensor:
        """Of a symmetric spectrum, from the half that `fft` gives."""
        mirrored = half[..., 1 : (self.shape[-1] + 1) // 2]
        return (half.sum(self.axes, keepdim=True) + mirrored.sum(self.axes, keepdim=True)) / math.prod(self.shape)

    def filter(self, x: Tensor, transfer: Tensor | None) -> Tensor:
        """Periodic convolution. None is no filter."""
        return x if transfer is None else self.ifft(self.fft(x) * transfer)

    def transfer_function(self, kernel: Tensor) -> Tensor:
        """Of a kernel whose centre is at size // 2 along each axis. One that is larger than the grid wraps round."""
        sizes = kernel.shape[-len(self.shape) :]
        for axis, size in zip(self.axes, sizes, strict=True):
            kernel = F.pad(kernel, (*(0, 0) * (-axis - 1), 0, -size % self.shape[axis]))
            if size > self.shape[axis]:
                kernel = kernel.unflatten(axis, (-1, self.shape[axis])).sum(axis - 1)
        return self.fft(kernel.roll([-(size // 2) for size in sizes], self.axes))

    def crop(self, x: Tensor, overhang: Sequence[tuple[int, int]] = ()) -> Tensor:
        """The picture, and `overhang` more pixels before and after it along each axis."""
        for axis in self.axes:
            before, after = overhang[axis] if overhang else (0, 0)
            x = x.narrow(axis, self.margins(axis)[0] - before, before + self.picture[axis] + after)
        return x

    def embed(self, x: Tensor) -> Tensor:
        """Pad with zeros: the adjoint of `crop`."""
        return F.pad(x, [pad for axis in self.axes[::-1] for pad in self.margins(axis)]) if self.is_padded else x

    def extend(self, x: Tensor, beyond: Callable[[Tensor, int, int, int], Tensor] = mirror) -> Tensor:
        """Pad with what lies `beyond` each edge, fading into that of the opposite edge, so there is no jump."""
        for dim in self.axes:
            before, after = self.margins(dim)
            gap, size = before + after, x.shape[dim]
            if gap:
                padded = beyond(x, dim, gap, gap)
                fade = _distances(x, dim, gap) / (gap + 1)
                fade = fade * fade * (3 - 2 * fade)
                bridge = torch.lerp(padded.narrow(dim, gap + size, gap), padded.narrow(dim, 0, gap), fade)
                x = torch.cat([bridge.narrow(dim, after, before), x, bridge.narrow(dim, 0, after)], dim)
        return x


def _distances(like: Tensor, dim: int, count: int) -> Tensor:
    """1 to `count` along `dim`."""
    return torch.arange(1, count + 1, dtype=like.dtype, device=like.device).reshape(count, *[1] * (-dim - 1))


def follow_slope(x: Tensor, dim: int, before: int, after: int) -> Tensor:
    """Pad by following each edge's slope as it dies away: a good guess at how widely blurred data goes on."""

    def onward(edge: int, inner: int, count: int) -> Tensor:
        last = x.narrow(dim, edge, 1)
        return last + (last - x.narrow(dim, inner, 1)) * _SLOPE_REACH * (1 - _SLOPE_DECAY ** _distances(x, dim, count))

    end = x.shape[dim] - 1
    return torch.cat([onward(0, min(2, end), before).flip(dim), x, onward(end, max(end - 2, 0), after)], dim)

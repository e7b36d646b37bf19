"""The periodic grid that the solver works on, and where the picture lies in it."""

from collections.abc import Callable
from typing import Literal, NamedTuple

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
    shape: tuple[int, int]
    picture: tuple[int, int]

    @staticmethod
    def around(picture: tuple[int, ...], kernel: Tensor | None, boundary: str) -> "Grid":
        height, width = picture[-2:]
        if boundary == "circular":
            return Grid((height, width), (height, width))
        rows, columns = (1, 1) if kernel is None else kernel.shape[-2:]
        return Grid((fast_size(height + rows - 1 + MARGIN), fast_size(width + columns - 1 + MARGIN)), (height, width))

    @property
    def is_padded(self) -> bool:
        return self.shape != self.picture

    def margins(self, dim: int) -> tuple[int, int]:
        extra = self.shape[dim] - self.picture[dim]
        before = extra // (2 * STRIDE) * STRIDE
        return before, extra - before

    def crop(self, x: Tensor) -> Tensor:
        return x.narrow(-2, self.margins(-2)[0], self.picture[0]).narrow(-1, self.margins(-1)[0], self.picture[1])

    def embed(self, x: Tensor) -> Tensor:
        """Pad with zeros: the adjoint of `crop`."""
        return F.pad(x, (*self.margins(-1), *self.margins(-2))) if self.is_padded else x

    def extend(self, x: Tensor, beyond: Callable[[Tensor, int, int, int], Tensor] = mirror) -> Tensor:
        """Pad with what lies `beyond` each edge, fading into that of the opposite edge, so there is no jump."""
        for dim in (-2, -1):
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

"""The periodic grid that the solver works on, and where the picture lies in it."""

from typing import Literal, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._tensors import mirror

Boundary = Literal["unknown", "circular", "reflect"]
BOUNDARIES = ("unknown", "circular", "reflect")

# Free pixels beyond the kernel's reach, so that the regulariser does not tie opposite edges together.
MARGIN = 8


def fast_size(size: int) -> int:
    """The next multiple of 4 with no prime factor above 7: quick for FFTs, and it can be halved twice."""
    size += -size % 4
    while True:
        rest = size
        for prime in (2, 3, 5, 7):
            while rest % prime == 0:
                rest //= prime
        if rest == 1:
            return size
        size += 4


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
        # A multiple of 4, so that the learned layer's coarse pixels fall alike in a tile and in the whole.
        before = extra // 8 * 4
        return before, extra - before

    def crop(self, x: Tensor) -> Tensor:
        return x.narrow(-2, self.margins(-2)[0], self.picture[0]).narrow(-1, self.margins(-1)[0], self.picture[1])

    def embed(self, x: Tensor) -> Tensor:
        """Pad with zeros: the adjoint of `crop`."""
        return F.pad(x, (*self.margins(-1), *self.margins(-2))) if self.is_padded else x

    def extend(self, x: Tensor) -> Tensor:
        """Pad with each edge's mirror image, fading into that of the opposite edge, so there is no jump."""
        for dim in (-2, -1):
            before, after = self.margins(dim)
            gap, size = before + after, x.shape[dim]
            if gap:
                mirrored = mirror(x, dim, gap, gap)
                fade = torch.arange(1, gap + 1, dtype=x.dtype, device=x.device) / (gap + 1)
                fade = (fade * fade * (3 - 2 * fade)).reshape(gap, *[1] * (-dim - 1))
                bridge = torch.lerp(mirrored.narrow(dim, gap + size, gap), mirrored.narrow(dim, 0, gap), fade)
                x = torch.cat([bridge.narrow(dim, after, before), x, bridge.narrow(dim, 0, after)], dim)
        return x

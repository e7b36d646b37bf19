"""The exact step where K is the identity."""

import torch
from torch import Tensor

from ..._tensors.caching import StepCache
from ..grid import Grid
from .base import LeastSquaresStep


class PointwiseStep(LeastSquaresStep):
    """Denoising and inpainting. The grid's margins have no weight."""

    def __init__(self, z: Tensor, weight: Tensor | None, grid: Grid) -> None:
        self.grid, self.weight = grid, weight
        on_grid = grid.embed(z.new_ones(grid.picture) if weight is None else weight)
        self.share_of_data = StepCache(lambda gamma: 1 - 1 / (1 + gamma * on_grid), on_grid)
        self._set_data(z)

    def _set_data(self, z: Tensor) -> None:
        self.z, self.padded = z, self.grid.embed(z)

    def predict(self, u: Tensor) -> Tensor:
        return self.grid.crop(u)

    def prox(self, v: Tensor, gamma: Tensor, carry: Tensor | None) -> tuple[Tensor, None]:
        return torch.lerp(v, self.padded, self.share_of_data(gamma)), None

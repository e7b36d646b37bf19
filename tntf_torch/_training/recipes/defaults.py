"""Fits a table of `TNTF`'s default steps and weights, by gradient descent through the solver from its values now."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..._atomic import atomic_write
from ..._layers.classical import TNTF
from ..._physics.linear_operator import LinearOperator
from ..._physics.models import blur
from ..._terms import weights
from ..examples import Batch
from ..loader import split_pictures
from ..loop import Recipe, Report, Schedule, fit
from ..simulate.batches import Samples

# Each table, and the side of the crops that it is fitted on.
TABLES = {
    "blur": (weights.FITTED, 64),
    "gaps": (weights.FITTED_FOR_GAPS, 48),
    "inpainting": (weights.FITTED_FOR_INPAINTING, 36),
}
# The higher terms take larger values, so their coefficients must move more slowly.
_PACE = (1, 0.4, 0.5, 0.2, 0.15, 1, 0.4, 0.4)


@dataclass(frozen=True)
class _Settings:
    table: str


class _Table(nn.Module):
    def __init__(self, start: Any) -> None:
        super().__init__()
        self.start = torch.tensor(start)
        self.change = nn.Parameter(torch.zeros_like(self.start))

    def forward(self) -> Tensor:
        return self.start + torch.tensor(_PACE)[: self.start.shape[1]] * self.change


def _draw_gaps(batch: Batch, step: int, sigma: Tensor) -> tuple[Tensor, dict[str, Any]]:
    """Inpainting at odd steps; super-resolution and blur as an operator at the others."""
    clean, kernel, factor = batch.clean, batch.kernel, 2 + step % 3 // 2
    if step % 2:
        return clean, {"data_weights": torch.rand_like(clean) > 0.8 * torch.rand_like(sigma)}
    if step % 4 or kernel is None:
        operator = LinearOperator(lambda x: F.avg_pool2d(x, factor), like=clean)
    else:
        operator = LinearOperator(lambda x: blur(x, kernel, "circular"), like=clean)
    return operator.forward(clean), {"operator": operator}


class _DefaultsRecipe(Recipe[_Table]):
    optimiser, max_gradient_norm = torch.optim.Adam, 0.3

    def __init__(self, pictures: list[Tensor], table: str) -> None:
        self.settings = _Settings(table)
        self.samples = Samples(split_pictures(pictures)[0], seed=0, batch_size=4, patch=TABLES[table][1], plain=True)

    def build(self, checkpoint: dict[str, Any] | None) -> _Table:
        return _Table(TABLES[self.settings.table][0])

    def loss(self, model: _Table, step: int) -> Tensor:
        torch.manual_seed(step)
        batch, table = self.samples.batch(step), self.settings.table
        if table == "blur":
            # Some longer runs, so that more iterations do no harm.
            boundary: Any = batch.boundary
            layer = TNTF(batch.kernel, boundary=boundary, iterations=80 if step % 6 == 0 else None)
            z, sigma, given = batch.degraded, batch.sigma, dict[str, Any]()
        else:
            layer = TNTF(regularizer="dct" if table == "inpainting" else "tntf")
            sigma = torch.empty(len(batch.clean), 1, 1, 1).uniform_(-6.5, -2.5).exp()
            z, given = _draw_gaps(batch, 1 if table == "inpainting" else step, sigma)
            z = z + sigma * torch.randn_like(z)
        layer._table = model()
        errors = (layer(z, sigma, **given) - batch.clean).square().mean((1, 2, 3))
        # A whole picture's PSNR is set by its detailed parts, so those crops count for more.
        detail = (batch.clean.diff().square().mean((1, 2, 3)) / 0.004).clamp_max(2)
        return (detail * (errors + 1e-5).log()).mean()

    def export(self, model: _Table, output: Path) -> None:
        with atomic_write(output / "table.txt") as file:
            file.writelines(f"{tuple(round(value, 3) for value in row)},\n".encode() for row in model().tolist())


def fit_defaults(pictures: list[Tensor], output: Path, table: str, steps: int, report: Report) -> None:
    """Writes table.txt, whose rows go into `_terms/weights.py`."""
    fit(_DefaultsRecipe(pictures, table), Schedule(steps, 0.06, cooldown=1, warm_up_steps=1), output, report=report)

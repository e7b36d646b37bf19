"""Simulating takes longer than fitting, so examples are kept in files."""

from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch import Tensor

from ...._atomic import atomic_write

_EXAMPLES_PER_FILE = 1000


def load_or_simulate(stem: Path, count: float, simulate: Callable[[int], Sequence[Tensor]]) -> list[Tensor]:
    """The stacked parts of at least one example. `simulate` takes a seed."""
    total, files = max(round(count), 1), []
    for first in range(0, total, _EXAMPLES_PER_FILE):
        seeds = range(first, min(first + _EXAMPLES_PER_FILE, total))
        path = stem.with_name(f"{stem.name}-{first}-{seeds.stop}.pt")
        if not path.exists():
            parts = [torch.stack(part) for part in zip(*map(simulate, seeds), strict=True)]
            with atomic_write(path) as file:
                torch.save(parts, file)
        files.append(torch.load(path, weights_only=True))
    return [torch.cat(parts) for parts in zip(*files, strict=True)]

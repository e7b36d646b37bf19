"""A picture file in memory: its pages, and all that must survive being written again."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

ORIENTATION_TAG = 274


@dataclass
class Page:
    pixels: np.ndarray
    """(H, W, C) as stored, alpha last."""
    alphas: int = 0
    orientation: int = 1
    nominal: float | None = None
    """The value of white, where the file says so."""
    white_is_zero: bool = False
    is_thumbnail: bool = False
    layout: dict[str, Any] = field(default_factory=dict)
    """What its own format needs to write the page as it was."""

    def upright(self) -> np.ndarray:
        """A view of the pixels as they are shown."""
        pixels = self.pixels.swapaxes(0, 1) if self.orientation in (5, 6, 7, 8) else self.pixels
        pixels = pixels[::-1] if self.orientation in (3, 4, 7, 8) else pixels
        return pixels[:, ::-1] if self.orientation in (2, 3, 6, 7) else pixels

    def planes(self) -> np.ndarray:
        """A (C, H, W) view of the upright colour channels, which can be written to."""
        return np.moveaxis(self.upright(), 2, 0)[: self.pixels.shape[2] - self.alphas]

    @property
    def is_cmyk(self) -> bool:
        return bool(self.layout.get("mode") == "CMYK" or self.layout.get("photometric") == 5)


@dataclass
class Picture:
    format: str
    pages: list[Page]
    icc_profile: bytes | None = None
    dpi: tuple[float, float] | None = None
    exif: bytes | None = None
    layout: dict[str, Any] = field(default_factory=dict)
    """What its own format needs to write the file as it was."""


def check_size(pixels: int, limit: int) -> None:
    if pixels > limit:
        raise ValueError(f"it has {pixels:,} pixels, and the limit is {limit:,}")

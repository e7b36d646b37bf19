"""A picture file in memory: its pages, and all that must survive being written again."""

import importlib
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, Literal

import numpy as np

from .._axes import copy_planes
from .spool import Spool

ORIENTATION_TAG = 274
EXIF_HEADER = b"Exif\0\0"
# Each page takes time, however small it is.
_MOST_TINY_PAGES, _TINY_PAGE = 1000, 16


class UnreadableError(ValueError):
    """Says in our own words why a file is refused."""


@dataclass
class Page:
    pixels: np.ndarray
    """(H, W, C) as stored, alpha last."""
    alphas: int = 0
    orientation: int = 1
    nominal: float | None = None
    """The value of white, where the file says so."""
    white_is_zero: bool = False
    role: Literal["picture", "overview", "attachment"] = "picture"
    """An overview is rebuilt from its picture. An attachment, such as a mask or a map of errors, is copied."""
    invalid: np.ndarray | None = None
    """(H, W, C or 1): true where the file says that there is no measurement."""
    no_data: np.generic | None = None
    """The value that says so."""
    scaling: tuple[float, float] = (1, 0)
    """The factor and the offset that turn a stored value into the measured one."""
    channel: tuple[int, int] | None = None
    """Which of how many channels it is, if the file says how its pages are ordered."""
    layout: dict[str, Any] = field(default_factory=dict)
    """What its own format needs to write the page as it was."""

    def _shown(self, stored: np.ndarray) -> np.ndarray:
        shown = stored.swapaxes(0, 1) if self.orientation in (5, 6, 7, 8) else stored
        shown = shown[::-1] if self.orientation in (3, 4, 7, 8) else shown
        return shown[:, ::-1] if self.orientation in (2, 3, 6, 7) else shown

    def upright(self) -> np.ndarray:
        """A view of the pixels as they are shown."""
        return self._shown(self.pixels)

    def planes(self) -> np.ndarray:
        """A (C, H, W) view of the upright colour channels, which can be written to."""
        return np.moveaxis(self.upright(), 2, 0)[: self.pixels.shape[2] - self.alphas]

    def mask(self) -> np.ndarray | None:
        """`invalid`, laid out as `planes`."""
        return None if self.invalid is None else np.moveaxis(self._shown(self.invalid), 2, 0)

    def clear_pixels(self) -> np.ndarray | None:
        """(1, H, W): where a lone alpha channel is zero. One that is zero throughout is only padding."""
        alpha = self.upright()[None, ..., -1]
        return alpha == 0 if self.alphas == 1 and alpha.any() and not alpha.all() else None

    def store(self, result: np.ndarray) -> None:
        """Replace `planes`, but not where they are invalid, and never by a value that the file cannot mean."""
        planes, mask = self.planes(), self.mask()
        if self.nominal is not None and result.dtype.kind in "iu":
            result = result.clip(0 if result.dtype.kind == "u" else -int(self.nominal) - 1, int(self.nominal))
        if self.no_data is not None:
            result = np.where(result == self.no_data, _beside(self.no_data, planes), result)
        copy_planes(planes, result if mask is None else np.where(mask, planes, result))

    @property
    def is_cmyk(self) -> bool:
        return bool(self.layout.get("mode") == "CMYK" or self.layout.get("photometric") == 5)


def _beside(value: Any, towards: np.ndarray) -> np.ndarray:
    if towards.dtype.kind == "f":
        return np.nextafter(value, towards)
    return value + (towards > value).astype(towards.dtype) - (towards < value).astype(towards.dtype)


@dataclass
class Picture:
    format: str
    pages: list[Page]
    icc_profile: bytes | None = None
    dpi: tuple[float, float] | None = None
    exif: bytes | None = None
    """With `EXIF_HEADER`."""
    xmp: bytes | None = None
    iptc: bytes | None = None
    layout: dict[str, Any] = field(default_factory=dict)
    """What its own format needs to write the file as it was."""
    extras: list[str] = field(default_factory=list)
    """The names of what only its own format keeps."""
    lost: list[str] = field(default_factory=list)
    """The names of what will not be written."""
    spool: Spool | None = None
    """Where its pixels lie, if they do not fit in memory."""

    def __post_init__(self) -> None:
        self.exif = EXIF_HEADER + self.exif.removeprefix(EXIF_HEADER) if self.exif else None

    def main_pages(self) -> list[Page]:
        """The pages to work on."""
        return [page for page in self.pages if page.role == "picture"]


def check_size(pixels: int, limit: int, pages: int = 1) -> None:
    """`pixels` are those of all the pages."""
    if pixels > limit:
        raise UnreadableError(f"it has {pixels:,} pixels, and the limit is {limit:,}")
    if pages > _MOST_TINY_PAGES and pixels < _TINY_PAGE * pages:
        raise UnreadableError(f"it has {pages:,} pages of under {_TINY_PAGE} pixels; the limit is {_MOST_TINY_PAGES:,}")


def count_pixels(height: int, width: int, channels: int) -> int:
    """Each four channels count as a page."""
    return height * width * -(-channels // 4)


def optional_library(module: str, package: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UnreadableError(f"{purpose} needs {package}; install it with: pip install {package}") from error


def squeeze_channel(page: Page) -> np.ndarray:
    """Contiguous, and (H, W) if there is one channel."""
    return np.ascontiguousarray(page.pixels[..., 0] if page.pixels.shape[2] == 1 else page.pixels)


def white_of(bits: int, dtype: np.dtype) -> float | None:
    """For integers of `bits` bits, unless they fill their type."""
    return None if dtype.kind not in "iu" or bits >= 8 * dtype.itemsize else 2.0 ** (bits - (dtype.kind == "i")) - 1


def bits_of(page: Page) -> int:
    dtype = page.pixels.dtype
    return 8 * dtype.itemsize if page.nominal is None else int(page.nominal).bit_length() + (dtype.kind == "i")

"""Finds the invalid pixels, in a batch of pictures of one shape and type."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from ..._estimation.pixels import missing
from ..._estimation.pixels.highlights import Optics, clipped_highlights
from ..._estimation.pixels.scale import range_of_type, range_of_values
from ..._estimation.pixels.statistics import PixelStatistics, compute_statistics
from ..._tensors.dtypes import to_computable_dtype
from ..._tensors.host import count_true, select_rows, to_device, to_host
from ..._tensors.modes import can_read
from ..jobs import Findings

_FAULTS, _HIGHLIGHTS = "hot, dead or struck by rays", "at clipped highlights"
# Past this share, faults are the picture itself, such as a halftone, or one that is sharper than its kernel says.
_MOST_FAULTS = 0.1
# Past these shares there is a warning.
_MANY_FAULTS, _MANY_HIGHLIGHTS = 0.02, 0.1


def _only(marks: Tensor, pictures: Tensor) -> Tensor:
    return marks if can_read(marks) and pictures.all() else marks & pictures[:, None, None, None]


@dataclass
class Screening:
    """(B, C, H, W) pictures, and what has been found wrong with them so far. No tensor is ever written to."""

    pixels: Tensor
    values: Tensor
    """The same, in a type that can be computed with."""
    counts: list[Counter[str]]
    """Of each picture's invalid pixels, by cause."""
    invalid: Tensor | None = None
    """(B, 1, H, W), or None for none."""
    kept: Tensor | None = None
    """(B, C or 1, H, W): the invalid values that come back as they were. The others are filled in."""
    _statistics: list[PixelStatistics] | None = None

    @staticmethod
    def all_valid(pixels: Tensor) -> "Screening":
        return Screening(pixels, to_computable_dtype(pixels), [Counter() for _ in range(len(pixels))])

    @staticmethod
    def of(pixels: Tensor, masks: Tensor | None) -> "Screening":
        """Without the pixels that can be ruled out before the noise is known."""
        screening = Screening.all_valid(pixels)
        values = screening.values
        if masks is not None:
            screening._mark_invalid(masks, "masked", keep=True)
        total = values.sum() if pixels.is_floating_point() else values.new_zeros(())
        total, corners, has_lines = to_host(total, missing.may_be_fill(values), missing.may_have_dead_lines(values))
        if not total.isfinite():
            screening._mark_invalid(~values.isfinite(), "not finite", keep=True)
        if corners.any():
            screening._mask_margin_fill(corners.bool())
        for lines in missing.dead_lines(values) if has_lines.any() else ():
            screening._mark_invalid(lines, "in dead lines", keep=False)
        return screening

    @property
    def area(self) -> int:
        return self.pixels.shape[2] * self.pixels.shape[3]

    def part(self, rows: Sequence[int]) -> "Screening":
        """Some of the pictures, in rising order."""
        if len(rows) == len(self.pixels):
            return self
        pixels = select_rows(self.pixels, rows)
        invalid, kept = (None if marks is None else select_rows(marks, rows) for marks in (self.invalid, self.kept))
        statistics = None if self._statistics is None else [self._statistics[row] for row in rows]
        return Screening(
            pixels, to_computable_dtype(pixels), [self.counts[row] for row in rows], invalid, kept, statistics
        )

    def _mark_invalid(self, where: Tensor, cause: str, *, keep: bool) -> list[int]:
        """`where` is (B, C or 1, H, W). Returns how many pixels of each picture were still valid there."""
        anywhere = where if where.shape[1] == 1 else where.amax(1, keepdim=True)
        new = to_host(count_true(anywhere if self.invalid is None else anywhere & ~self.invalid))[0].long().tolist()
        if any(new):
            self.invalid, self._statistics = anywhere if self.invalid is None else self.invalid | anywhere, None
            for counts, count in zip(self.counts, new, strict=True):
                counts += Counter({cause: count})
        if keep and self.invalid is not None:
            self.kept = where if self.kept is None else self.kept | where
        return new

    def _mask_margin_fill(self, corners: Tensor) -> None:
        """`corners` is (B, 4), on the host: those whose colour may be fill. The first that is, counts."""
        for corner in range(4):
            if corners[:, corner].any():
                runs = missing.Runs.of(self.values, missing.corner_colours(self.values)[:, corner])
                is_fill, is_mixed = (flags.bool() & corners[:, corner] for flags in to_host(*runs.classify()))
                if is_fill.any():
                    margins = runs.margins(*(to_device(flags, self.values.device) for flags in (is_fill, is_mixed)))
                    self._mark_invalid(margins.fill, "of fill at the margins", keep=True)
                    self._mark_invalid(margins.mixed, "mixed with that fill", keep=True)
                    corners = corners & ~is_fill[:, None]

    def mask_outliers(self, faults: Tensor, rows: Sequence[int]) -> list[float]:
        """In those pictures alone. Returns the share of each picture that is new."""
        is_asked = to_device([row in rows for row in range(len(faults))], faults.device)
        few = _only(faults, is_asked & (count_true(faults) <= _MOST_FAULTS * self.area))
        return [count / self.area for count in self._mark_invalid(few, _FAULTS, keep=False)]

    def mask_highlights(self, optics: Sequence[Optics]) -> None:
        if (clipped := clipped_highlights(self.values, self.invalid, optics)) is not None:
            all_lost = clipped if self.invalid is None else clipped | self.invalid
            self._mark_invalid(_only(clipped, count_true(all_lost) < self.area), _HIGHLIGHTS, keep=True)

    def valid_pixels(self, row: int) -> int:
        return self.area - self.counts[row].total()

    def statistics(self) -> list[PixelStatistics]:
        if self._statistics is None:
            self._statistics = compute_statistics(self.values, self.invalid)
        return self._statistics

    def nominal_ranges(self) -> list[float]:
        if own := range_of_type(self.pixels.dtype):
            return [own] * len(self.pixels)
        statistics = self.statistics() if self.invalid is None else compute_statistics(self.values, self.kept)
        return [range_of_values(self.pixels.dtype, stats) for stats in statistics]

    def report(self, row: int, findings: Findings) -> None:
        counts = ", ".join(f"{count:,} {cause}" for cause, count in self.counts[row].items())
        findings.notes.append(f"pixels left out: {counts or 'none'}")
        faults, highlights = (self.counts[row][cause] / self.area for cause in (_FAULTS, _HIGHLIGHTS))
        if faults > _MANY_FAULTS:
            findings.warnings.append(f"{faults:.0%} of its pixels were taken for faults, and filled in")
        if highlights > _MANY_HIGHLIGHTS:
            findings.warnings.append(f"{highlights:.0%} of it is at clipped highlights, which stay blurred")

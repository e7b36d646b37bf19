"""Finds the invalid pixels, in a batch of pictures of one shape and type."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._estimation.pixels import no_data
from ..._estimation.pixels.dead_lines import find_dead_lines, may_have_dead_lines
from ..._estimation.pixels.highlights import Optics, clipped_highlights
from ..._estimation.pixels.scale import range_of_type, range_of_values
from ..._estimation.pixels.statistics import PixelStatistics, compute_statistics, valid_extreme
from ..._physics.smoothing import dilate_mask
from ..._tensors.dtypes import as_bits, to_computable_dtype
from ..._tensors.host import count_true, select_rows, to_device, to_host
from ..._tensors.modes import can_read
from ..jobs import Findings

_FAULTS, _HIGHLIGHTS, _NO_DATA = "hot, dead or struck by rays", "at clipped highlights", "with no reading"
_DEAD_LINES = "in dead lines"
# The others come back as they were.
_FILLED = (_FAULTS, _DEAD_LINES)
# Past these shares there is a warning.
_MANY_FAULTS, _MANY_HIGHLIGHTS = 0.02, 0.1


def _only(marks: Tensor, pictures: Tensor) -> Tensor:
    return marks if can_read(marks) and pictures.all() else marks & pictures[:, None, None, None]


def _find_middle_value(values: Tensor, invalid: Tensor) -> Tensor:
    """(B, 1, 1, 1): one that is no extreme."""
    least, greatest = (valid_extreme(values, invalid, greatest=each).double() for each in (False, True))
    return (least / 2 + greatest / 2).nan_to_num().to(values.dtype).view(-1, 1, 1, 1)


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
    is_corrected: bool = False
    """Whether the values have lost their stripes or been stabilised."""

    @staticmethod
    def all_valid(pixels: Tensor) -> "Screening":
        return Screening(pixels, to_computable_dtype(pixels), [Counter() for _ in range(len(pixels))])

    @staticmethod
    def of(pixels: Tensor, masks: Tensor | None) -> "Screening":
        """Without the pixels that can be ruled out before the noise is known."""
        screening = Screening.all_valid(pixels)
        values = screening.values
        if masks is not None:
            screening._mark_invalid({"masked": masks})
        total = values.sum() if pixels.is_floating_point() else values.new_zeros(())
        total, has_lines = to_host(total, may_have_dead_lines(values))
        if not total.isfinite():
            screening._mark_invalid({"not finite": ~values.isfinite()})
        for lines in find_dead_lines(values) if has_lines.any() else ():
            screening._mark_invalid({_DEAD_LINES: lines})
        screening._mask_no_data()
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
        values = select_rows(self.values, rows) if self.is_corrected else to_computable_dtype(pixels)
        return Screening(
            pixels, values, [self.counts[row] for row in rows], invalid, kept, statistics, self.is_corrected
        )

    def select_plane(self, rows: slice, columns: slice) -> "Screening":
        """One plane of each mosaic. It is not searched by itself, since there a star is as small as a hot pixel."""
        plane = Screening.all_valid(as_bits(self.pixels)[..., rows, columns].contiguous().view(self.pixels.dtype))
        if self.invalid is not None:
            marks = ({} if self.kept is None else {_NO_DATA: self.kept}) | {_FAULTS: self.invalid}
            plane._mark_invalid({cause: where[..., rows, columns].contiguous() for cause, where in marks.items()})
        return plane

    def _mark_invalid(self, marks: dict[str, Tensor]) -> list[int]:
        """Each cause has (B, C or 1, H, W) marks. Returns how many pixels of each picture were still valid there."""
        invalid, newly = self.invalid, []
        for where in marks.values():
            anywhere = where if where.shape[1] == 1 else where.amax(1, keepdim=True)
            newly.append(count_true(anywhere if invalid is None else anywhere & ~invalid))
            invalid = anywhere if invalid is None else invalid | anywhere
        by_cause = torch.stack(to_host(*newly), 1).long()
        if by_cause.any():
            self.invalid, self._statistics = invalid, None
            for counts, new in zip(self.counts, by_cause.tolist(), strict=True):
                counts += Counter(dict(zip(marks, new, strict=True)))
        for cause, where in marks.items():
            if cause not in _FILLED and self.invalid is not None:
                self.kept = where if self.kept is None else self.kept | where
        return by_cause.sum(1).tolist()

    def _mask_no_data(self) -> None:
        values = self.values
        if self.invalid is not None:  # A constant in the gaps has no steps after it, and so counts for nothing.
            values = values.where(~self.invalid, _find_middle_value(values, self.invalid))
        colours, rows = no_data.find_candidates(values)
        is_no_data, is_mixed, is_scattered = (
            flags.bool() for flags in to_host(*no_data.judge_candidates(values, colours, rows))
        )
        if not is_no_data.any():
            return
        marks = {kind: torch.zeros_like(values[:, :1], dtype=torch.bool) for kind in (_NO_DATA, _FAULTS)}
        for index in is_no_data.any(0).nonzero()[:, 0].tolist():
            found = no_data.locate_colour(values, colours[:, index], from_edges=index >= no_data.EXTREMES)
            mixed, scattered, counts = (
                to_device(flags[:, index], values.device) for flags in (is_mixed, is_scattered, is_no_data)
            )
            # A value that does not repeat may be the peak of a star, so it is left to the search for outliers.
            found = _only(found, counts & (count_true(found) > 1))
            regions = found
            if is_scattered.any():
                single = _only(no_data.keep_scattered(found), scattered)
                regions = found & ~single
                marks[_FAULTS] |= _only(single, no_data.stand_alone(values, single))
            marks[_NO_DATA] |= regions | _only(dilate_mask(regions, 1), mixed) if is_mixed.any() else regions
        self._mark_invalid(marks)

    def with_values(self, values: Tensor) -> "Screening":
        """The same pictures and findings, to be measured in other values."""
        return replace(self, values=values, _statistics=None, is_corrected=True)

    def as_stored(self) -> "Screening":
        return self.with_values(to_computable_dtype(self.pixels)) if self.is_corrected else self

    def mask_outliers(self, faults: Tensor, rows: Sequence[int]) -> list[float]:
        """In those pictures alone. Returns the share of each picture that is new."""
        is_asked = to_device([row in rows for row in range(len(faults))], faults.device)
        return [count / self.area for count in self._mark_invalid({_FAULTS: _only(faults, is_asked)})]

    def mask_highlights(self, optics: Sequence[Optics]) -> None:
        if (clipped := clipped_highlights(self.values, self.invalid, optics)) is not None:
            all_lost = clipped if self.invalid is None else clipped | self.invalid
            self._mark_invalid({_HIGHLIGHTS: _only(clipped, count_true(all_lost) < self.area)})

    def has_highlights(self, row: int) -> bool:
        return self.counts[row][_HIGHLIGHTS] > 0

    def fault_share(self, row: int) -> float:
        return self.counts[row][_FAULTS] / self.area

    def valid_pixels(self, row: int) -> int:
        return self.area - self.counts[row].total()

    def statistics(self) -> list[PixelStatistics]:
        if self._statistics is None:
            self._statistics = compute_statistics(self.values, self.invalid)
        return self._statistics

    def nominal_ranges(self) -> list[float]:
        if own := range_of_type(self.pixels.dtype):
            return [own] * len(self.pixels)
        statistics = self.statistics() if self.invalid is self.kept else compute_statistics(self.values, self.kept)
        return [range_of_values(self.pixels.dtype, stats) for stats in statistics]

    def report(self, row: int, findings: Findings, has_kernel: bool) -> None:
        counts = ", ".join(f"{count:,} {cause}" for cause, count in self.counts[row].items())
        findings.notes.append(f"pixels left out: {counts or 'none'}")
        lines, highlights = (self.counts[row][cause] / self.area for cause in (_DEAD_LINES, _HIGHLIGHTS))
        # The lines may be a drawn grid, and a kernel that is wider than the blur makes detail look like outliers.
        if (doubtful := lines + self.fault_share(row) * has_kernel) > _MANY_FAULTS:
            findings.warn("many-faults", f"{doubtful:.0%} of its pixels were taken for faults, and filled in")
        if highlights > _MANY_HIGHLIGHTS:
            findings.warn(
                "clipped-highlights", f"{highlights:.0%} of it is at clipped highlights, which hide its detail"
            )

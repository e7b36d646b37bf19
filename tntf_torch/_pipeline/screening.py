"""Decides which pixels to believe, in a batch of pictures of one shape and type."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from .._estimation import gaps
from .._estimation.highlights import Optics, clipped_highlights
from .._estimation.scale import range_of_type, range_of_values
from .._estimation.summary import Summary, summarise
from .._tensors.dtypes import comparable
from .._tensors.host import chosen, counted, fetched, sent
from .._tensors.modes import can_read
from .jobs import Findings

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
    """Of each picture's untrusted pixels, by cause."""
    untrusted: Tensor | None = None
    """(B, 1, H, W), or None for none."""
    kept: Tensor | None = None
    """(B, C or 1, H, W): the untrusted values that come back as they were. The others are filled in."""
    _summaries: list[Summary] | None = None

    @staticmethod
    def trusting(pixels: Tensor) -> "Screening":
        return Screening(pixels, comparable(pixels), [Counter() for _ in range(len(pixels))])

    @staticmethod
    def of(pixels: Tensor, masks: Tensor | None) -> "Screening":
        """Without the pixels that can be ruled out before the noise is known."""
        screening = Screening.trusting(pixels)
        values = screening.values
        if masks is not None:
            screening._leave_out(masks, "masked", keep=True)
        total = values.sum() if pixels.is_floating_point() else values.new_zeros(())
        total, corners, has_lines = fetched(total, gaps.may_be_fill(values), gaps.may_have_dead_lines(values))
        if not total.isfinite():
            screening._leave_out(~values.isfinite(), "not finite", keep=True)
        if corners.any():
            screening._leave_out_fill(corners.bool())
        for lines in gaps.dead_lines(values) if has_lines.any() else ():
            screening._leave_out(lines, "in dead lines", keep=False)
        return screening

    @property
    def area(self) -> int:
        return self.pixels.shape[2] * self.pixels.shape[3]

    def part(self, rows: Sequence[int]) -> "Screening":
        """Some of the pictures, in rising order."""
        if len(rows) == len(self.pixels):
            return self
        pixels = chosen(self.pixels, rows)
        untrusted, kept = (None if marks is None else chosen(marks, rows) for marks in (self.untrusted, self.kept))
        summaries = None if self._summaries is None else [self._summaries[row] for row in rows]
        return Screening(pixels, comparable(pixels), [self.counts[row] for row in rows], untrusted, kept, summaries)

    def _leave_out(self, where: Tensor, cause: str, *, keep: bool) -> list[int]:
        """`where` is (B, C or 1, H, W). Returns how many pixels of each picture were still trusted there."""
        anywhere = where if where.shape[1] == 1 else where.amax(1, keepdim=True)
        new = fetched(counted(anywhere if self.untrusted is None else anywhere & ~self.untrusted))[0].long().tolist()
        if any(new):
            self.untrusted, self._summaries = anywhere if self.untrusted is None else self.untrusted | anywhere, None
            for counts, count in zip(self.counts, new, strict=True):
                counts += Counter({cause: count})
        if keep and self.untrusted is not None:
            self.kept = where if self.kept is None else self.kept | where
        return new

    def _leave_out_fill(self, corners: Tensor) -> None:
        """`corners` is (B, 4), on the host: those whose colour may be fill. The first that is, counts."""
        for corner in range(4):
            if corners[:, corner].any():
                runs = gaps.Runs.of(self.values, gaps.corner_colours(self.values)[:, corner])
                is_fill, is_mixed = (verdict.bool() & corners[:, corner] for verdict in fetched(*runs.verdicts()))
                if is_fill.any():
                    margins = runs.margins(*(sent(verdict, self.values.device) for verdict in (is_fill, is_mixed)))
                    self._leave_out(margins.fill, "of fill at the margins", keep=True)
                    self._leave_out(margins.mixed, "mixed with that fill", keep=True)
                    corners = corners & ~is_fill[:, None]

    def leave_out_faults(self, faults: Tensor, rows: Sequence[int]) -> list[float]:
        """In those pictures alone. Returns the share of each picture that is new."""
        is_asked = sent([row in rows for row in range(len(faults))], faults.device)
        few = _only(faults, is_asked & (counted(faults) <= _MOST_FAULTS * self.area))
        return [count / self.area for count in self._leave_out(few, _FAULTS, keep=False)]

    def leave_out_highlights(self, optics: Sequence[Optics]) -> None:
        if (clipped := clipped_highlights(self.values, self.untrusted, optics)) is not None:
            all_lost = clipped if self.untrusted is None else clipped | self.untrusted
            self._leave_out(_only(clipped, counted(all_lost) < self.area), _HIGHLIGHTS, keep=True)

    def trusted_pixels(self, row: int) -> int:
        return self.area - self.counts[row].total()

    def summaries(self) -> list[Summary]:
        if self._summaries is None:
            self._summaries = summarise(self.values, self.untrusted)
        return self._summaries

    def nominal_ranges(self) -> list[float]:
        if own := range_of_type(self.pixels.dtype):
            return [own] * len(self.pixels)
        summaries = self.summaries() if self.untrusted is None else summarise(self.values, self.kept)
        return [range_of_values(self.pixels.dtype, summary) for summary in summaries]

    def report(self, row: int, findings: Findings) -> None:
        counts = ", ".join(f"{count:,} {cause}" for cause, count in self.counts[row].items())
        findings.notes.append(f"pixels left out: {counts or 'none'}")
        faults, highlights = (self.counts[row][cause] / self.area for cause in (_FAULTS, _HIGHLIGHTS))
        if faults > _MANY_FAULTS:
            findings.doubts.append(f"{faults:.0%} of its pixels were taken for faults, and filled in")
        if highlights > _MANY_HIGHLIGHTS:
            findings.doubts.append(f"{highlights:.0%} of it is at clipped highlights, which stay blurred")

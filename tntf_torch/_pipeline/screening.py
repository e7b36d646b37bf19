"""Decides which pixels of a picture to believe."""

from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from .._containers import as_tensor
from .._estimation import gaps, outliers
from .._estimation.highlights import SPILL, clipped_highlights, grown
from .._estimation.noise_algebra import by_channel, rescaled, typical_sigma
from .._estimation.noise_model import NoiseModel
from .._estimation.scale import Scale, nominal_range, sparse_sample
from .._model.smoothing import trusted_mean
from .jobs import Findings

_FAULTS, _HIGHLIGHTS = "hot, dead or struck by rays", "at clipped highlights"
# Rows are searched in strips of about this many values, which stay in the cache.
_STRIP_VALUES = 2**19
_BRIDGE_WIDTH = 1.5
# Past this share, faults are the picture itself, such as a halftone, or one that is sharper than its kernel says.
_MOST_FAULTS = 0.1
# Past these shares there is a warning.
_MANY_FAULTS, _MANY_HIGHLIGHTS = 0.02, 0.1


def _bridged(planes: Tensor, gaps: Tensor) -> Tensor:
    """With local means in the gaps, where NaN would hide the faults beside them."""
    usual = planes.masked_fill(gaps, 0).clamp(0, 1)  # So that a fault does not spread into the gap.
    return planes.where(~gaps, trusted_mean(usual, (~gaps).to(usual), _BRIDGE_WIDTH))


@dataclass
class Screening:
    """Some channels of a picture, and what has been found wrong with them so far."""

    pixels: np.ndarray
    trusted: np.ndarray | None = None
    """(H, W), or None for all."""
    kept: np.ndarray | None = None
    """(C or 1, H, W): the untrusted values that come back as they were. The others are filled in."""
    counts: dict[str, int] = field(default_factory=dict)
    _sample: np.ndarray | None = None

    @staticmethod
    def of(pixels: np.ndarray, mask: np.ndarray | None) -> "Screening":
        """Without the pixels that can be ruled out before the noise is known."""
        screening = Screening(pixels)
        if mask is not None:
            screening._leave_out(mask, "masked", keep=True)
        if (non_finite := gaps.non_finite(pixels)) is not None:
            screening._leave_out(non_finite, "not finite", keep=True)
        if (margins := gaps.margin_fill(pixels)) is not None:
            screening._leave_out(margins.fill[None], "of fill at the margins", keep=True)
            screening._leave_out(margins.mixed[None], "mixed with that fill", keep=True)
        if (lines := gaps.dead_lines(pixels)) is not None:
            screening._leave_out(lines[None], "in dead lines", keep=False)
        return screening

    def _leave_out(self, where: np.ndarray, cause: str, *, keep: bool) -> float:
        """`where` is (C or 1, H, W). Returns the share of the pixels that were still trusted there."""
        anywhere = np.logical_or.reduce(where)
        count = int(np.count_nonzero(anywhere if self.trusted is None else anywhere & self.trusted))
        if count:
            self.trusted = ~anywhere if self.trusted is None else self.trusted & ~anywhere
            self.counts[cause], self._sample = self.counts.get(cause, 0) + count, None
        if keep and anywhere.any():
            self.kept = where if self.kept is None else self.kept | where
        return count / anywhere.size

    def sample(self) -> np.ndarray:
        if self._sample is None:
            self._sample = sparse_sample(self.pixels, self.trusted)
        return self._sample

    def nominal_range(self) -> float:
        is_all_kept = self.kept is not None and self.kept.all()
        return nominal_range(self.pixels, None if self.kept is None or is_all_kept else ~self.kept)

    def as_batch(self) -> tuple[Tensor, Tensor | None]:
        """The picture and its untrusted pixels, as the estimates take them."""
        return as_tensor(self.pixels)[None], None if self.trusted is None else as_tensor(~self.trusted)[None, None]

    def leave_out_faults(self, noise: NoiseModel, scale: Scale, kernel: Tensor | None) -> float:
        """Hot and dead pixels, and cosmic rays. Returns the share that is new."""
        channels, height, width = self.pixels.shape
        model, thresholds = by_channel(rescaled(noise, *scale)), outliers.thresholds_for(kernel)
        faults = np.zeros((height, width), bool)
        step, margin = max(_STRIP_VALUES // (channels * width), 64), outliers.CONTEXT
        for top in range(0, height, step):
            first = max(top - margin, 0)
            rows = slice(first, top + step + margin)
            planes = as_tensor(scale.working(self.pixels[:, rows]))
            if self.kept is not None and self.kept[:, rows].any():
                planes = _bridged(planes, as_tensor(self.kept[:, rows]))
            found = outliers.find_outliers(planes, model, thresholds)
            faults[top : top + step] = found.numpy()[:, top - first :][:, :step].any(0)
        return self._leave_out(faults[None], _FAULTS, keep=False) if faults.mean() <= _MOST_FAULTS else 0.0

    def leave_out_highlights(self, noise: NoiseModel, black: float, kernel: Tensor) -> None:
        trusted = np.ones(self.pixels.shape[1:], bool) if self.trusted is None else self.trusted
        clipped = clipped_highlights(self.pixels, trusted, kernel.mean((0, 1)).numpy(), black, typical_sigma(noise))
        if clipped is not None and (trusted & ~(spilled := grown(clipped, SPILL))).any():
            self._leave_out(spilled[None], _HIGHLIGHTS, keep=True)

    def report(self, findings: Findings) -> None:
        counts = ", ".join(f"{count:,} {cause}" for cause, count in self.counts.items())
        findings.notes.append(f"pixels left out: {counts or 'none'}")
        faults, highlights = (self.counts.get(cause, 0) / self.pixels[0].size for cause in (_FAULTS, _HIGHLIGHTS))
        if faults > _MANY_FAULTS:
            findings.doubts.append(f"{faults:.0%} of its pixels were taken for faults, and filled in")
        if highlights > _MANY_HIGHLIGHTS:
            findings.doubts.append(f"{highlights:.0%} of it is at clipped highlights, which stay blurred")

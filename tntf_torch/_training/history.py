"""The log of a training run, and its best weights."""

import csv
import io
import math
from collections.abc import Sequence
from pathlib import Path

from .._atomic import atomic_write

WEIGHTS, BEST_WEIGHTS, LOG = "weights.npz", "best.npz", "log.csv"
_COLUMNS = ["step", "learning_rate", "loss", "validation_psnr"]
# In dB. The same weights give the same score to within this, unless the validation pictures have changed.
_SAME_SCORE = 0.002


def _format_rows(rows: Sequence[Sequence[object]]) -> bytes:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


class History:
    """A row without a loss holds a starting score, and only the scores from there on are compared with it."""

    def __init__(self, output: Path) -> None:
        self.output = output
        self.scores: dict[int, float] = {}
        """By step."""

    @property
    def best_step(self) -> int:
        return max(self.scores, key=lambda step: (not math.isnan(self.scores[step]), self.scores[step]))

    def _read_rows(self, last_step: int) -> list[list[str]]:
        """Those after the checkpoint belong to steps that will be taken again."""
        path = self.output / LOG
        if last_step == 0 or not path.exists():
            return []
        try:
            header, *rows = csv.reader(path.read_text("utf-8-sig").splitlines())
            rows = [row for row in rows if len(row) == len(_COLUMNS) and int(row[0]) <= last_step]
            for step, _, loss, score in rows:
                self.scores = (self.scores if loss else {}) | ({int(step): float(score)} if score else {})
            if header == _COLUMNS:
                return rows
        except (ValueError, csv.Error):
            pass
        raise ValueError(f"{path} is not as training wrote it; move it away to go on")

    def start(self, step: int, score: float) -> None:
        """For a new or a resumed run, whose weights have been written."""
        rows = self._read_rows(step)
        with atomic_write(self.output / LOG) as file:
            file.write(_format_rows([_COLUMNS, *rows]))
        if not abs(self.scores.get(step, math.inf) - score) < _SAME_SCORE:
            self.scores = {}
            self.add(step, None, None, score)

    def add(self, step: int, rate: float | None, loss: float | None, score: float | None) -> None:
        """A score is that of the weights that were last written."""
        if score is not None:
            self.scores[step] = score
            if self.best_step == step:
                with atomic_write(self.output / BEST_WEIGHTS) as file:
                    file.write((self.output / WEIGHTS).read_bytes())
        with open(self.output / LOG, "ab") as log:
            log.write(
                _format_rows([[step, *("" if value is None else f"{value:.6g}" for value in (rate, loss, score))]])
            )

"""A periodic filter that is computed only on some blocks of a plane, from a list of its taps that are not zero."""

from typing import Any

from .layout import Array, around, inlined, serial
from .vectors import LANES, load, peek, store

_ROWS_AT_ONCE = 4


@inlined
def _gather_row(line: Array, row: Array, first: int, hidden_from: int, hidden_to: int) -> None:
    """Fill `line` from row[first] on, round the end as often as needed, with zeros for the hidden columns."""
    done = 0
    while done < len(line):
        start = around(first + done, len(row))
        count = min(len(line) - done, len(row) - start)
        target = line[done:]
        for j in range(0, count, LANES):
            store(target, j, count, load(row, start + j, start + count))
        for j in range(max(hidden_from - start, 0), min(hidden_to - start, count)):
            target[j] = 0
        done += count


@inlined
def _four_rows(window: Array, stride: int, offsets: Any, taps: Array) -> Any:
    """A vector of the result in each of four rows, whose sums do not wait for each other."""
    first = second = third = fourth = load(window, 0, 0)
    for index in range(len(taps)):
        tap, at = taps[index], offsets[index]
        first, second = first + tap * peek(window, at), second + tap * peek(window, at + stride)
        third, fourth = third + tap * peek(window, at + 2 * stride), fourth + tap * peek(window, at + 3 * stride)
    return first, second, third, fourth


@serial
def add_filtered(
    part: int,
    parts: int,
    rows: Array,
    out: Array,
    base: Array,
    source: Array,
    keep: float,
    gain: Array,
    taps: Array,
    offsets: Any,
    reach: Any,
    blocks: Any,
    hidden: Any,
) -> None:
    """`offsets` place the taps in `rows`, which takes a block of the source with the `reach` of the taps around it."""
    planes, height, _ = out.shape
    stride, (above, below, before, after) = rows.shape[1], reach
    for task in range(part, planes * len(blocks), parts):
        n, block = task // len(blocks), blocks[task % len(blocks)]
        top, bottom, left, right = block[0], block[1], block[2], block[3]
        for r in range(above + bottom - top + below):
            i, line = around(top - above + r, height), rows[r][: before + right - left + after]
            hidden_to = hidden[3] if hidden[0] <= i < hidden[1] else 0
            _gather_row(line, source[n, i], left - before, hidden[2], hidden_to)
        for i in range(top, bottom, _ROWS_AT_ONCE):
            for j in range(left, right, LANES):
                # The window runs on past the end of its row, into those below.
                sums = _four_rows(rows[i - top][j - left :], stride, offsets, taps[n % len(taps)])
                for r in range(min(_ROWS_AT_ONCE, bottom - i)):
                    store(out[n, i + r], j, right, keep * load(base[n, i + r], j, right) + gain[n] * sums[r])

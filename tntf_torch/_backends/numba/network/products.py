"""The product of small matrices that lie in flat arrays. Its columns are a multiple of `LANES`."""

from typing import Any

from ..kernels.layout import Array, inlined
from ..kernels.vectors import LANES, broadcast, peek, poke, prefetch, splat

# A block of the product fills the registers: this many rows, of two vectors each.
ROWS, COLUMNS = 6, 2 * LANES


@inlined
def _add_product(sums: Any, a: Array, index: int, b: Any) -> Any:
    factor = broadcast(a, index)
    return sums[0] + factor * b[0], sums[1] + factor * b[1]


@inlined
def _add_products(sums: Any, a: Array, start: int, step: int, b: Any) -> Any:
    return (
        _add_product(sums[0], a, start, b),
        _add_product(sums[1], a, start + step, b),
        _add_product(sums[2], a, start + 2 * step, b),
        _add_product(sums[3], a, start + 3 * step, b),
        _add_product(sums[4], a, start + 4 * step, b),
        _add_product(sums[5], a, start + 5 * step, b),
    )


@inlined
def multiply(out: Array, a: Array, b: Array, sizes: tuple[int, int, int], steps: Any, accumulate: bool) -> None:
    """out (+)= a b, for `sizes` (rows, inner, columns). It goes on to a multiple of `ROWS` rows.

    `steps` are those between the rows of `out`, the rows and the columns of `a`, and the rows of `b`.
    """
    (rows, inner, columns), (out_step, row_step, inner_step, b_step) = sizes, steps
    zeros = splat(out, 0), splat(out, 0)
    for row in range(0, rows, ROWS):
        for column in range(0, columns, COLUMNS):
            # If there is only one vector left, both are that one.
            second, sums = min(LANES, columns - LANES - column), (zeros, zeros, zeros, zeros, zeros, zeros)
            for k in range(inner):
                pair = peek(b, k * b_step + column), peek(b, k * b_step + column + second)
                if not accumulate:  # The next matrix may be as far away as the last-level cache.
                    prefetch(b, (inner + k) * b_step + column)
                sums = _add_products(sums, a, row * row_step + k * inner_step, row_step, pair)
            for offset in range(ROWS):
                index, (left, right) = (row + offset) * out_step + column, sums[offset]
                if accumulate:
                    left, right = left + peek(out, index), right + peek(out, index + second)
                poke(out, index, left)
                poke(out, index + second, right)

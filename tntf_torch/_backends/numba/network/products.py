"""The product of small matrices that lie in flat arrays. Its columns are a multiple of `LANES`."""

from typing import Any

from ..kernels.layout import Array, inlined
from ..kernels.vectors import LANES, broadcast, peek, poke, prefetch, splat

# A block of the product stays in the registers: this many rows, of two or three vectors each.
ROWS = 6


@inlined
def _add_product(sums: Any, a: Array, index: int, b: Any) -> Any:
    factor = broadcast(a, index)
    return sums[0] + factor * b[0], sums[1] + factor * b[1], sums[2] + factor * b[2]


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
def _multiply_block(
    out: Array,
    a: Array,
    b: Array,
    corner: tuple[int, int],
    inner: int,
    steps: Any,
    accumulate: bool,
    second: int,
    is_wide: bool,
) -> None:
    """`second` is where the second vector starts. The compiler drops the third unless the block `is_wide`."""
    (row, column), (out_step, row_step, inner_step, b_step) = corner, steps
    zeros = splat(out, 0), splat(out, 0), splat(out, 0)
    sums = zeros, zeros, zeros, zeros, zeros, zeros
    for k in range(inner):
        start = k * b_step + column
        vectors = peek(b, start), peek(b, start + second), peek(b, start + 2 * LANES) if is_wide else zeros[2]
        if not accumulate:  # The next matrix may be as far away as the last-level cache.
            prefetch(b, start + inner * b_step)
        sums = _add_products(sums, a, row * row_step + k * inner_step, row_step, vectors)
    for offset in range(ROWS):
        index, (left, middle, right) = (row + offset) * out_step + column, sums[offset]
        if accumulate:
            left, middle = left + peek(out, index), middle + peek(out, index + second)
        poke(out, index, left)
        poke(out, index + second, middle)
        if is_wide:
            poke(out, index + 2 * LANES, right + peek(out, index + 2 * LANES) if accumulate else right)


@inlined
def multiply(out: Array, a: Array, b: Array, sizes: tuple[int, int, int], steps: Any, accumulate: bool) -> None:
    """out (+)= a b, for `sizes` (rows, inner, columns). It goes on to a multiple of `ROWS` rows.

    `steps` are those between the rows of `out`, the rows and the columns of `a`, and the rows of `b`.
    """
    rows, inner, columns = sizes
    for row in range(0, rows, ROWS):
        # Only AVX-512 has the registers for three vectors.
        if LANES == 16 and columns % (3 * LANES) == 0:
            for column in range(0, columns, 3 * LANES):
                _multiply_block(out, a, b, (row, column), inner, steps, accumulate, LANES, True)
        else:
            for column in range(0, columns, 2 * LANES):
                # If there is only one vector left, both are that one.
                second = min(LANES, columns - LANES - column)
                _multiply_block(out, a, b, (row, column), inner, steps, accumulate, second, False)

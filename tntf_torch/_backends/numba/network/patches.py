"""Convolutions with a stride of 2 and no padding, as matrix products with the patches of the fine features.

`fine` is (N, H, W · C) and `coarse` is (N, h, w · K). A patch has `side` rows of `side` pixels, in that order.
"""

from typing import Any

from ..kernels.layout import Array, inlined, serial, share
from ..kernels.vectors import LANES, load, peek, poke, store
from .products import ROWS, multiply

# The longest patch, which is also the step between the rows of the scratch space.
MAX_PATCH = 272
_PIXELS = 4 * ROWS


@inlined
def _gather(patches: Array, fine: Array, row: int, first: int, count: int, side: int, channels: int) -> None:
    for pixel in range(count):
        start = 2 * (first + pixel) * channels
        for i in range(side):
            for j in range(0, side * channels, LANES):
                values = load(fine[2 * row + i], start + j, start + side * channels)
                poke(patches, pixel * MAX_PATCH + i * side * channels + j, values)


@inlined
def copy_pixels(out: Array, coarse: Array, first: int, count: int, channels: int) -> None:
    for pixel in range(count):
        for c in range(0, channels, LANES):
            poke(out, pixel * MAX_PATCH + c, peek(coarse, (first + pixel) * channels + c))


@inlined
def _multiply_rows(out: Array, pixels: Array, count: int, matrix: Any) -> None:
    inner, columns = matrix.shape
    multiply(out, pixels, matrix[0], (count, inner, columns), (MAX_PATCH, MAX_PATCH, 1, columns), False)


@serial
def convolve(
    part: int, parts: int, rows: Array, coarse: Array, fine: Array, matrix: Array, bias: Array, side: int
) -> None:
    """`matrix` is (patch, K)."""
    (images, height, length), channels, outputs = coarse.shape, len(matrix) // side**2, len(bias)
    start, stop = share(part, parts, images * height)
    for index in range(start, stop):
        image, row = divmod(index, height)
        for first in range(0, length // outputs, _PIXELS):
            count = min(_PIXELS, length // outputs - first)
            _gather(rows[0], fine[image], row, first, count, side, channels)
            _multiply_rows(rows[1], rows[0], count, matrix)
            for pixel in range(count):
                for c in range(0, outputs, LANES):
                    value = peek(rows[1], pixel * MAX_PATCH + c) + peek(bias, c)
                    poke(coarse[image, row], (first + pixel) * outputs + c, value)


@serial
def add_transposed(
    part: int, parts: int, rows: Array, fine: Array, coarse: Array, matrix: Array, bias: Array, side: int
) -> None:
    """`matrix` is (K, patch), and `bias` is one row of a patch. Patches that overlap need each image in one part."""
    (images, height, length), inputs, run = coarse.shape, len(matrix), len(bias)
    rows_together = 1 if side == 2 else height
    start, stop = share(part, parts, images * height // rows_together)
    for index in range(start * rows_together, stop * rows_together):
        image, row = divmod(index, height)
        for first in range(0, length // inputs, _PIXELS):
            count = min(_PIXELS, length // inputs - first)
            copy_pixels(rows[0], coarse[image, row], first, count, inputs)
            _multiply_rows(rows[1], rows[0], count, matrix)
            for i in range(side):
                target = fine[image, 2 * row + i]
                for pixel in range(count):
                    left = 2 * (first + pixel) * (run // side)
                    for j in range(0, run, LANES):
                        value = peek(rows[1], pixel * MAX_PATCH + i * run + j) + load(bias, j, run)
                        store(target, left + j, left + run, value + load(target, left + j, left + run))


@serial
def sum_matrix_gradients(
    part: int, parts: int, rows: Array, sums: Array, fine: Array, coarse: Array, side: int
) -> None:
    """Adds each patch times its coarse pixel to `sums`, which is (parts, patch + ROWS, K)."""
    (images, height, length), patch, outputs = coarse.shape, sums.shape[1] - ROWS, sums.shape[2]
    start, stop = share(part, parts, images * height)
    for index in range(start, stop):
        image, row = divmod(index, height)
        for first in range(0, length // outputs, _PIXELS):
            count, pixels = min(_PIXELS, length // outputs - first), coarse[image, row, first * outputs :]
            _gather(rows[0], fine[image], row, first, count, side, patch // side**2)
            multiply(sums[part, 0], rows[0], pixels, (patch, count, outputs), (outputs, 1, MAX_PATCH, outputs), True)

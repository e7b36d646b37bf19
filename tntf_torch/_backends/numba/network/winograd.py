"""3×3 convolutions by Winograd's F(4×4, 3×3) (Lavin and Gray, 2016), which needs a quarter of the products.

Each 4×4 tile of the result comes from 6×6 pixels. Once transformed, the 36 positions are 36 independent matrix
products over the channels. Features are flat arrays of a `shape` (N, H, W, C), with zeros beyond their edges, and C is
a multiple of `LANES`. A thread takes `TILES` tiles at a time, which stay in its cache from transform to transform.
"""

from typing import Any

from ..kernels.layout import Array, inlined, serial, share
from ..kernels.vectors import LANES, if_at_least, maximum, peek, poke, prefetch, splat
from .products import ROWS, multiply

Shape = tuple[int, int, int, int]

# The polynomials are evaluated at 0, ± these two, and infinity. They round less than the usual 1 and 2.
NEAR, FAR = 0.5**0.5, 2**0.5
POSITIONS = 36
TILES = 2 * ROWS
# The steps between tiles and between positions. Being fixed, they need no registers.
# Both are odd numbers of cache lines, which keeps the rows out of each other's cache sets.
MAX_CHANNELS = 144
SPACING = TILES * MAX_CHANNELS + 48
# In float32 values.
_CACHE_LINE = 16
# What is done with the result, once the bias is added, and the `other` features.
RECTIFY, ADD_OTHER, KEEP_WHERE_OTHER_IS_POSITIVE = range(3)


@inlined
def _transform_input(d: Any) -> Any:
    near_even, near_odd = d[4] - FAR**2 * d[2], d[3] - FAR**2 * d[1]
    far_even, far_odd = d[4] - NEAR**2 * d[2], d[3] - NEAR**2 * d[1]
    return (
        d[0] + d[4] - (NEAR**2 + FAR**2) * d[2],
        near_even + NEAR * near_odd,
        near_even - NEAR * near_odd,
        far_even + FAR * far_odd,
        far_even - FAR * far_odd,
        d[1] + d[5] - (NEAR**2 + FAR**2) * d[3],
    )


@inlined
def _transform_output(m: Any) -> Any:
    near_sum, near_step, far_sum, far_step = m[1] + m[2], m[1] - m[2], m[3] + m[4], m[3] - m[4]
    return (
        m[0] + near_sum + far_sum,
        NEAR * near_step + FAR * far_step,
        NEAR**2 * near_sum + FAR**2 * far_sum,
        NEAR**3 * near_step + FAR**3 * far_step + m[5],
    )


@inlined
def _transform_gradient(y: Any) -> Any:
    """The adjoint of `_transform_output`."""
    near_even, near_odd = y[0] + NEAR**2 * y[2], NEAR * y[1] + NEAR**3 * y[3]
    far_even, far_odd = y[0] + FAR**2 * y[2], FAR * y[1] + FAR**3 * y[3]
    return y[0], near_even + near_odd, near_even - near_odd, far_even + far_odd, far_even - far_odd, y[3]


@inlined
def _peek_four(x: Array, start: int, step: int) -> Any:
    return peek(x, start), peek(x, start + step), peek(x, start + 2 * step), peek(x, start + 3 * step)


@inlined
def _peek_six(x: Array, start: int, step: int) -> Any:
    return _peek_four(x, start, step) + (peek(x, start + 4 * step), peek(x, start + 5 * step))  # noqa: RUF005


@inlined
def _poke_four(out: Array, start: int, step: int, values: Any) -> None:
    poke(out, start, values[0])
    poke(out, start + step, values[1])
    poke(out, start + 2 * step, values[2])
    poke(out, start + 3 * step, values[3])


@inlined
def _poke_six(out: Array, start: int, step: int, values: Any) -> None:
    _poke_four(out, start, step, values)
    poke(out, start + 4 * step, values[4])
    poke(out, start + 5 * step, values[5])


@inlined
def _count_tiles(shape: Shape) -> int:
    return shape[0] * ((shape[1] + 3) // 4) * ((shape[2] + 3) // 4)


@inlined
def _locate(tile: int, shape: Shape) -> tuple[int, int, int]:
    """Its image, and the row and column of its first pixel."""
    down, across = (shape[1] + 3) // 4, (shape[2] + 3) // 4
    return tile // (down * across), tile // across % down * 4, tile % across * 4


@inlined
def _find_window(spare: Array, x: Array, shape: Shape, image: int, top: int, left: int, side: int) -> Any:
    """An array, a start and a step between rows. A window that crosses an edge is copied to `spare`, with its zeros."""
    _, height, width, channels = shape
    start = ((image * height + top) * width + left) * channels
    if top >= 0 and left >= 0 and top + side <= height and left + side <= width:
        return x, start, width * channels
    for i in range(side):
        for j in range(side):
            is_inside = 0 <= top + i < height and 0 <= left + j < width
            for c in range(0, channels, LANES):
                value = peek(x, start + (i * width + j) * channels + c) if is_inside else splat(x, 0)
                poke(spare, (i * side + j) * channels + c, value)
    return spare, 0, side * channels


@inlined
def _read_inputs(out: Array, spare: Array, halfway: Array, x: Array, shape: Shape, first: int, count: int) -> None:
    channels = shape[3]
    for tile in range(count):
        image, top, left = _locate(first + tile, shape)
        window, start, step = _find_window(spare, x, shape, image, top - 1, left - 1, 6)
        for c in range(0, channels, LANES):
            for j in range(6):
                column = _peek_six(window, start + j * channels + c, step)
                _poke_six(halfway, j * LANES, 6 * LANES, _transform_input(column))
            for i in range(6):
                row = _peek_six(halfway, 6 * i * LANES, LANES)
                _poke_six(out, 6 * i * SPACING + tile * MAX_CHANNELS + c, SPACING, _transform_input(row))


@inlined
def _read_gradients(
    out: Array, spare: Array, halfway: Array, grad: Array, shape: Shape, first: int, count: int
) -> None:
    channels = shape[3]
    for tile in range(count):
        image, top, left = _locate(first + tile, shape)
        window, start, step = _find_window(spare, grad, shape, image, top, left, 4)
        for c in range(0, channels, LANES):
            for j in range(4):
                column = _peek_four(window, start + j * channels + c, step)
                _poke_six(halfway, j * LANES, 4 * LANES, _transform_gradient(column))
            for i in range(6):
                row = _peek_four(halfway, 4 * i * LANES, LANES)
                _poke_six(out, 6 * i * SPACING + tile * MAX_CHANNELS + c, SPACING, _transform_gradient(row))


@inlined
def _write_outputs(
    out: Array, halfway: Array, products: Array, shape: Shape, first: int, count: int, ending: Any
) -> None:
    (_, height, width, channels), (kind, bias, other) = shape, ending
    for tile in range(count):
        image, top, left = _locate(first + tile, shape)
        for c in range(0, channels, LANES):
            for j in range(6):
                column = _peek_six(products, j * SPACING + tile * MAX_CHANNELS + c, 6 * SPACING)
                _poke_four(halfway, j * LANES, 6 * LANES, _transform_output(column))
            for i in range(min(4, height - top)):
                row = _transform_output(_peek_six(halfway, 6 * i * LANES, LANES))
                for j in range(min(4, width - left)):
                    index = ((image * height + top + i) * width + left + j) * channels + c
                    value = row[j] + peek(bias, c)
                    if kind == RECTIFY:
                        poke(out, index, maximum(value, 0.0))
                    elif kind == ADD_OTHER:
                        poke(out, index, value + peek(other, index))
                    else:
                        poke(out, index, if_at_least(0.0, peek(other, index), 0.0, value))


@inlined
def _prefetch_tiles(x: Array, shape: Shape, first: int, below: int, position: int) -> None:
    """One position's share of the pixels of `TILES` tiles, from `below` rows down. It arrives during the products."""
    (_, height, width, channels), (image, top, left) = shape, _locate(first, shape)
    row, piece = divmod(position, POSITIONS // 4)
    start, length = ((image * height + top + below + row) * width + left) * channels, 4 * TILES * channels
    begin, end = share(piece, POSITIONS // 4, length)
    for index in range(begin, end, _CACHE_LINE):
        prefetch(x, start + index)


@serial
def convolve(
    part: int, parts: int, rows: Array, out: Array, x: Array, shape: Shape, filters: Array, ending: Any
) -> None:
    """`filters` is (36, C · K), already transformed. `ending` is its kind, the bias and the other features."""
    channels, outputs = shape[3], filters.shape[1] // shape[3]
    inputs, products, spare, halfway = rows[0], rows[1], rows[2], rows[3]
    out_shape = shape[0], shape[1], shape[2], outputs
    start, stop = share(part, parts, _count_tiles(shape))
    for first in range(start, stop, TILES):
        count = min(TILES, stop - first)
        _read_inputs(inputs, spare, halfway, x, shape, first, count)
        for position in range(POSITIONS):
            _prefetch_tiles(x, shape, first + TILES, 1, position)
            _prefetch_tiles(out, out_shape, first, 0, position)
            if ending[0] != RECTIFY:
                _prefetch_tiles(ending[2], out_shape, first, 0, position)
            a, result = inputs[position * SPACING :], products[position * SPACING :]
            multiply(
                result,
                a,
                filters[position],
                (count, channels, outputs),
                (MAX_CHANNELS, MAX_CHANNELS, 1, outputs),
                False,
            )
        _write_outputs(out, halfway, products, out_shape, first, count, ending)


@serial
def sum_filter_gradients(
    part: int, parts: int, rows: Array, sums: Array, x: Array, shape: Shape, grad: Array, outputs: int
) -> None:
    """Adds the gradient of the transformed filters to `sums`, which is (parts, 36, (C + ROWS) · K)."""
    channels, inputs, grads, spare, halfway = shape[3], rows[0], rows[1], rows[2], rows[3]
    start, stop = share(part, parts, _count_tiles(shape))
    for first in range(start, stop, TILES):
        count = min(TILES, stop - first)
        _read_inputs(inputs, spare, halfway, x, shape, first, count)
        _read_gradients(grads, spare, halfway, grad, (shape[0], shape[1], shape[2], outputs), first, count)
        for position in range(POSITIONS):
            a, b = inputs[position * SPACING :], grads[position * SPACING :]
            multiply(
                sums[part, position], a, b, (channels, count, outputs), (outputs, 1, MAX_CHANNELS, MAX_CHANNELS), True
            )

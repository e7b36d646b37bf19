"""The GPU kernels between a joint stage's convolutions. Features are (groups, h, w, WIDTH), with the channels last.

A program owns `PIXELS` pixels of one row of the features. `PADDED` is `WIDTH` raised to a power of two. A pointer
whose flag is false is not read.
"""

import triton
import triton.language as tl

from .layout import GROUPS

_SIZES = ["height", "width", "rows", "columns"]
# A plane's rows of the head: its thresholds, and then the four subpixels of its correction.
_HEAD_ROWS = tl.constexpr(GROUPS + 4)


@triton.jit
def _locate(rows: tl.tensor, columns: tl.tensor, PIXELS: tl.constexpr) -> tl.tuple:
    """This program's group, row and first column, and a column of its pixels' columns."""
    program, across = tl.program_id(0), tl.cdiv(columns, PIXELS)
    first = program % across * PIXELS
    return (
        (program // across // rows).to(tl.int64),
        program // across % rows,
        first,
        first + tl.arange(0, PIXELS)[:, None],
    )


@triton.jit(do_not_specialize=_SIZES)
def read(
    out: tl.tensor,
    u: tl.tensor,
    v: tl.tensor,
    scale: tl.tensor,
    weight: tl.tensor,
    code: tl.tensor,
    sigma: tl.tensor,
    memory: tl.tensor,
    retention: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    BEND: tl.constexpr,
    PLANES: tl.constexpr,
    WIDTH: tl.constexpr,
    PADDED: tl.constexpr,
    PIXELS: tl.constexpr,
    PRECISION: tl.constexpr,
    HAS_SIGMA: tl.constexpr,
    HAS_MEMORY: tl.constexpr,
) -> None:
    """`weight` is (6, 16, WIDTH): the 4×4 taps on each view. `BEND` is the features' limit to the power −4."""
    group, row, _, column = _locate(rows, columns, PIXELS)
    tap, channel = tl.arange(0, 16), tl.arange(0, PADDED)[None, :]
    i, j = (2 * row - 1 + tap[None, :] // 4 + height) % height, (2 * column - 1 + tap[None, :] % 4 + width) % width
    is_channel, x = channel < WIDTH, tl.zeros((PIXELS, PADDED), tl.float32)
    for plane in tl.static_range(PLANES):
        offsets, factor = (
            ((group * PLANES + plane) * height + i) * width + j,
            1 / tl.load(scale + group * PLANES + plane),
        )
        after, filters = tl.load(u + offsets), weight + (32 * plane + tap[:, None]) * WIDTH + channel
        detail, step = after - tl.sum(after, 1)[:, None] / 16, after - tl.load(v + offsets)
        x = tl.dot(detail * factor, tl.load(filters, is_channel, 0), x, input_precision=PRECISION)
        x = tl.dot(step * factor, tl.load(filters + 16 * WIDTH, is_channel, 0), x, input_precision=PRECISION)
    pixel, owned = (group * rows + row) * columns + column, (column < columns) & is_channel
    if HAS_SIGMA:
        x /= tl.load(sigma + pixel, column < columns, 1)
    x = x / tl.sqrt(tl.sqrt(1 + x * x * (0.25 + BEND * x * x))) + tl.load(code + group * WIDTH + channel, is_channel, 0)
    if HAS_MEMORY:
        x += tl.load(retention + channel, is_channel, 0) * tl.load(memory + pixel * WIDTH + channel, owned, 0)
    tl.store(out + pixel * WIDTH + channel, x, owned)


@triton.jit
def finish_convolution(
    x: tl.tensor,
    bias: tl.tensor,
    skipped: tl.tensor,
    count: tl.tensor,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
    HAS_SKIP: tl.constexpr,
) -> None:
    """In place: add the bias, and then the skipped features, or without those take the positive part."""
    start = tl.program_id(0).to(tl.int64) * BLOCK
    index, channel = start + tl.arange(0, BLOCK), ((start % WIDTH).to(tl.int32) + tl.arange(0, BLOCK)) % WIDTH
    value = tl.load(x + index, index < count) + tl.load(bias + channel)
    if HAS_SKIP:
        value += tl.load(skipped + index, index < count)
    else:
        value = tl.maximum(value, 0, tl.PropagateNan.ALL)
    tl.store(x + index, value, index < count)


@triton.jit
def _apply_head(
    features: tl.tensor,
    weight: tl.tensor,
    bias: tl.tensor,
    rows: tl.tensor,
    is_used: tl.tensor,
    WIDTH: tl.constexpr,
    PRECISION: tl.constexpr,
) -> tl.tensor:
    """(pixels, rows), for some rows of the head."""
    channel = tl.arange(0, features.shape[1])[:, None]
    matrix = tl.load(weight + rows[None, :] * WIDTH + channel, (channel < WIDTH) & is_used[None, :], 0)
    return tl.dot(features, matrix, input_precision=PRECISION) + tl.load(bias + rows, is_used, 0)[None, :]


@triton.jit(do_not_specialize=_SIZES)
def predict(
    new_u: tl.tensor,
    new_w: tl.tensor,
    thresholds: tl.tensor,
    x: tl.tensor,
    weight: tl.tensor,
    bias: tl.tensor,
    u: tl.tensor,
    w: tl.tensor,
    scale: tl.tensor,
    correction_scale: tl.tensor,
    unit: tl.tensor,
    relative_sigma: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    LARGEST: tl.constexpr,
    PLANES: tl.constexpr,
    WIDTH: tl.constexpr,
    PADDED: tl.constexpr,
    PIXELS: tl.constexpr,
    PRECISION: tl.constexpr,
    HAS_SCALE: tl.constexpr,
    HAS_SIGMA: tl.constexpr,
) -> None:
    """The head, the thresholds at half resolution, and the corrected images. No threshold exceeds `LARGEST` units."""
    group, row, first, column = _locate(rows, columns, PIXELS)
    channel, is_inside = tl.arange(0, PADDED)[None, :], column < columns
    features = tl.load(
        x + ((group * rows + row) * columns + column) * WIDTH + channel, is_inside & (channel < WIDTH), 0
    )
    features = features.to(tl.float32)

    # The four subpixels of each plane become two lines of its image, so that neighbours in memory are written together.
    output, line = tl.arange(0, 16), tl.arange(0, 8)[:, None]
    head_rows = output // 4 * _HEAD_ROWS + GROUPS + output % 4
    correction = _apply_head(features, weight, bias, head_rows, output < 4 * PLANES, WIDTH, PRECISION)
    correction = correction.reshape(PIXELS, 8, 2).permute(1, 0, 2).reshape(8, 2 * PIXELS)
    plane, i, j = group * PLANES + line // 2, 2 * row + line % 2, 2 * first + tl.arange(0, 2 * PIXELS)[None, :]
    offsets, is_pixel = (plane * height + i) * width + j, (line < 2 * PLANES) & (i < height) & (j < width)
    correction *= tl.load(scale + plane, line < 2 * PLANES, 0)
    if HAS_SCALE:
        correction *= tl.load(correction_scale + (plane * rows + row) * columns + j // 2, is_pixel, 1)
    old_u, old_w = tl.load(u + offsets, is_pixel), tl.load(w + offsets, is_pixel)

    each = tl.arange(0, 16 if PLANES == 1 else 32)
    owner, band, is_used = (group * PLANES + each // GROUPS)[None, :], each % GROUPS, each < PLANES * GROUPS
    factors = tl.exp(_apply_head(features, weight, bias, each // GROUPS * _HEAD_ROWS + band, is_used, WIDTH, PRECISION))
    half_height, half_width = (height + 1) // 2, (width + 1) // 2
    is_threshold = is_used[None, :] & (row < half_height) & (column < half_width)
    if HAS_SIGMA:
        factors *= tl.load(relative_sigma + (owner * rows + row) * columns + column, is_threshold, 1)
    factors = tl.minimum(factors, LARGEST) * tl.load(unit + owner, is_used[None, :], 0)
    tl.store(
        thresholds + ((owner * half_height + row) * GROUPS + band[None, :]) * half_width + column, factors, is_threshold
    )
    tl.store(new_u + offsets, old_u - correction, is_pixel)
    tl.store(new_w + offsets, old_w + correction, is_pixel)

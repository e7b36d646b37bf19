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
    """This program's group and row, and a column of its pixels' columns."""
    program, across = tl.program_id(0), tl.cdiv(columns, PIXELS)
    column = program % across * PIXELS + tl.arange(0, PIXELS)[:, None]
    return (program // across // rows).to(tl.int64), program // across % rows, column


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
    HAS_SIGMA: tl.constexpr,
    HAS_MEMORY: tl.constexpr,
) -> None:
    """`weight` is (6, 16, WIDTH): the 4×4 taps on each view. `BEND` is the features' limit to the power −4."""
    group, row, column = _locate(rows, columns, PIXELS)
    tap, channel = tl.arange(0, 16), tl.arange(0, PADDED)[None, :]
    i, j = (2 * row - 1 + tap[None, :] // 4 + height) % height, (2 * column - 1 + tap[None, :] % 4 + width) % width
    is_channel, x = channel < WIDTH, tl.zeros((PIXELS, PADDED), tl.float32)
    for plane in range(PLANES):
        offsets, factor = (
            ((group * PLANES + plane) * height + i) * width + j,
            1 / tl.load(scale + group * PLANES + plane),
        )
        after, filters = tl.load(u + offsets), weight + (32 * plane + tap[:, None]) * WIDTH + channel
        detail, step = after - tl.sum(after, 1)[:, None] / 16, after - tl.load(v + offsets)
        # TF32 would round faint noise away.
        x = tl.dot(detail * factor, tl.load(filters, is_channel, 0), x, input_precision="ieee")
        x = tl.dot(step * factor, tl.load(filters + 16 * WIDTH, is_channel, 0), x, input_precision="ieee")
    pixel, owned = (group * rows + row) * columns + column, (column < columns) & is_channel
    if HAS_SIGMA:
        x /= tl.load(sigma + pixel, column < columns, 1)
    x = x / tl.sqrt(tl.sqrt(1 + x * x * (0.25 + BEND * x * x))) + tl.load(code + group * WIDTH + channel, is_channel, 0)
    if HAS_MEMORY:
        x += tl.load(retention + channel, is_channel, 0) * tl.load(memory + pixel * WIDTH + channel, owned, 0)
    tl.store(out + pixel * WIDTH + channel, x, owned)


@triton.jit(do_not_specialize=["count"])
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
    index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    value = tl.load(x + index, index < count) + tl.load(bias + index % WIDTH)
    if HAS_SKIP:
        value += tl.load(skipped + index, index < count)
    else:
        value = tl.maximum(value, 0, tl.PropagateNan.ALL)
    tl.store(x + index, value, index < count)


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
    HAS_SCALE: tl.constexpr,
    HAS_SIGMA: tl.constexpr,
) -> None:
    """The head, the thresholds at half resolution, and the corrected images. No threshold exceeds `LARGEST` units."""
    group, row, column = _locate(rows, columns, PIXELS)
    channel, output = tl.arange(0, PADDED), tl.arange(0, 16)[None, :]
    is_inside, pixel = column < columns, (group * rows + row) * columns + column
    features = tl.load(x + pixel * WIDTH + channel[None, :], is_inside & (channel[None, :] < WIDTH), 0).to(tl.float32)
    half_height, half_width = (height + 1) // 2, (width + 1) // 2
    i, j = 2 * row + (output + 2) // 2 % 2, 2 * column + output % 2  # The subpixels are outputs 10 to 13.
    is_threshold = (output < GROUPS) & (row < half_height) & (column < half_width)
    is_correction = (output >= GROUPS) & (output < _HEAD_ROWS) & (i < height) & (j < width)
    for each in tl.static_range(PLANES):
        plane, head_row = group * PLANES + each, each * _HEAD_ROWS + output
        matrix = tl.load(
            weight + head_row * WIDTH + channel[:, None], (channel[:, None] < WIDTH) & (output < _HEAD_ROWS), 0
        )
        linear = tl.dot(features, matrix, input_precision="ieee") + tl.load(bias + head_row, output < _HEAD_ROWS, 0)
        place = (plane * rows + row) * columns + column
        factors, correction = tl.exp(linear), linear * tl.load(scale + plane)
        if HAS_SIGMA:
            factors *= tl.load(relative_sigma + place, is_inside, 1)
        if HAS_SCALE:
            correction *= tl.load(correction_scale + place, is_inside, 1)
        bands = ((plane * half_height + row) * GROUPS + output) * half_width + column
        tl.store(thresholds + bands, tl.minimum(factors, LARGEST) * tl.load(unit + plane), is_threshold)
        offsets = (plane * height + i) * width + j
        tl.store(new_u + offsets, tl.load(u + offsets, is_correction) - correction, is_correction)
        tl.store(new_w + offsets, tl.load(w + offsets, is_correction) + correction, is_correction)

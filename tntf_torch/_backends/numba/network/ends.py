"""The two ends of a stage: from the solver's images to its views, and from its features to the dual step's inputs.

Images are (groups, planes, H, W), and their units are (groups, planes).
"""

from typing import Any

from ..kernels.layout import GROUPS, Array, around, inlined, serial, share
from ..kernels.vectors import LANES, broadcast, interleave, load, maximum, minimum, peek, poke, store
from .patches import MAX_PATCH, copy_pixels
from .products import multiply

# Each plane has this many columns of the head: its thresholds, the four subpixels of its correction, and two spare.
PLANE_COLUMNS = 16
# The head takes this many pixels at a time: whole vectors, and whole blocks of the product.
_PIXELS = 48
# A threshold this far below its unit counts as zero.
_LEAST_LOGARITHM = -32.0


@serial
def stack_views(part: int, parts: int, rows: Array, out: Array, u: Array, v: Array, scale: Array) -> None:
    """`out` is (groups, rows, columns, 2 · planes), and starts one pixel before the images."""
    groups, planes, height, width = u.shape
    start, stop = share(part, parts, groups * out.shape[1])
    for index in range(start, stop):
        group, row = divmod(index, out.shape[1])
        for plane in range(planes):
            after, before = u[group, plane, around(row - 1, height)], v[group, plane, around(row - 1, height)]
            target, factor = out[group, row], 1 / scale[group, plane]
            for column in range(out.shape[2]):
                j = around(column - 1, width)
                target[column, 2 * plane], target[column, 2 * plane + 1] = (
                    after[j] * factor,
                    (after[j] - before[j]) * factor,
                )


@inlined
def _exponentiate(x: Any) -> Any:
    """By Taylor's series at x / 64, squared six times."""
    x = maximum(x, _LEAST_LOGARITHM) * (1 / 64)
    # Without its first term, so that rounding does not lose the others.
    y = x * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040)))))))
    y = y * (y + 2.0)
    y = y * (y + 2.0)
    y = y * (y + 2.0) + 1.0
    y = y * y
    y = y * y
    return y * y


@inlined
def _transpose(x: Array, start: int, spare: int, columns: int) -> int:
    """Turns `LANES` rows into `columns` vectors by perfect shuffles, and says at which of the two places they are."""
    half, rows = columns * LANES // 2, LANES
    while rows > 1:
        for j in range(0, half, LANES):
            first, second = interleave(peek(x, start + j), peek(x, start + half + j))
            poke(x, spare + 2 * j, first)
            poke(x, spare + 2 * j + LANES, second)
        start, spare, rows = spare, start, rows // 2
    return start


@inlined
def _read_factor(units: Array, maps: Array, group: int, plane: int, row: int, column: int) -> Any:
    unit = broadcast(units[group], plane)
    return unit * load(maps[group, plane, row], column, maps.shape[3]) if len(maps) else unit


@inlined
def _write_plane(outputs: Any, linear: Array, bias: Array, images: Any, factors: Any, place: Any) -> None:
    """For one vector of pixels. `linear` has a vector for each of the plane's columns of the head."""
    (new_u, new_w, thresholds), (u, w), (group, plane, row, column) = outputs, images, place
    scale, correction_scale, unit, relative_sigma, largest = factors
    local, most = _read_factor(unit, relative_sigma, group, plane, row, column), largest * unit[group, plane]
    for band in range(GROUPS):
        logarithm = minimum(peek(linear, band * LANES) + broadcast(bias, band), -_LEAST_LOGARITHM)
        threshold = minimum(local * _exponentiate(logarithm), most)
        store(thresholds[group, plane, row, band], column, thresholds.shape[4], threshold)
    factor, (height, width) = _read_factor(scale, correction_scale, group, plane, row, column), u.shape[2:]
    for i in range(2 * row, min(2 * row + 2, height)):
        left = GROUPS + i % 2 * 2
        corrections = interleave(
            factor * (peek(linear, left * LANES) + broadcast(bias, left)),
            factor * (peek(linear, (left + 1) * LANES) + broadcast(bias, left + 1)),
        )
        for half in range(2):
            j = 2 * column + half * LANES
            store(new_u[group, plane, i], j, width, load(u[group, plane, i], j, width) - corrections[half])
            store(new_w[group, plane, i], j, width, load(w[group, plane, i], j, width) + corrections[half])


@serial
def predict(part: int, parts: int, rows: Array, outputs: Any, x: Array, head: Any, images: Any, factors: Any) -> None:
    """`outputs` are the new u and w, and the (groups, planes, h, 10, w) thresholds. `x` is (groups, rows, columns · C).

    `factors` are as in `HeadFactors`, with an empty array for a map that is absent.
    """
    (matrix, bias), (groups, planes, height, _, width) = head, outputs[2].shape
    (channels, columns), (start, stop) = matrix.shape, share(part, parts, groups * height)
    for index in range(start, stop):
        group, row = divmod(index, height)
        for first in range(0, width, _PIXELS):
            count = min(_PIXELS, width - first)
            copy_pixels(rows[0], x[group, row], first, count, channels)
            multiply(rows[1], rows[0], matrix[0], (count, channels, columns), (columns, MAX_PATCH, 1, columns), False)
            for pixel in range(0, count, LANES):
                linear = rows[1][_transpose(rows[1], pixel * columns, _PIXELS * columns, columns) :]
                for plane in range(planes):
                    at, place = plane * PLANE_COLUMNS, (group, plane, row, first + pixel)
                    _write_plane(outputs, linear[at * LANES :], bias[at:], images, factors, place)

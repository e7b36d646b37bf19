"""The two ends of a stage: from the solver's images to its views, and from its features to the dual step's inputs.

Images are (groups, planes, H, W), and their units are (groups, planes).
"""

from typing import Any

from ..kernels.layout import GROUPS, Array, around, inlined, serial, share
from ..kernels.vectors import LANES, maximum, minimum, peek, poke
from .patches import MAX_PATCH, PIXELS, copy_pixels, multiply_rows

# Each plane has this many columns of the head: its thresholds, the four subpixels of its correction, and two spare.
PLANE_COLUMNS = 16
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


@serial
def predict(part: int, parts: int, rows: Array, outputs: Any, x: Array, head: Any, images: Any, factors: Any) -> None:
    """`outputs` are the new u and w, and the (groups, planes, h, 10, w) thresholds. `x` is (groups, rows, columns · C).

    `factors` are as in `HeadFactors`, with an empty array for a map that is absent.
    """
    (new_u, new_w, thresholds), (matrix, bias), (u, w) = outputs, head, images
    scale, correction_scale, unit, relative_sigma, largest = factors
    (groups, planes, height, width), half_height, half_width = u.shape, thresholds.shape[2], thresholds.shape[4]
    linear, exponential, (start, stop) = rows[1], rows[2], share(part, parts, groups * half_height)
    for index in range(start, stop):
        group, row = divmod(index, half_height)
        for first in range(0, half_width, PIXELS):
            count = min(PIXELS, half_width - first)
            copy_pixels(rows[0], x[group, row], first, count, len(matrix))
            multiply_rows(linear, rows[0], count, matrix)
            for pixel in range(count):
                for c in range(0, len(bias), LANES):
                    value = peek(linear, pixel * MAX_PATCH + c) + peek(bias, c)
                    poke(linear, pixel * MAX_PATCH + c, value)
                    poke(exponential, pixel * MAX_PATCH + c, _exponentiate(minimum(value, -_LEAST_LOGARITHM)))
            for plane in range(planes):
                for pixel in range(count):
                    column, at = first + pixel, pixel * MAX_PATCH + plane * PLANE_COLUMNS
                    local, factor = unit[group, plane], scale[group, plane]
                    most = largest * local
                    if len(relative_sigma):
                        local *= relative_sigma[group, plane, row, column]
                    if len(correction_scale):
                        factor *= correction_scale[group, plane, row, column]
                    for band in range(GROUPS):
                        thresholds[group, plane, row, band, column] = min(local * exponential[at + band], most)
                    for i in range(2 * row, min(2 * row + 2, height)):
                        for j in range(2 * column, min(2 * column + 2, width)):
                            correction = factor * linear[at + GROUPS + i % 2 * 2 + j % 2]
                            new_u[group, plane, i, j] = u[group, plane, i, j] - correction
                            new_w[group, plane, i, j] = w[group, plane, i, j] + correction

"""The nine 3×3×3 filters on periodic volumes (N, D, H, W), whose subbands are (N, 9, D, H, W).

Each is a filter of the nine rows around a voxel, and then one along the row.
"""

from typing import Any

from ...._filters.taps import VOLUME_ALONG_ROWS, VOLUME_BETWEEN_ROWS, as_taps
from .layout import Array, around, clip, inlined, serial, share, wrap_ends
from .vectors import LANES, interleave, load, peek, poke, splat, store

BANDS = 9
_BETWEEN, _ALONG = as_taps(VOLUME_BETWEEN_ROWS), as_taps(VOLUME_ALONG_ROWS)


@inlined
def _locate(index: int, depth: int, height: int) -> tuple[int, int, int]:
    return index // (depth * height), index // height % depth, index % height


@inlined
def _find_rows(z: int, y: int, way: int, shape: Any) -> Any:
    """Where the 3×3 rows around a voxel start in their volume. `way` is −1 for the reverse order."""
    depth, height, width = shape
    a, b, c = around(y - way, height) * width, y * width, around(y + way, height) * width
    size = height * width
    d, e, f = around(z - way, depth) * size, z * size, around(z + way, depth) * size
    return (d + a, d + b, d + c), (e + a, e + b, e + c), (f + a, f + b, f + c)


@inlined
def _dot(taps: Any, x: Any) -> Any:
    return taps[0] * x[0] + taps[1] * x[1] + taps[2] * x[2]


@inlined
def _load_three(x: Array, starts: Any, j: int, stop: int) -> Any:
    a, b, c = starts
    return load(x, a + j, a + stop), load(x, b + j, b + stop), load(x, c + j, c + stop)


@inlined
def _filter_band(band: int, x: Array, band_size: int, starts: Any, j: int, width: int) -> Any:
    at, stop, (first, second, third) = band * band_size + j, band * band_size + width, _BETWEEN[band]
    return (
        _dot(first, _load_three(x, starts[0], at, stop))
        + _dot(second, _load_three(x, starts[1], at, stop))
        + _dot(third, _load_three(x, starts[2], at, stop))
    )


@inlined
def _filter_between_rows(x: Array, band_size: int, starts: Any, j: int, width: int) -> Any:
    """A vector of each band. Spelt out, so that the taps are compiled in and the zeros among them cost nothing."""
    return (
        _filter_band(0, x, band_size, starts, j, width),
        _filter_band(1, x, band_size, starts, j, width),
        _filter_band(2, x, band_size, starts, j, width),
        _filter_band(3, x, band_size, starts, j, width),
        _filter_band(4, x, band_size, starts, j, width),
        _filter_band(5, x, band_size, starts, j, width),
        _filter_band(6, x, band_size, starts, j, width),
        _filter_band(7, x, band_size, starts, j, width),
        _filter_band(8, x, band_size, starts, j, width),
    )


@inlined
def _load_doubled(row: Array, j: int) -> Any:
    """The lanes from `j` of a row in which each value is repeated."""
    halved = load(row, j // 2, len(row))
    return interleave(halved, halved)[0]


@serial
def ascend(part: int, parts: int, rows: Array, t: Array, x: Array, s: Array, step: Array, bounds: Array) -> None:
    """t = s + step · A x, clipped to ± `bounds` unless empty. They may be of half the size. `t` may be `s`."""
    count, depth, height, width = x.shape
    (start, stop), is_halved = share(part, parts, count * depth * height), bounds.shape[2:] != x.shape[1:]
    for index in range(start, stop):
        volume, z, y = _locate(index, depth, height)
        starts = _find_rows(z, y, 1, x.shape[1:])
        for j in range(0, width, LANES):
            filtered = _filter_between_rows(x[volume, 0, 0], 0, starts, j, width)
            for band in range(BANDS):
                poke(rows[band], j + 1, filtered[band] * step[volume])
        for band in range(BANDS):
            wrap_ends(rows[band], 1, width, 1)
        for j in range(0, width, LANES):
            for band in range(BANDS):
                near = peek(rows[band], j), peek(rows[band], j + 1), peek(rows[band], j + 2)
                value = _dot(_ALONG[band], near) + load(s[volume, band, z, y], j, width)
                if is_halved:
                    value = clip(value, _load_doubled(bounds[volume, band, z // 2, y // 2], j))
                elif len(bounds):
                    value = clip(value, load(bounds[volume, band, z, y], j, width))
                store(t[volume, band, z, y], j, width, value)


@serial
def descend(part: int, parts: int, rows: Array, v: Array, w: Array, s: Array, step: Array) -> None:
    """v = w − step · Aᵀ s"""
    count, depth, height, width = w.shape
    start, stop = share(part, parts, count * depth * height)
    for index in range(start, stop):
        volume, z, y = _locate(index, depth, height)
        starts = _find_rows(z, y, -1, w.shape[1:])
        for j in range(0, width, LANES):
            filtered = _filter_between_rows(s[volume, 0, 0, 0], depth * height * width, starts, j, width)
            # What goes to the voxel before, to this one, and to the one after.
            before = here = after = splat(step, 0)
            for band in range(BANDS):
                taps, value = _ALONG[band], filtered[band]
                before, here, after = before + taps[0] * value, here + taps[1] * value, after + taps[2] * value
            poke(rows[0], j + 1, before)
            poke(rows[1], j + 1, here)
            poke(rows[2], j + 1, after)
        wrap_ends(rows[0], 1, width, 1)
        wrap_ends(rows[2], 1, width, 1)
        for j in range(0, width, LANES):
            total = peek(rows[0], j + 2) + peek(rows[1], j + 1) + peek(rows[2], j)
            store(v[volume, z, y], j, width, load(w[volume, z, y], j, width) - step[volume] * total)

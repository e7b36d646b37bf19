"""Nine 3×3×3 filters on periodic volumes (N, D, H, W), whose subbands are (N, 9, D, H, W)."""

from typing import Any

from .layout import Array, around, clip, inlined, serial, share, wrap_ends
from .vectors import LANES, broadcast, interleave, load, peek, poke, splat, store

BANDS = 9


@inlined
def _locate(index: int, depth: int, height: int) -> tuple[int, int, int]:
    return index // (depth * height), index // height % depth, index % height


@inlined
def _load_doubled(row: Array, j: int) -> Any:
    """The lanes from `j` of a row in which each value is repeated."""
    halved = load(row, j // 2, len(row))
    return interleave(halved, halved)[0]


@inlined
def _add_products(sums: Any, taps: Array, start: int, value: Any) -> Any:
    """To three of the bands."""
    first, second, third = broadcast(taps, start), broadcast(taps, start + 1), broadcast(taps, start + 2)
    return sums[0] + first * value, sums[1] + second * value, sums[2] + third * value


@inlined
def _filter_rows(rows: Array, j: int, taps: Array) -> Any:
    """A vector of each band, from the nine rows around. Each value is read once, and the sums stay in the registers."""
    low = middle = high = splat(taps, 0), splat(taps, 0), splat(taps, 0)
    for near in range(9):
        for across in range(3):
            value, start = peek(rows[0], near * rows.shape[1] + j + across), (3 * near + across) * BANDS
            low, middle = _add_products(low, taps, start, value), _add_products(middle, taps, start + 3, value)
            high = _add_products(high, taps, start + 6, value)
    return low + middle + high


@serial
def ascend(
    part: int, parts: int, rows: Array, t: Array, x: Array, s: Array, step: Array, bounds: Array, taps: Array
) -> None:
    """t = s + step · A x, clipped to ± `bounds` unless empty. They may be of half the size. `t` may be `s`.

    `taps` is flat, with the bands last.
    """
    count, depth, height, width = x.shape
    (start, stop), is_halved = share(part, parts, count * depth * height), bounds.shape[2:] != x.shape[1:]
    for index in range(start, stop):
        volume, z, y = _locate(index, depth, height)
        for near in range(9):
            source = x[volume, around(z + near // 3 - 1, depth), around(y + near % 3 - 1, height)]
            for j in range(0, width, LANES):
                poke(rows[near], j + 1, load(source, j, width) * step[volume])
            wrap_ends(rows[near], 1, width, 1)
        for j in range(0, width, LANES):
            filtered = _filter_rows(rows, j, taps)
            for band in range(BANDS):
                value = filtered[band] + load(s[volume, band, z, y], j, width)
                if is_halved:
                    value = clip(value, _load_doubled(bounds[volume, band, z // 2, y // 2], j))
                elif len(bounds):
                    value = clip(value, load(bounds[volume, band, z, y], j, width))
                store(t[volume, band, z, y], j, width, value)


@serial
def descend(
    part: int, parts: int, rows: Array, v: Array, w: Array, s: Array, step: Array, bank: Any, starts: Any
) -> None:
    """v = w − step · Aᵀ s. `starts` is (parts, rows of the bank) of scratch space.

    The bank comes as its rows of three taps that are not all zero: each one's band and two offsets, and their values.
    """
    (count, depth, height, width), (places, taps), offsets = w.shape, bank, starts[part]
    start, stop = share(part, parts, count * depth * height)
    for index in range(start, stop):
        volume, z, y = _locate(index, depth, height)
        for n in range(len(places)):
            plane = places[n, 0] * depth + around(z + 1 - places[n, 1], depth)
            offsets[n] = (plane * height + around(y + 1 - places[n, 2], height)) * width
        for j in range(0, width, LANES):
            # What goes to the voxel before, to this one, and to the one after.
            before = here = after = splat(taps, 0)
            for n in range(len(places)):
                value = load(s[volume, 0, 0, 0], offsets[n] + j, offsets[n] + width)
                before = before + broadcast(taps, 3 * n) * value
                here = here + broadcast(taps, 3 * n + 1) * value
                after = after + broadcast(taps, 3 * n + 2) * value
            poke(rows[0], j + 1, before)
            poke(rows[1], j + 1, here)
            poke(rows[2], j + 1, after)
        wrap_ends(rows[0], 1, width, 1)
        wrap_ends(rows[2], 1, width, 1)
        for j in range(0, width, LANES):
            total = peek(rows[0], j + 2) + peek(rows[1], j + 1) + peek(rows[2], j)
            store(v[volume, z, y], j, width, load(w[volume, z, y], j, width) - step[volume] * total)

"""A bank of 3×3×3 filters on periodic volumes (N, D, H, W), whose subbands are (N, bands, D, H, W).

A bank comes as its rows of three taps that are not all zero: `places` has each row's band and its two offsets, in the
order of the bands, and `taps` its values.
"""

from typing import Any

from .layout import Array, around, clip, inlined, serial, share, wrap_ends
from .vectors import LANES, broadcast, interleave, load, peek, poke, splat, store


@inlined
def _locate(index: int, depth: int, height: int) -> tuple[int, int, int]:
    return index // (depth * height), index // height % depth, index % height


@inlined
def _load_doubled(row: Array, j: int) -> Any:
    """The lanes from `j` of a row in which each value is repeated."""
    halved = load(row, j // 2, len(row))
    return interleave(halved, halved)[0]


@serial
def ascend(
    part: int, parts: int, rows: Array, t: Array, x: Array, s: Array, step: Array, bounds: Array, bank: Any
) -> None:
    """t = s + step · A x, clipped to ± `bounds` unless empty. They may be of half the size. `t` may be `s`."""
    (count, depth, height, width), (places, taps) = x.shape, bank
    (start, stop), is_halved = share(part, parts, count * depth * height), bounds.shape[2:] != x.shape[1:]
    for index in range(start, stop):
        volume, z, y = _locate(index, depth, height)
        for near in range(9):
            source = x[volume, around(z + near // 3 - 1, depth), around(y + near % 3 - 1, height)]
            for j in range(0, width, LANES):
                poke(rows[near], j + 1, load(source, j, width) * step[volume])
            wrap_ends(rows[near], 1, width, 1)
        first = 0
        for band in range(s.shape[1]):
            last = first
            while last < len(places) and places[last, 0] == band:
                last += 1
            for j in range(0, width, LANES):
                before, here, after = splat(taps, 0), load(s[volume, band, z, y], j, width), splat(taps, 0)
                for n in range(first, last):
                    at = (3 * places[n, 1] + places[n, 2]) * rows.shape[1] + j
                    before = before + broadcast(taps, 3 * n) * peek(rows[0], at)
                    here = here + broadcast(taps, 3 * n + 1) * peek(rows[0], at + 1)
                    after = after + broadcast(taps, 3 * n + 2) * peek(rows[0], at + 2)
                value = before + here + after
                if is_halved:
                    value = clip(value, _load_doubled(bounds[volume, band, z // 2, y // 2], j))
                elif len(bounds):
                    value = clip(value, load(bounds[volume, band, z, y], j, width))
                store(t[volume, band, z, y], j, width, value)
            first = last


@serial
def descend(
    part: int, parts: int, rows: Array, v: Array, w: Array, s: Array, step: Array, bank: Any, starts: Any
) -> None:
    """v = w − step · Aᵀ s. `starts` is (parts, rows of the bank) of scratch space."""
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

"""Cutting a large picture into overlapping tiles, and blending them without seams."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ..._physics.grid import STRIDE
from ..._tensors.padding import periodic_slice

# Neighbours fade into each other over twice this many pixels.
_FADE = 8
_ALIGNMENT = 2 * STRIDE
_COMMON_STEP = 64
SMALLEST_TILE = 64
# A tile should be this many times as wide as its margin, which is work done twice.
_MARGINS_PER_SIDE = 8


class Span(NamedTuple):
    """One tile along one axis. It is solved on `context`, which may wrap round, and counts on `kept`."""

    context: range
    kept: range
    fades_in: bool = False
    fades_out: bool = False


def cut(picture: Tensor, down: Span, across: Span) -> Tensor:
    """A tile with its context: a view, unless it wraps round."""
    for dim, (context, *_) in ((-2, down), (-1, across)):
        is_inside = context.start >= 0 and context.stop <= picture.shape[dim]
        picture = (torch.narrow if is_inside else periodic_slice)(picture, dim, context.start, len(context))
    return picture


def blend(canvas: Tensor, tile: Tensor, down: Span, across: Span) -> None:
    """Add a solved tile to a canvas that began as zeros, in any order. The tile is overwritten."""
    ramp = torch.linspace(0.5, 2 * _FADE - 0.5, 2 * _FADE, device=tile.device) / (2 * _FADE)
    for dim, span, rising in ((-2, down, ramp[:, None]), (-1, across, ramp)):
        canvas = canvas.narrow(dim, span.kept.start, len(span.kept))
        tile = tile.narrow(dim, span.kept.start - span.context.start, len(span.kept))
        if span.fades_in:
            tile.narrow(dim, 0, 2 * _FADE).mul_(rising)
        if span.fades_out:
            tile.narrow(dim, -2 * _FADE, 2 * _FADE).mul_(1 - rising)
    canvas += tile


def overlap(kernel_size: int, tile: int | None) -> int:
    """Context on each side of a tile, enough for what lies beyond not to matter."""
    # Ringing from a tile's edge travels several kernel widths, and small tiles have more edges.
    widths = 4 if tile is not None and tile < 256 else 2.5
    reach = max(16, min(widths * (kernel_size - 1), 72 + 1.5 * kernel_size))
    return math.ceil((_FADE + reach) / _ALIGNMENT) * _ALIGNMENT


def choose_side(pixels: int, margin: int) -> int:
    """Of a tile that has about this many pixels with its context. For a wide margin it may have four times as many."""
    usual, largest = (factor * math.isqrt(pixels) - 2 * margin for factor in (1, 2))
    return max(usual, min(_MARGINS_PER_SIDE * margin, largest), 2 * margin, SMALLEST_TILE)


def _widen_to_common_length(first: int, last: int, size: int, periodic: bool) -> range:
    """Up to the next common length. The start stays aligned, so a last tile keeps what its end has beyond that."""
    length = math.ceil((last - first) / _COMMON_STEP) * _COMMON_STEP
    if periodic or first + length <= size:
        return range(first, first + length)
    return range(max(min(first, (size - length) // _ALIGNMENT * _ALIGNMENT), 0), size)


def spans(size: int, tile: int, margin: int, *, periodic: bool, common: bool = False) -> Iterator[Span]:
    """Cover 0..size with nearly equal tiles of about `tile` pixels at most.

    `common` gives them more context, up to a few lengths that the tiles of other pictures will share.
    """
    count = math.ceil(size / max(tile, 8 * _FADE))
    cuts = [round(size * index / count / _ALIGNMENT) * _ALIGNMENT for index in range(count)] + [size]
    for start, stop in pairwise(cuts):
        first, last = (
            (start - margin, stop + margin) if periodic else (max(start - margin, 0), min(stop + margin, size))
        )
        context = _widen_to_common_length(first, last, size, periodic) if common else range(first, last)
        yield Span(context, range(max(start - _FADE, 0), min(stop + _FADE, size)), start > 0, stop < size)

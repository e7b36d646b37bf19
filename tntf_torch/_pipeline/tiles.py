"""Cutting a large picture into overlapping tiles, and blending them without seams."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._model.grid import STRIDE

# Neighbours fade into each other over twice this many pixels.
_FADE = 8
_ALIGNMENT = 2 * STRIDE


class Span(NamedTuple):
    """One tile along one axis: it is solved on `context` and counts on `kept`, with `weights`."""

    context: np.ndarray
    inner: slice
    kept: slice
    weights: np.ndarray


def window(down: Span, across: Span) -> tuple[Any, ...]:
    """The index of a tile with its context. Slices are far quicker, and serve unless it wraps round."""
    if all(span.context[-1] - span.context[0] == len(span.context) - 1 for span in (down, across)):
        return tuple(slice(span.context[0], span.context[-1] + 1) for span in (down, across))
    return down.context[:, None], across.context


def overlap(kernel_size: int, tile: int | None) -> int:
    """Context on each side of a tile, enough for what lies beyond not to matter."""
    # Ringing from a tile's edge travels several kernel widths, and small tiles have more edges.
    widths = 4 if tile is not None and tile < 256 else 2.5
    reach = max(16, min(widths * (kernel_size - 1), 72 + 1.5 * kernel_size))
    return math.ceil((_FADE + reach) / _ALIGNMENT) * _ALIGNMENT


def spans(size: int, tile: int, margin: int, periodic: bool) -> Iterator[Span]:
    """Cover 0..size with nearly equal tiles of about `tile` pixels at most; their weights sum to 1."""
    count = math.ceil(size / max(tile, 8 * _FADE))
    cuts = [round(size * index / count / _ALIGNMENT) * _ALIGNMENT for index in range(count)] + [size]
    ramp = ((np.arange(2 * _FADE) + 0.5) / (2 * _FADE)).astype(np.float32)
    for start, stop in pairwise(cuts):
        first, last = (
            (start - margin, stop + margin) if periodic else (max(start - margin, 0), min(stop + margin, size))
        )
        low, high = max(start - _FADE, 0), min(stop + _FADE, size)
        weights = np.ones(high - low, np.float32)
        if start > 0:
            weights[: 2 * _FADE] = ramp
        if stop < size:
            weights[-2 * _FADE :] = ramp[::-1]
        yield Span(np.arange(first, last) % size, slice(low - first, high - first), slice(low, high), weights)

"""Which axis of an array is which."""

from numbers import Integral
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

ChannelAxis = int | Literal["auto"] | None
Array = TypeVar("Array", np.ndarray, Tensor)

# Pictures have at most this many colours, and the planes of a stack are this many times fewer than its pixels a side.
_MOST_COLOURS, _FEWER = 4, 4


def guess_channel_axis(shape: tuple[int, ...], usual: int) -> tuple[int, bool]:
    """Of three axes, the first or the last, and whether that is beyond doubt. `usual` is the container's custom."""
    other = 2 - usual
    if shape[usual] <= _MOST_COLOURS or _FEWER * shape[usual] <= min(shape[1], shape[other]):
        return usual, True
    if _FEWER * shape[other] <= min(shape[1], shape[usual]):
        return other, True
    return usual, False


def describe_ambiguous_axes(shape: tuple[int, ...], axis: int, option: str) -> str:
    height, width = shape[1:] if axis == 0 else shape[:2]
    return (
        f"its shape {shape} could have the channels first or last, and was read as {shape[axis]} planes of "
        f"{height}×{width}; give {option} to say which"
    )


class Axes(NamedTuple):
    """How to see an array of two to four axes as (B, C, H, W), and back."""

    shape: tuple[int, ...]
    channel_axis: int | None
    warning: str | None = None

    @staticmethod
    def of(shape: tuple[int, ...], channel_axis: Any, *, channels_last: bool) -> "Axes":
        rank = len(shape)
        if rank not in (2, 3, 4) or 0 in shape[-3:]:
            raise ValueError(f"image must have shape (H, W), with channels or a batch, and no size of 0; got {shape}")
        if channel_axis is None or (channel_axis == "auto" and rank == 2):
            return Axes(shape, None)
        if channel_axis == "auto":
            axis, is_sure = guess_channel_axis(shape[-3:], usual=2 * channels_last)
            return Axes(
                shape, rank - 3 + axis, None if is_sure else describe_ambiguous_axes(shape[-3:], axis, "channel_axis")
            )
        is_index = isinstance(channel_axis, Integral) and not isinstance(channel_axis, bool)
        if not is_index or rank == 2 or not -rank <= channel_axis < rank:
            axes = "" if rank == 2 else f", or from {-rank} to {rank - 1}"
            raise ValueError(f"channel_axis must be 'auto' or None{axes} for shape {shape}; got {channel_axis!r}")
        return Axes(shape, int(channel_axis) % rank)

    @property
    def sides(self) -> list[int]:
        return [axis for axis in range(len(self.shape)) if axis != self.channel_axis][-2:]

    def to_batch(self, array: Array) -> Array:
        """A view, where that is possible. The array may have a size of 1 in place of any of the image's."""
        if self.channel_axis is None:
            return array.reshape(int(np.prod(array.shape[:-2])), 1, *array.shape[-2:])
        return _move_axis(array, self.channel_axis, -3)[(None,) * (4 - array.ndim)]


def _move_axis(array: Array, source: int, destination: int) -> Array:
    return array.movedim(source, destination) if isinstance(array, Tensor) else np.moveaxis(array, source, destination)


def copy_planes(target: np.ndarray, source: np.ndarray) -> None:
    """(C, H, W). Where the target's channels lie together, NumPy would copy in runs of C, several times slower."""
    for target_plane, source_plane in zip(target, source, strict=True):
        target_plane[...] = source_plane

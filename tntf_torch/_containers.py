"""Tensors, arrays and PIL images, as a list of (C, H, W) arrays and back."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._axes import Axes

if TYPE_CHECKING:
    from PIL import Image

_MODES_WITH_ALPHA = ("LA", "RGBA")
_PLAIN_MODES = ("L", "RGB", "CMYK", "F", "I", "I;16", "I;16L", "I;16B", *_MODES_WITH_ALPHA)


class Unpacked(NamedTuple):
    pictures: list[np.ndarray]
    pack: Callable[[list[np.ndarray]], Any]
    masks: list[np.ndarray | None]
    """For each picture, (C or 1, H, W): true where the caller does not believe a value."""


def continuous_tone(image: Image.Image) -> Image.Image:
    """The image in a mode whose values can be filtered: no palette, and transparency as an alpha channel."""
    keyed = "transparency" in image.info and image.mode in ("1", "L", "P", "RGB")
    if image.mode in _PLAIN_MODES and not keyed:
        return image
    base = "L" if image.mode in ("1", "L", "La") else "RGB"
    return image.convert(base + "A" * image.has_transparency_data)


def _axes_of(image: Tensor | np.ndarray, channel_axis: Any) -> Axes:
    if image.is_complex() if isinstance(image, Tensor) else image.dtype.kind not in "biuf":
        raise TypeError(f"image must hold real numbers; got {image.dtype}")
    axes = Axes.of(tuple(image.shape), channel_axis, channels_last=not isinstance(image, Tensor))
    if axes.doubt:
        warnings.warn(f"the picture: {axes.doubt}", stacklevel=5)
    return axes


def _batched_mask(mask: Any, axes: Axes) -> np.ndarray:
    """(B, C or 1, H, W). An (H, W) one serves every channel and picture."""
    given, shape = mask.detach().cpu().numpy() if isinstance(mask, Tensor) else np.asarray(mask), axes.shape
    if given.dtype.kind not in "biu":
        raise TypeError(f"mask must hold booleans, true where a pixel is not to be believed; got {given.dtype}")
    others = [axis for axis in range(len(shape)) if axis not in axes.sides]
    mask = np.expand_dims(given, others if given.ndim == 2 else list(range(len(shape) - given.ndim)))
    if mask.ndim != len(shape) or any(
        size != shape[axis] and (size != 1 or axis in axes.sides) for axis, size in enumerate(mask.shape)
    ):
        raise ValueError(f"mask must have the image's shape {shape}, or its height and width; got {given.shape}")
    shape = tuple(mask.shape[axis] if axis == axes.channel_axis else size for axis, size in enumerate(shape))
    return axes.to_batch(np.broadcast_to(mask.astype(bool, copy=False), shape))


def _unpacked(pixels: np.ndarray, axes: Axes, masks: list[Any], wrap: Callable[[np.ndarray], Any]) -> Unpacked:
    """`wrap` makes the caller's own kind of picture from an array of the image's shape."""
    pictures, given = list(axes.to_batch(pixels)), [_batched_mask(mask, axes) for mask in masks if mask is not None]

    def pack(results: list[np.ndarray]) -> Any:
        if not results:
            return wrap(pixels.copy())
        batch = results[0][None] if len(results) == 1 else np.stack(results, dtype=pixels.dtype)
        return wrap(np.ascontiguousarray(axes.from_batch(batch)))

    return Unpacked(pictures, pack, [*reduce(np.ndarray.__or__, given)] if given else [None] * len(pictures))


def _from_tensor(image: Tensor, mask: Any, channel_axis: Any) -> Unpacked:
    axes, values = _axes_of(image, channel_axis), image.detach().cpu()
    pixels = (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    return _unpacked(pixels, axes, [mask], lambda restored: torch.from_numpy(restored).to(image.device, image.dtype))


def _from_array(image: np.ndarray, mask: Any, channel_axis: Any) -> Unpacked:
    def wrap(restored: np.ndarray) -> np.ndarray:
        if type(image) in (np.ndarray, np.memmap):
            return restored
        like = image.copy()  # With its mask, its unit and whatever else its class holds.
        np.asarray(like)[...] = restored
        return like

    own = np.ma.getmask(image)
    return _unpacked(np.asarray(image), _axes_of(image, channel_axis), [mask, own if own.any() else None], wrap)


def _from_pil(image: Any, mask: Any, channel_axis: Any) -> Unpacked:
    from PIL import Image  # Late, since the layers need no picture library.

    if not isinstance(image, Image.Image):
        raise TypeError(f"image must be a tensor, a NumPy array or a PIL image; got {type(image).__name__}")
    if channel_axis != "auto":
        raise ValueError(
            f"channel_axis is for arrays and tensors, since a PIL image knows its own; got {channel_axis!r}"
        )
    plain = continuous_tone(image)
    pixels = np.atleast_3d(np.asarray(plain))
    colours = pixels[..., : pixels.shape[2] - (plain.mode in _MODES_WITH_ALPHA)]

    def wrap(restored: np.ndarray) -> Image.Image:
        merged = np.concatenate([restored, pixels[..., restored.shape[2] :]], 2, dtype=pixels.dtype)
        result = Image.frombytes(plain.mode, plain.size, merged.tobytes())
        result.info = plain.info.copy()
        return result

    return _unpacked(colours, Axes.of(colours.shape, 2, channels_last=True), [mask], wrap)


def unpack(image: Any, mask: Any = None, channel_axis: Any = "auto") -> Unpacked:
    if isinstance(image, Tensor):
        return _from_tensor(image, mask, channel_axis)
    if isinstance(image, np.ndarray):
        return _from_array(image, mask, channel_axis)
    return _from_pil(image, mask, channel_axis)


def as_tensor(array: np.ndarray) -> Tensor:
    """A tensor that is only to be read, without a copy where torch can do without one."""
    if not (array.dtype.isnative and array.flags.writeable and min(array.strides) >= 0):
        array = np.array(array, array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array.astype(np.float64) if array.dtype == np.longdouble else array)


def as_batch(image: Any, mask: Any, channel_axis: Any) -> tuple[Tensor, Tensor | None]:
    """The pictures as (B, C, H, W) in their own type, and their masks. A tensor stays on its device."""
    if isinstance(image, Tensor):
        axes = _axes_of(image, channel_axis)
        untrusted = None if mask is None else as_tensor(_batched_mask(mask, axes)).to(image.device)
        return axes.to_batch(image.detach()), untrusted
    pictures, _, masks = unpack(image, mask, channel_axis)
    if not pictures:
        raise ValueError("image must hold at least one picture; got an empty batch")

    def batched(arrays: list[Any]) -> Tensor:
        return as_tensor(arrays[0][None] if len(arrays) == 1 else np.stack(arrays))

    return batched(pictures), None if masks[0] is None else batched(masks)

"""Tensors, arrays and PIL images, as one (B, C, H, W) tensor and back. A tensor stays on its device."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._axes import Axes, copy_planes
from ._tensors.host import to_device
from ._warnings import RestorationWarning

if TYPE_CHECKING:
    from PIL import Image

_MODES_WITH_ALPHA = ("LA", "RGBA")
_PLAIN_MODES = ("L", "RGB", "CMYK", "F", "I", "I;16", "I;16L", "I;16B", *_MODES_WITH_ALPHA)


class Unpacked(NamedTuple):
    pictures: Tensor
    """In their own type, and only to be read."""
    masks: Tensor | None
    """(B, C or 1, H, W): true where the caller marks a value invalid."""
    pack: Callable[[Sequence[Tensor]], Any]
    """Makes the caller's own kind of picture from a (C, H, W) result for each."""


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
    if axes.warning:
        warnings.warn(RestorationWarning(f"the picture: {axes.warning}", "ambiguous-axes"), stacklevel=5)
    return axes


def as_tensor(array: np.ndarray) -> Tensor:
    """A tensor that is only to be read, without a copy where torch can do without one."""
    has_plain_strides = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
    if not (array.dtype.isnative and array.flags.writeable and array.flags.aligned and has_plain_strides):
        array = np.array(array, array.dtype.newbyteorder("="), order="C")
    # By its name, since torch knows only one of NumPy's two types for a 64-bit integer.
    return torch.from_numpy(array.astype(np.float64) if array.dtype == np.longdouble else array.view(array.dtype.name))


def _batched_mask(given: Any, axes: Axes, device: torch.device) -> Tensor:
    """(B, C or 1, H, W). An (H, W) one serves every channel and picture."""
    given, shape = given.detach() if isinstance(given, Tensor) else np.asarray(given), axes.shape
    if given.is_floating_point() or given.is_complex() if isinstance(given, Tensor) else given.dtype.kind not in "biu":
        raise TypeError(f"mask must hold booleans, true where a pixel is invalid; got {given.dtype}")
    mask = (given if isinstance(given, Tensor) else as_tensor(given)).bool()
    others = [axis for axis in range(len(shape)) if axis not in axes.sides]
    for axis in others if given.ndim == 2 else range(len(shape) - given.ndim):
        mask = mask.unsqueeze(axis)
    if mask.ndim != len(shape) or any(
        size != shape[axis] and (size != 1 or axis in axes.sides) for axis, size in enumerate(mask.shape)
    ):
        raise ValueError(f"mask must have the image's shape {shape}, or its height and width; got {tuple(given.shape)}")
    shape = tuple(mask.shape[axis] if axis == axes.channel_axis else size for axis, size in enumerate(shape))
    return axes.to_batch((to_device(mask, device) if mask.is_cpu else mask.to(device)).expand(shape))


def _masks(given: list[Any], axes: Axes, device: torch.device) -> Tensor | None:
    masks = [_batched_mask(mask, axes, device) for mask in given if mask is not None]
    return reduce(torch.logical_or, masks) if masks else None


def _from_tensor(image: Tensor, mask: Any, channel_axis: Any) -> Unpacked:
    axes = _axes_of(image, channel_axis)

    def pack(results: Sequence[Tensor]) -> Tensor:
        packed = torch.empty(axes.shape, dtype=image.dtype, device=image.device)
        for place, result in zip(axes.to_batch(packed), results, strict=True):
            place.copy_(result)
        return packed

    return Unpacked(axes.to_batch(image.detach()), _masks([mask], axes, image.device), pack)


def _from_pixels(pixels: np.ndarray, axes: Axes, masks: list[Any], wrap: Callable[[np.ndarray], Any]) -> Unpacked:
    """`wrap` makes the caller's own kind of picture from an array of the image's shape."""

    def pack(results: Sequence[Tensor]) -> Any:
        packed = np.empty(pixels.shape, pixels.dtype)
        for place, result in zip(axes.to_batch(packed), results, strict=True):
            copy_planes(place, result.numpy())
        return wrap(packed)

    return Unpacked(axes.to_batch(as_tensor(pixels)), _masks(masks, axes, torch.device("cpu")), pack)


def wrap_like(image: np.ndarray, restored: np.ndarray) -> np.ndarray:
    if type(image) in (np.ndarray, np.memmap):
        return restored
    like = image.copy()  # With its mask, its unit and whatever else its class holds.
    np.asarray(like)[...] = restored
    return like


def _from_array(image: np.ndarray, mask: Any, channel_axis: Any) -> Unpacked:
    own, wrap = np.ma.getmask(image), partial(wrap_like, image)
    return _from_pixels(np.asarray(image), _axes_of(image, channel_axis), [mask, own if own.any() else None], wrap)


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
    # The colour under a clear pixel was never seen. An alpha that is zero throughout is only padding.
    alpha = pixels[..., -1]
    clear = alpha == 0 if plain.mode in _MODES_WITH_ALPHA and alpha.any() and not alpha.all() else None

    def wrap(restored: np.ndarray) -> Image.Image:
        merged = np.concatenate([restored, pixels[..., restored.shape[2] :]], 2, dtype=pixels.dtype)
        result = Image.frombytes(plain.mode, plain.size, merged.tobytes())
        result.info = plain.info.copy()
        return result

    return _from_pixels(colours, Axes.of(colours.shape, 2, channels_last=True), [mask, clear], wrap)


def unpack(image: Any, mask: Any = None, channel_axis: Any = "auto") -> Unpacked:
    if isinstance(image, Tensor):
        return _from_tensor(image, mask, channel_axis)
    if isinstance(image, np.ndarray):
        return _from_array(image, mask, channel_axis)
    return _from_pil(image, mask, channel_axis)

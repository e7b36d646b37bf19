"""Tensors, arrays and PIL images, as a list of (C, H, W) arrays and back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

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


def _check(shape: tuple[int, ...], ranks: tuple[int, ...], expected: str) -> None:
    if len(shape) not in ranks or 0 in shape[-3:]:
        raise ValueError(f"image must have shape {expected}, with no size of 0; got {shape}")


def _checked_mask(mask: Any, shape: tuple[int, ...], channels_last: bool) -> np.ndarray:
    """The mask with as many axes as the image. An (H, W) one serves every channel and picture."""
    given = mask.detach().cpu().numpy() if isinstance(mask, Tensor) else np.asarray(mask)
    if given.dtype.kind not in "biu":
        raise TypeError(f"mask must hold booleans, true where a pixel is not to be believed; got {given.dtype}")
    mask = given[..., None] if channels_last and given.ndim == 2 else given[(None,) * (len(shape) - given.ndim)]
    sides = slice(0, 2) if channels_last else slice(-2, None)
    if (
        mask.ndim != len(shape)
        or mask.shape[sides] != shape[sides]
        or any(n not in (1, m) for n, m in zip(mask.shape, shape, strict=True))
    ):
        raise ValueError(f"mask must have the image's shape {shape}, or its height and width; got {given.shape}")
    return mask.astype(bool, copy=False)


def _planar_mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    """(C or 1, H, W), for an image of shape (H, W, C)."""
    return None if mask is None else np.moveaxis(_checked_mask(mask, shape, channels_last=True), 2, 0)


def _tensor_masks(mask: Any, image: Tensor) -> np.ndarray:
    """(B, C or 1, H, W)"""
    masks = _checked_mask(mask, tuple(image.shape), channels_last=False)[(None,) * (4 - image.ndim)]
    return np.broadcast_to(masks, (len(image) if image.ndim == 4 else 1, *masks.shape[1:]))


def _tensor_batch(image: Tensor) -> Tensor:
    _check(tuple(image.shape), (2, 3, 4), "(H, W), (C, H, W) or (B, C, H, W)")
    if image.is_complex():
        raise TypeError(f"image must hold real numbers; got {image.dtype}")
    return image.detach()[(None,) * (4 - image.ndim)]


def _from_tensor(image: Tensor, mask: Any) -> Unpacked:
    batch = _tensor_batch(image).cpu()
    pictures = list((batch.float() if batch.dtype == torch.bfloat16 else batch).numpy())

    def pack(results: list[np.ndarray]) -> Tensor:
        if not results:
            return image.clone()
        stacked = results[0] if len(results) == 1 else np.stack(results)
        return torch.from_numpy(stacked).reshape(image.shape).to(image.device, image.dtype)

    return Unpacked(pictures, pack, [None] * len(pictures) if mask is None else list(_tensor_masks(mask, image)))


def _from_array(image: np.ndarray, mask: Any) -> Unpacked:
    _check(image.shape, (2, 3), "(H, W) or (H, W, C)")
    if image.dtype.kind not in "biuf":
        raise TypeError(f"image must hold real numbers; got {image.dtype}")
    pixels = np.atleast_3d(np.ma.getdata(image))
    untrusted = _planar_mask(mask, pixels.shape)
    if np.ma.is_masked(image):
        own = _planar_mask(np.ma.getmaskarray(image), pixels.shape)
        untrusted = own if untrusted is None else own | untrusted

    def pack(results: list[np.ndarray]) -> np.ndarray:
        restored = np.ascontiguousarray(np.moveaxis(results[0], 0, 2)).reshape(image.shape)
        if isinstance(image, np.ma.MaskedArray):
            return np.ma.MaskedArray(restored, np.ma.getmask(image).copy(), fill_value=image.fill_value)
        return restored

    return Unpacked([np.moveaxis(pixels, 2, 0)], pack, [untrusted])


def _from_pil(image: Image.Image, mask: Any) -> Unpacked:
    plain = continuous_tone(image)
    pixels = np.atleast_3d(np.asarray(plain))
    _check(pixels.shape, (3,), "(H, W, C)")
    colours = pixels.shape[2] - (plain.mode in _MODES_WITH_ALPHA)

    def pack(results: list[np.ndarray]) -> Image.Image:
        merged = pixels.copy()
        merged[..., :colours] = np.moveaxis(results[0], 0, 2)
        restored = Image.frombytes(plain.mode, plain.size, merged.tobytes())
        restored.info = plain.info.copy()
        return restored

    return Unpacked(
        [np.moveaxis(pixels[..., :colours], 2, 0)], pack, [_planar_mask(mask, (*pixels.shape[:2], colours))]
    )


def unpack(image: Any, mask: Any = None) -> Unpacked:
    if isinstance(image, Tensor):
        return _from_tensor(image, mask)
    if isinstance(image, np.ndarray):
        return _from_array(image, mask)
    if isinstance(image, Image.Image):
        return _from_pil(image, mask)
    raise TypeError(f"image must be a tensor, a NumPy array or a PIL image; got {type(image).__name__}")


def as_tensor(array: np.ndarray) -> Tensor:
    """A tensor that is only to be read, without a copy where torch can do without one."""
    if not (array.dtype.isnative and array.flags.writeable and min(array.strides) >= 0):
        array = np.array(array, array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array.astype(np.float64) if array.dtype == np.longdouble else array)


def as_batch(image: Any, mask: Any) -> tuple[Tensor, Tensor | None]:
    """The pictures as (B, C, H, W) in their own type, and their masks. A tensor stays on its device."""
    if isinstance(image, Tensor):
        batch = _tensor_batch(image)
        return batch, None if mask is None else as_tensor(_tensor_masks(mask, image)).to(image.device)
    (picture,), _, (untrusted,) = unpack(image, mask)
    return as_tensor(picture)[None], None if untrusted is None else as_tensor(untrusted)[None]

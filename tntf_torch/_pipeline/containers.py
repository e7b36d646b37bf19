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


def _from_tensor(image: Tensor) -> Unpacked:
    _check(tuple(image.shape), (2, 3, 4), "(H, W), (C, H, W) or (B, C, H, W)")
    if image.is_complex():
        raise TypeError(f"image must hold real numbers; got {image.dtype}")
    batch = image.detach()[(None,) * (4 - image.ndim)].cpu()
    pictures = list((batch.float() if batch.dtype == torch.bfloat16 else batch).numpy())

    def pack(results: list[np.ndarray]) -> Tensor:
        if not results:
            return image.clone()
        stacked = results[0] if len(results) == 1 else np.stack(results)
        return torch.from_numpy(stacked).reshape(image.shape).to(image.device, image.dtype)

    return Unpacked(pictures, pack)


def _from_array(image: np.ndarray) -> Unpacked:
    _check(image.shape, (2, 3), "(H, W) or (H, W, C)")
    if image.dtype.kind not in "biuf":
        raise TypeError(f"image must hold real numbers; got {image.dtype}")
    planes = np.moveaxis(np.atleast_3d(image), 2, 0)
    return Unpacked([planes], lambda results: np.ascontiguousarray(np.moveaxis(results[0], 0, 2)).reshape(image.shape))


def _from_pil(image: Image.Image) -> Unpacked:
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

    return Unpacked([np.moveaxis(pixels[..., :colours], 2, 0)], pack)


def unpack(image: Any) -> Unpacked:
    if isinstance(image, Tensor):
        return _from_tensor(image)
    if isinstance(image, np.ndarray):
        return _from_array(image)
    if isinstance(image, Image.Image):
        return _from_pil(image)
    raise TypeError(f"image must be a tensor, a NumPy array or a PIL image; got {type(image).__name__}")

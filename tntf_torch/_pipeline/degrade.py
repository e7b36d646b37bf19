"""Test data: a picture as a blurring, noisy camera would have stored it."""

import numpy as np
import torch
from torch import Tensor

from .._model.blur import blur


def degraded(
    pixels: np.ndarray, kernel: Tensor | None, sigma: float, white: float, boundary: str, random: np.random.Generator
) -> np.ndarray:
    """(C, H, W) in and out. Integers are rounded and saturate; floats do neither."""
    values = pixels.astype(np.result_type(pixels.dtype, np.float32))
    if kernel is not None:
        values = blur(torch.from_numpy(values)[None], kernel, boundary)[0].numpy()
    values = values + sigma * white * random.standard_normal(values.shape, dtype=np.float32)
    if pixels.dtype.kind != "f":
        lowest, highest = (0, 1) if pixels.dtype == bool else (np.iinfo(pixels.dtype).min, np.iinfo(pixels.dtype).max)
        values = values.round().clip(lowest, min(max(white, pixels.max()), highest))
    return values.astype(pixels.dtype)

"""Test data: a picture as a blurring, noisy camera would have stored it."""

import numpy as np
import torch

from .._physics.models import ForwardModel
from .._physics.steps.first_guess import fill_gaps


def degrade_pixels(
    pixels: np.ndarray,
    mask: np.ndarray | None,
    model: ForwardModel,
    sigma: float,
    white: float,
    random: np.random.Generator,
) -> np.ndarray:
    """(C, H, W) in and out. Integers are rounded and saturate; floats do neither. Missing values stay as they are."""
    values = pixels.astype(np.result_type(pixels.dtype, np.float32))
    missing = ~np.isfinite(values) | (False if mask is None else mask)
    if model.kernel is not None:
        scene = torch.from_numpy(np.where(missing, 0, values))[None]
        scene = fill_gaps(scene, torch.from_numpy(~missing)[None].to(scene)) if missing.any() else scene
        values = model.forward(scene)[0].numpy()
    values = values + sigma * white * random.standard_normal(values.shape, dtype=np.float32)
    if pixels.dtype.kind != "f":
        lowest, highest = (0, 1) if pixels.dtype == bool else (np.iinfo(pixels.dtype).min, np.iinfo(pixels.dtype).max)
        values = values.round().clip(lowest, min(max(white, pixels.max()), highest))
    return np.where(missing, pixels, values.astype(pixels.dtype))

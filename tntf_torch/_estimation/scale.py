"""The range of a picture's values, and the scale that the solver works on."""

import math
from typing import NamedTuple

import numpy as np

_CUSTOMARY_RANGES = (1.0, 255.0, 4095.0, 65535.0)
_MOST_SAMPLES = 2**20


def sparse_sample(pixels: np.ndarray) -> np.ndarray:
    stride = math.ceil(math.sqrt(pixels.shape[-2] * pixels.shape[-1] / _MOST_SAMPLES))
    return pixels[..., ::stride, ::stride].astype(np.float64)


def nominal_range(pixels: np.ndarray) -> float:
    """What σ is a fraction of: the type's range, or for wide types the customary range that the data fill."""
    if pixels.dtype.kind == "b":
        return 1.0
    if pixels.dtype.kind in "iu":
        if pixels.dtype.itemsize == 1:
            return float(np.iinfo(pixels.dtype).max)
        ranges = _CUSTOMARY_RANGES[1 if pixels.dtype.itemsize > 2 else 2 :]
        peak = float(pixels.max())
        return float(min(next((r for r in ranges if peak <= r), peak), np.iinfo(pixels.dtype).max))
    # Noise and highlights overshoot a float picture's range, so a few times too much still counts as within it.
    peak = float(np.quantile(np.abs(sparse_sample(pixels)), 0.99))
    return next((r for r, slack in zip(_CUSTOMARY_RANGES, (8, 2, 2, 2), strict=True) if peak <= slack * r), peak)


class Scale(NamedTuple):
    """working value = (value − offset) / unit"""

    offset: float
    unit: float

    @staticmethod
    def of(pixels: np.ndarray, nominal: float) -> "Scale":
        """From the data alone, so that the same scene gives the same picture on any scale."""
        sample = sparse_sample(pixels)
        low, high = np.quantile(sample, [0.001, 0.999])
        unit = float(high - low) or float(np.ptp(sample)) or nominal
        return Scale(float(low), unit)

    def steadied(self, sigma: float) -> "Scale":
        """Wide enough that noise of `sigma` stays within what the layers were tuned for."""
        return Scale(self.offset, max(self.unit, 5 * sigma))


def limits(pixels: np.ndarray, nominal: float, declared: bool, clip: bool | None) -> tuple[float, float]:
    """What the result is clipped to. Unless `clip` decides, that is 0..nominal only for input within it."""
    if pixels.dtype.kind == "b":
        return 0, 1
    lowest, highest = -math.inf, math.inf
    if pixels.dtype.kind != "f":
        kind = np.iinfo(pixels.dtype)
        lowest, highest = kind.min, kind.max if kind.bits < 64 else np.nextafter(float(kind.max), 0)
    peak = pixels.max()
    if clip or (clip is None and pixels.min() >= 0 and peak <= nominal):
        # A guessed range that the data are far from filling is no bound: think of stars in a dim 16-bit frame.
        is_white = clip or declared or nominal == 1 or (nominal in _CUSTOMARY_RANGES and peak >= 0.9 * nominal)
        return 0, min(nominal, highest) if is_white else highest
    return lowest, highest

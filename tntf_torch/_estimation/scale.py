"""The range of a picture's values, and the scale that the solver works on."""

import math
from typing import NamedTuple

import numpy as np

_CUSTOMARY_RANGES = (1.0, 255.0, 4095.0, 65535.0)
_MOST_SAMPLES = 2**18


def sparse_sample(pixels: np.ndarray, trusted: np.ndarray | None = None) -> np.ndarray:
    """Evenly spread values of a (C, H, W) picture, from the finite ones among its trusted pixels."""
    stride = math.ceil(math.sqrt(pixels.size / _MOST_SAMPLES))
    sample = pixels[..., ::stride, ::stride]
    if trusted is not None:
        chosen = np.broadcast_to(trusted, pixels.shape)
        sample = sample[chosen[..., ::stride, ::stride]] if chosen[..., ::stride, ::stride].any() else pixels[chosen]
    sample = sample.astype(np.float64).ravel()
    sample = sample[np.isfinite(sample)]
    return sample if len(sample) else np.zeros(1)


def trusted_range(pixels: np.ndarray, trusted: np.ndarray | None) -> tuple[float, float]:
    """The least and the greatest of the trusted values, of which there must be some."""
    if trusted is None:
        return float(pixels.min()), float(pixels.max())
    chosen = np.broadcast_to(trusted, pixels.shape)
    first = pixels[np.unravel_index(chosen.argmax(), chosen.shape)]
    return float(pixels.min(initial=first, where=chosen)), float(pixels.max(initial=first, where=chosen))


def nominal_range(pixels: np.ndarray, trusted: np.ndarray | None = None) -> float:
    """What σ is a fraction of: the type's range, or for wide types the customary range that the data fill."""
    if pixels.dtype.kind == "b":
        return 1.0
    if pixels.dtype.kind in "iu":
        if pixels.dtype.itemsize == 1:
            return float(np.iinfo(pixels.dtype).max)
        ranges = _CUSTOMARY_RANGES[1 if pixels.dtype.itemsize > 2 else 2 :]
        peak = trusted_range(pixels, trusted)[1]
        return float(min(next((r for r in ranges if peak <= r), peak), np.iinfo(pixels.dtype).max))
    # Noise and highlights overshoot a float picture's range, so a few times too much still counts as within it.
    peak = float(np.quantile(np.abs(sparse_sample(pixels, trusted)), 0.99))
    return next((r for r, slack in zip(_CUSTOMARY_RANGES, (8, 2, 2, 2), strict=True) if peak <= slack * r), peak)


class Scale(NamedTuple):
    """working value = (value − offset) / unit"""

    offset: float
    unit: float

    @staticmethod
    def of(sample: np.ndarray, nominal: float) -> "Scale":
        """From the data alone, so that the same scene gives the same picture on any scale."""
        low, high = np.quantile(sample, [0.001, 0.999])
        unit = float(high - low) or float(np.ptp(sample)) or nominal
        return Scale(float(low), unit)

    def working(self, pixels: np.ndarray) -> np.ndarray:
        precise = np.result_type(pixels.dtype, np.float32)
        # A no-data value may be as large as the type allows.
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.subtract(pixels, self.offset, dtype=precise)
            return np.divide(values, self.unit, out=values).astype(np.float32, copy=False)

    def steadied(self, sigma: float) -> "Scale":
        """Wide enough that noise of `sigma` stays within what the layers were tuned for."""
        return Scale(self.offset, max(self.unit, 5 * sigma))


def shows_white(pixels: np.ndarray, nominal: float) -> bool:
    """Whether a guessed range is a bound: the customary one of floats, or one at which the picture is clipped."""
    return nominal == 1 or (nominal in _CUSTOMARY_RANGES and int(np.count_nonzero(pixels == nominal)) > 1)


def type_limits(dtype: np.dtype) -> tuple[float, float]:
    if dtype.kind == "b":
        return 0, 1
    if dtype.kind == "f":
        return (-math.inf, math.inf) if dtype.itemsize > 2 else (float(np.finfo(dtype).min), float(np.finfo(dtype).max))
    kind = np.iinfo(dtype)
    return kind.min, kind.max if kind.bits < 64 else np.nextafter(float(kind.max), 0)


def limits(
    dtype: np.dtype, extremes: tuple[float, float], nominal: float, *, is_white: bool, clip: bool | None
) -> tuple[float, float]:
    """What the result is clipped to. Unless `clip` decides, that is 0..nominal only for input within it.

    `is_white` says whether anything shows that `nominal` is a bound, and not just a guess.
    """
    lowest, highest = type_limits(dtype)
    if clip or (clip is None and extremes[0] >= 0 and extremes[1] <= nominal):
        return 0, min(nominal, highest) if clip or is_white else highest
    return lowest, highest

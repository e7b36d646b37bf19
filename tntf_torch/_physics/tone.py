"""How stored values relate to light."""

from numbers import Real
from typing import Literal, NamedTuple

import torch
from torch import Tensor

Gamma = Literal["srgb"] | float
# IEC 61966-2-1: a line of this slope up to this value, and then a power with this offset.
_SLOPE, _KNEE, _OFFSET, _POWER = 12.92, 0.04045, 0.055, 2.4
_LEAST_GAMMA, _GREATEST_GAMMA = 0.2, 5


def check_gamma(gamma: object) -> None:
    is_number = isinstance(gamma, Real) and not isinstance(gamma, bool)
    if is_number and _LEAST_GAMMA <= float(gamma) <= _GREATEST_GAMMA:  # type: ignore[arg-type]
        return
    if not (isinstance(gamma, str) and gamma == "srgb"):
        raise ValueError(
            f"gamma must be 'srgb' or a number from {_LEAST_GAMMA} to {_GREATEST_GAMMA}, such as 2.2; got {gamma!r:.60}"
        )


class ToneCurve(NamedTuple):
    """Light is 1 at `white`. Negative values mirror the positive ones."""

    gamma: Gamma
    white: float

    def light(self, stored: Tensor) -> Tensor:
        size = (stored / self.white).abs()
        if isinstance(self.gamma, str):
            size = torch.where(size <= _KNEE, size / _SLOPE, ((size + _OFFSET) / (1 + _OFFSET)) ** _POWER)
        else:
            size = size**self.gamma
        return size.copysign(stored)

    def stored(self, light: Tensor) -> Tensor:
        size = light.abs()
        if isinstance(self.gamma, str):
            size = torch.where(size <= _KNEE / _SLOPE, size * _SLOPE, (1 + _OFFSET) * size ** (1 / _POWER) - _OFFSET)
        else:
            size = size ** (1 / self.gamma)
        return size.copysign(light) * self.white

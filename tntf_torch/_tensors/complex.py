"""Complex tensors as real ones."""

from collections.abc import Callable

import torch
from torch import Tensor


def power(x: Tensor) -> Tensor:
    """|x|², without the square root of `abs`."""
    return x.real.square() + x.imag.square()


def to_real_pairs(x: Tensor) -> Tensor:
    """Along axis 1, all the real parts and then all the imaginary parts. A real tensor stays as it is."""
    return torch.cat([x.real, x.imag], 1) if x.is_complex() else x


def to_complex(x: Tensor) -> Tensor:
    """The inverse of `to_real_pairs`."""
    return torch.complex(*x.chunk(2, 1))


def apply_to_parts(real_map: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """A real linear map of a real or complex tensor."""
    return torch.complex(real_map(x.real), real_map(x.imag)) if x.is_complex() else real_map(x)

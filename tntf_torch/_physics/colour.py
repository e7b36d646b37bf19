"""An orthonormal luma/chroma basis: white noise stays white, and a shared blur stays the same."""

from torch import Tensor

from .._tensors.constants import constant

_BASIS = ((3**-0.5, 3**-0.5, 3**-0.5), (2**-0.5, 0.0, -(2**-0.5)), (6**-0.5, -2 * 6**-0.5, 6**-0.5))


def _mix(images: Tensor, matrix: Tensor) -> Tensor:
    # Not a matrix product, which a GPU may round to TF32.
    return sum(matrix[:, channel, None, None] * images[:, channel, None] for channel in range(3))  # type: ignore[return-value]


def to_luma_chroma(images: Tensor) -> Tensor:
    return _mix(images, constant(_BASIS, images))


def to_rgb(images: Tensor) -> Tensor:
    return _mix(images, constant(_BASIS, images).T)


def variances_to_rgb(variances: Tensor) -> Tensor:
    """The variance of each channel, from those of independent luma and chroma."""
    return _mix(variances, constant(_BASIS, variances).T.square())

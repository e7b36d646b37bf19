"""Measurements, and what is known of their noise."""

from typing import NamedTuple, TypeVar

from torch import Tensor

MaybeTensor = TypeVar("MaybeTensor", Tensor, Tensor | None)

# Where K is not the identity, the solver settles more slowly the further the greatest weight is above the usual one.
_MAX_NOISE_WEIGHT = 4


class Measurements(NamedTuple):
    """z = K u + noise. Each tensor has the batch, or 1, on its first axis."""

    z: Tensor
    sigma: Tensor | None = None
    """(B or 1, C or 1, 1, 1). None is still to be estimated."""
    data_weights: Tensor | None = None
    """1 for noise of σ, and 0 for a missing value."""
    relative_sigma: Tensor | None = None
    """The noise at each value of z, over σ. None is 1 throughout."""
    spectrum: Tensor | None = None
    """The noise's power over σ², as `noise_amplitude` takes it. None is white."""

    def combine_weights(self, *, is_pointwise: bool = False) -> Tensor | None:
        """Each value's weight in the data term."""
        if self.relative_sigma is None:
            return self.data_weights
        by_noise = self.relative_sigma.pow(-2)
        by_noise = by_noise if is_pointwise else by_noise.clamp_max(_MAX_NOISE_WEIGHT)
        return by_noise if self.data_weights is None else by_noise * self.data_weights


def select_planes(tensor: MaybeTensor, images: slice, channels: slice | list[int]) -> MaybeTensor:
    """Index the first two axes, except where they have a size of 1, which serves all."""
    if tensor is None:
        return None
    tensor = tensor if len(tensor) == 1 else tensor[images]
    return tensor if tensor.shape[1] == 1 else tensor[:, channels]

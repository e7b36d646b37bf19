"""One restoration problem, as it goes from a layer's arguments to the solver."""

from typing import NamedTuple

from torch import Tensor

from . import colour
from .measurements import Measurements, select_planes
from .models import ForwardModel, GeneralOperator


class Observation(NamedTuple):
    """All tensors are real, and on the scale [0, 1]."""

    model: ForwardModel
    data: Measurements
    boundary: str
    floor: Tensor | None = None
    """What the image cannot be darker than."""
    initial: Tensor | None = None
    luma_chroma: bool = False
    """Whether to solve in luma and chroma. If σ or the spectrum has three planes, it is already of those."""
    few_gaps: bool = False
    """As in `StepOptions`."""

    @property
    def dims(self) -> int:
        """Of the image. The measurements of an operator may have any shape."""
        return self.data.z.ndim - 2 if self.model.is_convolution else 2

    @property
    def has_gaps(self) -> bool:
        """Whether so much may be missing that the classical layer needs its slower schedule."""
        return not self.model.is_convolution or (self.data.data_weights is not None and not self.few_gaps)

    @property
    def is_only_noise(self) -> bool:
        return self.model.is_convolution and self.model.kernel is None

    def select(self, images: slice = slice(None), channels: slice = slice(None)) -> "Observation":
        """For a channelwise model."""
        return self._replace(
            model=self.model.select(images, channels),
            data=Measurements._make(select_planes(tensor, images, channels) for tensor in self.data),
            floor=select_planes(self.floor, images, channels),
            initial=select_planes(self.initial, images, channels),
        )

    def to_luma_chroma(self) -> "Observation":
        """The same problem, for an image in luma and chroma."""
        model, data = self.model, self.data
        if model.is_channelwise:  # It treats the channels alike, and so commutes with the change of basis.
            data = data._replace(z=colour.to_luma_chroma(data.z))
        else:
            model = GeneralOperator(
                lambda u: self.model.forward(colour.to_rgb(u)),
                lambda z: colour.to_luma_chroma(self.model.adjoint(z)),
                grey=(1.0, 0.0, 0.0),
            )
        initial = None if self.initial is None else colour.to_luma_chroma(self.initial)
        return self._replace(model=model, data=data, initial=initial)


def allows_luma_chroma(model: ForwardModel, channels: int, floor: Tensor | None, *of_channels: Tensor | None) -> bool:
    """For an image of this many channels. `of_channels` are further tensors that must treat all three alike."""
    kernel = model.kernel if model.is_channelwise else None
    return channels == 3 and floor is None and all(x is None or x.shape[1] == 1 for x in (kernel, *of_channels))

"""What is known of a picture when it is ready to be solved."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._estimation.noise.clipping import ClippingBias
from .._estimation.noise.model import NoiseModel
from .._estimation.noise.stabilising import Stabiliser
from .._estimation.pixels.scale import Scale
from .._physics.models import ForwardModel
from .._physics.tone import ToneCurve
from .._warnings import RestorationWarning

# The rings around a bright point take this long to die away.
_ITERATIONS_FOR_POINTS = 200


@dataclass
class Findings:
    """What to tell the user about one picture."""

    notes: list[str] = field(default_factory=list)
    """What was found and done."""
    warnings: list[RestorationWarning] = field(default_factory=list)
    """Why the result may be poor."""
    model: ForwardModel | None = None
    """The blur, if it was searched for."""

    def warn(self, code: str, message: str) -> None:
        self.warnings.append(RestorationWarning(message, code))


class Job(NamedTuple):
    """The channels of a picture that are solved together: those of a photograph, or else one."""

    pixels: Tensor
    """(C, H, W) on the device, in the picture's own type."""
    model: ForwardModel
    """On the host, as `noise` is."""
    scale: Scale
    noise: NoiseModel
    """On the working scale."""
    method: str
    limits: tuple[float, float]
    floor: float | None
    """What the scene cannot be darker than, on the working scale."""
    invalid: Tensor | None
    """(1, H, W), or None for none."""
    kept: Tensor | None
    """(C or 1, H, W): the values that come back as they were."""
    curve: ToneCurve | Stabiliser | None = None
    """If there is one, the working scale is of its values, and not of the stored ones."""
    is_kernel_uncertain: bool = False
    """Whether it was found from the scene. The result is then kept only where it is better than the input."""
    has_far_values: bool = False
    """Whether any lie beyond `FAR` on the working scale. The solver would spread their errors far around them."""
    may_reweight: bool = False
    """Whether data that the deblurred result does not explain is given less weight in a second solve."""
    has_points: bool = False
    """Whether it is a field of stars or beads, whose local sky is a floor too."""
    clipped_at: float | None = None
    """The value of its saturated pixels, if they hide lights that are brighter than white."""
    bias: ClippingBias | None = None
    """On the host, in the picture's units."""
    by_place: Tensor | None = None
    """On the host: how the log variance varies across the picture, as `evaluate_waves` takes it."""
    without_stripes: Tensor | None = None
    """Like `pixels`, in floats, and solved in their place."""
    pyramid: tuple[bool, ...] = ()
    """The resolutions at which it is solved, from `plan_pyramid`."""

    @property
    def source(self) -> Tensor:
        return self.pixels if self.without_stripes is None else self.without_stripes

    @property
    def is_denoising(self) -> bool:
        return self.model.kernel is None and self.model.is_convolution

    @property
    def kind(self) -> tuple[Any, ...]:
        """Jobs of one kind can share a batch of pictures or tiles of one size, and get what they would alone."""
        is_pointwise = self.model.kernel is None and self.noise.spectrum is None
        form = len(self.pixels), self.pixels.dtype, self.source.dtype, self.curve, self.by_place is None
        steps = (
            self.has_points,
            self.has_far_values,
            self.is_kernel_uncertain,
            self.may_reweight,
            self.clipped_at is None,
            self.pyramid,
        )
        return form, steps, self.method, is_pointwise, self.floor is None

    @property
    def iterations(self) -> int | None:
        """None is the method's own number."""
        return _ITERATIONS_FOR_POINTS if self.has_points and self.method == "tntf" else None

    def _to_working_scale(self, value: float) -> float:
        stored = torch.tensor(value, dtype=torch.float64, device="cpu")
        return (float(stored if self.curve is None else self.curve.light(stored)) - self.scale.offset) / self.scale.unit

    @property
    def ceiling(self) -> float:
        """The upper limit on the working scale."""
        return self._to_working_scale(self.limits[1])

    @property
    def white(self) -> float:
        """Where it saturates, on the working scale."""
        return self.ceiling if self.clipped_at is None else self._to_working_scale(self.clipped_at)


Region = tuple[slice, ...]
"""Channels, and for a plane of a mosaic its rows and columns. A grey picture stored as colour gives all three."""


class PreparedPicture(NamedTuple):
    pixels: Tensor
    jobs: list[tuple[Region, Job]]
    findings: Findings

"""What is known of a picture when it is ready to be solved."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._estimation.noise_model import NoiseModel
from .._estimation.scale import Scale
from .._model.tone import ToneCurve

_STRIP = 256
# A result whose range is between these many integers is neither flat nor finely stored.
_LEAST_STEPS = (0.5, 8)


@dataclass
class Findings:
    """What to tell the user about one picture."""

    notes: list[str] = field(default_factory=list)
    """What was found and done."""
    doubts: list[str] = field(default_factory=list)
    """Why the result may be poor."""
    kernel: Tensor | None = None
    """(h, w): the kernel, if it was searched for."""


class Job(NamedTuple):
    """The channels of a picture that are solved together: those of a photograph, or else one."""

    pixels: np.ndarray
    kernel: Tensor | None
    scale: Scale
    noise: NoiseModel
    """On the working scale."""
    method: str
    iterations: int | None
    """None is the method's own number."""
    limits: tuple[float, float]
    floor: float | None
    """What the scene cannot be darker than, on the working scale."""
    has_sky: bool
    """Whether the local sky is a floor too."""
    trusted: np.ndarray | None
    """(H, W), or None for all."""
    kept: np.ndarray | None
    """(C or 1, H, W): the values that come back as they were."""
    curve: ToneCurve | None = None
    """If there is one, the working scale is of light, and not of the stored values."""

    @property
    def kind(self) -> tuple[Any, ...]:
        """Jobs of one kind can share a batch, and get what they would alone."""
        is_pointwise = self.kernel is None and self.noise.spectrum is None
        shapes = self.pixels.shape, None if self.kernel is None else self.kernel.shape
        return shapes, self.method, self.iterations, is_pointwise, self.has_sky, self.floor is None

    @property
    def ceiling(self) -> float:
        """The upper limit on the working scale."""
        highest = self.limits[1] if self.curve is None else float(self.curve.light(float(self.limits[1])))
        return (highest - self.scale.offset) / self.scale.unit

    def working(self, pixels: np.ndarray) -> np.ndarray:
        return self.scale.working(pixels if self.curve is None else self.curve.light(pixels))

    def _stored(self, working: np.ndarray) -> np.ndarray:
        values = working * self.scale.unit + self.scale.offset
        return values if self.curve is None else self.curve.stored(values)

    def finish(self, working: np.ndarray, result: np.ndarray) -> list[str]:
        """Write the result in the picture's own type and scale. Returns the doubts that this raises."""
        precise = np.result_type(result.dtype, np.float32)
        for top in range(0, working.shape[1], _STRIP):  # In strips, to spare memory.
            rows = np.s_[:, top : top + _STRIP]
            values = self._stored(working[rows].astype(precise)).clip(*self.limits)
            result[rows] = values if result.dtype.kind == "f" else values.round()
        if self.kept is not None:
            np.copyto(result, self.pixels, where=self.kept)

        doubts, (lowest, highest) = [], (float(working.min()), float(working.max()))
        if self.has_sky and highest >= 0.999 * self.ceiling:
            doubts.append(f"its sharpened peaks do not fit below {self.limits[1]:g}, so they are left wider")
        steps = np.ptp(self._stored(np.array([lowest, highest])))
        if result.dtype.kind in "iu" and _LEAST_STEPS[0] < steps < _LEAST_STEPS[1]:
            doubts.append("its values are so few that rounding them to integers loses much of the result")
        return [f"{doubt}; give it as floats" for doubt in doubts]


class Prepared(NamedTuple):
    pixels: np.ndarray
    jobs: list[tuple[slice, Job]]
    """Each with the channels that it gives. The one plane of a grey picture stored as colour gives all three."""
    findings: Findings

    @property
    def size(self) -> int:
        """The number of values to solve."""
        return sum(job.pixels.size for _, job in self.jobs)

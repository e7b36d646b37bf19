"""From a layer's `noise` and `floor` arguments, to the tensors that the solver takes."""

from typing import Any

import torch

from .._checks import check_broadcast, check_finite
from .._estimation.noise_algebra import by_channel, typical_variance
from .._estimation.noise_model import NoiseModel
from .._model import colour
from .._model.noise import decisive_power
from .._model.smoothing import trusted_mean
from .._model.weights import LEAST_SIGMA
from .unrolling import Inputs

# The noise at a pixel follows the mean brightness over about this width, which its own noise hardly moves.
_BRIGHTNESS_WIDTH = 1.5
# No part of a picture is taken to have less than this share of its typical variance.
_LEAST_VARIANCE = 0.02


def with_floor(inputs: Inputs, floor: Any) -> Inputs:
    if floor is None:
        return inputs
    floor = torch.as_tensor(floor, dtype=inputs.z.dtype, device=inputs.z.device)
    floor = floor[(None,) * (4 - floor.ndim)]
    check_broadcast("floor", floor, inputs.z.shape)
    check_finite("floor", floor)
    return inputs._replace(floor=floor)


def with_noise(inputs: Inputs, noise: Any, allow_luma_chroma: bool = True) -> tuple[Inputs, bool]:
    """The inputs with the model's part filled in, and whether that part is for luma and chroma."""
    z, trust = inputs.z, inputs.data_weights
    if not isinstance(noise, NoiseModel):
        raise TypeError(f"noise must be a NoiseModel, such as NoiseModel.fit(z); got {noise!r:.60}")
    if inputs.sigma is not None:
        raise ValueError("noise takes sigma's place, so sigma must be None; got both")
    check_broadcast("noise", noise.levels, z.shape[:2])
    if not (allow_luma_chroma and inputs.floor is None and colour.applies(z, inputs.kernel, trust)):
        noise = by_channel(noise)

    typical = typical_variance(noise).to(z).clamp_min(LEAST_SIGMA**4)
    deviation = spectrum = None
    if noise.levels.shape[2] > 1:
        brightness = trusted_mean(z.mean(1, keepdim=True) if noise.luma_chroma else z, trust, _BRIGHTNESS_WIDTH)
        deviation = (noise.variance(brightness) / typical).clamp_min(_LEAST_VARIANCE).sqrt()
    if noise.spectrum is not None:
        power = decisive_power(noise.spectrum.to(z))
        typical, spectrum = typical * power, noise.spectrum.to(z) / power
    return inputs._replace(plane_sigma=typical.sqrt(), deviation=deviation, spectrum=spectrum), noise.luma_chroma

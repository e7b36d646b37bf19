"""From a layer's `sigma` or `noise`, to a level for each plane and what varies about it."""

from typing import Any, NamedTuple

from torch import Tensor

from ..._checks import broadcast_setting, check_broadcast
from ..._estimation.noise.algebra import to_channel_noise, typical_variance
from ..._estimation.noise.model import NoiseModel
from ..._estimation.noise.white import estimate_noise
from ..._physics.models import ForwardModel
from ..._physics.noise import equivalent_white_power
from ..._physics.observation import Observation
from ..._physics.smoothing import weighted_local_mean
from ..._physics.steps.first_guess import fill_gaps
from ..._tensors.constants import move_setting
from ..._tensors.linear_maps import random_signs
from ..._terms.weights import MIN_SIGMA

# The noise at a pixel follows the mean brightness over about this width, which its own noise hardly moves.
BRIGHTNESS_WIDTH = 1.5
# No part of a picture is taken to have less than this share of its typical variance.
MIN_RELATIVE_VARIANCE = 0.02
# Filling gaps is taken to leave at least this share of the noise.
_MIN_SHARE_LEFT = 0.05


class Noise(NamedTuple):
    """The first three are as in `Measurements`."""

    sigma: Tensor | None
    relative_sigma: Tensor | None = None
    spectrum: Tensor | None = None
    luma_chroma: bool = False


def _split_levels(levels: Tensor, z: Tensor, model: ForwardModel) -> Noise:
    """Each plane has a σ of its own only where it stands for a plane of the image."""
    axes = tuple(range(2 if model.is_channelwise else 1, z.ndim))
    ones = [1] * (z.ndim - 2 if model.is_convolution else 2)
    if all(levels.shape[axis] == 1 for axis in axes):
        return Noise(levels.reshape(*levels.shape[:2], *ones))
    levels = levels.clamp_min(MIN_SIGMA)
    sigma = levels.log().mean(axes, keepdim=True).exp()
    relative = (levels / sigma).clamp_min(MIN_RELATIVE_VARIANCE**0.5)
    return Noise(sigma.reshape(*sigma.shape[:2], *ones), relative.expand(*relative.shape[:2], *z.shape[2:]))


def read_sigma(sigma: Any, z: Tensor, data_range: Tensor | None, model: ForwardModel, luma_chroma: bool) -> Noise:
    if sigma is None:
        return Noise(None, luma_chroma=luma_chroma)
    levels = broadcast_setting("sigma", sigma, z, z.ndim)
    levels = levels if data_range is None else levels / data_range
    if luma_chroma and model.is_channelwise and levels.shape[1] > 1:
        levels = levels.square().mean(1, keepdim=True).clamp_min(MIN_SIGMA**4).sqrt()
    return _split_levels(levels, z, model)._replace(luma_chroma=luma_chroma)


def varies_by_channel(sigma: Any, z: Tensor) -> bool:
    return sigma is not None and broadcast_setting("sigma", sigma, z, z.ndim).shape[1] > 1


def read_noise_model(
    noise: Any,
    z: Tensor,
    data_weights: Tensor | None,
    data_range: Tensor | None,
    model: ForwardModel,
    colour: bool,
    allow_luma_chroma: bool,
) -> Noise:
    if not isinstance(noise, NoiseModel):
        raise TypeError(f"noise must be a NoiseModel, such as NoiseModel.fit(z); got {noise!r:.60}")
    if z.is_complex():
        raise TypeError("noise must be None for complex measurements, which have no brightness; give sigma")
    if z.ndim != 4 and noise.spectrum is not None:
        raise ValueError(f"noise must be white for measurements that are not images; got z {tuple(z.shape)}")
    planes = z if z.ndim == 4 else z.reshape(len(z), 1, 1, -1)
    check_broadcast("noise", noise.levels, planes.shape[:2])
    # A model says nothing of the image's colours if it has a single level, or an operator lies between them.
    is_silent = noise.levels.shape[1:] == (1, 1) or not model.is_channelwise
    luma_chroma = allow_luma_chroma and (noise.luma_chroma or (colour and is_silent))
    if not (luma_chroma and model.is_channelwise):
        noise = to_channel_noise(noise)

    typical = move_setting(typical_variance(noise), z).clamp_min(MIN_SIGMA**4)
    relative = spectrum = None
    if noise.levels.shape[2] > 1:
        brightness = planes.mean(1, keepdim=True) if noise.luma_chroma else planes
        brightness = weighted_local_mean(brightness, data_weights, BRIGHTNESS_WIDTH) if z.ndim == 4 else brightness
        relative = (noise.variance(brightness) / typical).clamp_min(MIN_RELATIVE_VARIANCE).sqrt()
    if noise.spectrum is not None:
        spectrum = move_setting(noise.spectrum, z)
        power = equivalent_white_power(spectrum)
        typical, spectrum = typical * power, spectrum / power
    sigma = typical.sqrt() if data_range is None else typical.sqrt() / data_range.reshape(*data_range.shape[:2], 1, 1)
    if model.is_channelwise:
        return Noise(sigma, relative, spectrum, luma_chroma)
    levels = sigma if relative is None else sigma * relative
    levels = levels if z.ndim == 4 else levels.expand_as(planes).reshape(z.shape)
    return _split_levels(levels, z, model)._replace(spectrum=spectrum, luma_chroma=luma_chroma)


def estimate_sigma(z: Tensor, weights: Tensor | None) -> Tensor:
    """(B, 1, 1, 1). Gaps would pass for strong noise, so they are filled. A probe shows how much that smooths."""

    def estimate(x: Tensor) -> Tensor:
        """The planes of a volume count as channels."""
        return estimate_noise(x.flatten(1, -3)).reshape(-1, *[1] * (z.ndim - 1))

    if weights is None:
        return estimate(z)
    probe = random_signs(z)
    smoothing = estimate(fill_gaps(probe, weights)) / estimate(probe).clamp_min(1e-6)
    return estimate(fill_gaps(z, weights)) / smoothing.clamp_min(_MIN_SHARE_LEFT)


def estimate_missing_sigma(observation: Observation) -> Observation:
    data, weights = observation.data, observation.data.data_weights
    if data.sigma is not None:
        return observation
    if not observation.model.is_channelwise:  # An operator that masks leaves exact zeros.
        weights = (data.z != 0).to(data.z.dtype) * (1 if weights is None else weights)
    return observation._replace(data=data._replace(sigma=estimate_sigma(data.z, weights)))

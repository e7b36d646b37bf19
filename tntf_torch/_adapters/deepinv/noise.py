"""deepinv's noise models, as a standard deviation for each measurement."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from deepinv.physics import noise as theirs
from torch import Tensor

from ..._estimation.noise.model import NoiseModel
from ..._layers.inputs.complex import for_both_parts
from ..._layers.inputs.noise import BRIGHTNESS_WIDTH, MIN_RELATIVE_VARIANCE, estimate_sigma
from ..._physics.smoothing import weighted_local_mean
from ..._tensors.complex import to_real_pairs
from ..._tensors.linear_maps import image_mean


class NoisyData(NamedTuple):
    z: Tensor
    """The measurements, without any bias or gain of the noise."""
    sigma: Tensor
    valid: Tensor | None = None


def _sigma_by_brightness(y: Tensor, mask: Tensor | None, variance: Callable[[Tensor], Tensor]) -> Tensor:
    variances = variance(weighted_local_mean(y, mask, BRIGHTNESS_WIDTH) if y.ndim == 4 else y)
    return variances.maximum(MIN_RELATIVE_VARIANCE * image_mean(variances)).clamp_min(1e-24).sqrt()


def _measure_sigma(y: Tensor, mask: Tensor | None) -> Tensor | None:
    if y.ndim != 4:
        return None
    if y.is_complex():
        return 2**0.5 * estimate_sigma(to_real_pairs(y), for_both_parts(mask))
    return estimate_sigma(y, mask)


def read_noise(y: Tensor, noise: Any, measured: Tensor | None, *, is_image: bool) -> NoisyData:
    """`measured` is 0 where y holds nothing. Outside an image that is only a guess, for measuring the noise by."""
    mask = measured if is_image else None

    def get(name: str) -> Tensor:
        value = torch.as_tensor(getattr(noise, name)).to(y.device, y.real.dtype)
        return value.reshape(-1, *[1] * (y.ndim - 1)) if value.ndim < 2 else value

    match noise:
        case theirs.GaussianNoise():
            return NoisyData(y, get("sigma"))
        case theirs.UniformNoise():
            return NoisyData(y, get("a") / 3**0.5)
        case theirs.LaplaceNoise():
            return NoisyData(y, get("b") * 2**0.5)
        case theirs.RicianNoise():
            return NoisyData((y.square() - get("sigma") ** 2).clamp_min(1e-24).sqrt(), get("sigma"))
        case theirs.FisherTippettNoise():
            return NoisyData(y - get("l").digamma() + get("l").log(), get("l").polygamma(1).sqrt())
        case theirs.PoissonNoise():
            z = y if noise.normalize else y * get("gain")
            return NoisyData(z, _sigma_by_brightness(z, mask, lambda x: get("gain") * x))
        case theirs.PoissonGaussianNoise():
            return NoisyData(y, _sigma_by_brightness(y, mask, lambda x: get("gain") * x.relu() + get("sigma") ** 2))
        case theirs.GammaNoise():
            return NoisyData(y, _sigma_by_brightness(y, mask, lambda x: x.square() / get("l")))
        case theirs.LogPoissonNoise():
            return NoisyData(
                y, _sigma_by_brightness(y, mask, lambda x: (get("mu") * x).exp() / get("N0") / get("mu") ** 2)
            )
        case theirs.SaltPepperNoise():
            valid = ((y != 0) & (y != 1)).to(y.dtype)
            return NoisyData(y, y.new_zeros([1] * y.ndim), valid)
        case theirs.UniformGaussianNoise():
            lowest, highest, sigma = get("sigma_min"), get("sigma_max"), _measure_sigma(y, measured)
            return NoisyData(y, (lowest + highest) / 2 if sigma is None else sigma.clamp(lowest, highest))

    is_absent = isinstance(noise, theirs.ZeroNoise)
    if is_image and mask is None and not (is_absent or y.is_complex()):
        return NoisyData(
            y, _sigma_by_brightness(y, None, NoiseModel.fit(y, luma_chroma=False, channel_axis=1).variance)
        )
    if (sigma := _measure_sigma(y, measured)) is not None:
        return NoisyData(y, sigma)
    return NoisyData(y, get("sigma") if hasattr(noise, "sigma") else y.real.new_zeros([1] * y.ndim))

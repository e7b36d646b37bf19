"""From a layer's arguments to an `Observation`: checked, real, and on the scale [0, 1]."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._checks import broadcast_setting, check_broadcast, check_finite, check_images, per_image, weight_map
from ..._physics.linear_operator import prepare_operator
from ..._physics.measurements import Measurements
from ..._physics.models import Blur, ForwardModel, GeneralOperator, VaryingBlur, make_model
from ..._physics.observation import Observation, allows_luma_chroma
from ..._solver.set_up import BoundDataTerm
from ..._tensors.complex import to_complex
from ..._tensors.constants import move_setting
from ..._tensors.modes import working_dtype
from ..._terms.data_terms import DataTerm
from ..._terms.weights import MIN_SIGMA
from .complex import to_real_observation
from .noise import Noise, estimate_missing_sigma, read_noise_model, read_sigma, varies_by_channel


class Arguments(NamedTuple):
    """What both layers take beside z, as it was given."""

    sigma: Any = None
    kernel: Any = None
    operator: Any = None
    noise: Any = None
    data_weights: Any = None
    floor: Any = None
    initial: Any = None
    data_range: Any = 1


class Units(NamedTuple):
    """How the solver's image becomes the caller's."""

    unit: Tensor | None
    is_complex: bool
    precision: torch.dtype

    def to_output(self, u: Tensor) -> Tensor:
        u = to_complex(u) if self.is_complex else u
        u = u if self.unit is None else u * self.unit
        return u if self.is_complex else u.to(self.precision)


class Inputs(NamedTuple):
    observation: Observation
    units: Units
    image: Tensor
    """Of the result's shape and kind. Its values do not matter."""
    data_term: BoundDataTerm | None


def check_measurements(z: Tensor, given: Arguments, dims: int) -> None:
    if torch.jit.is_tracing():
        raise RuntimeError("torch.jit.trace cannot follow this layer; use torch.export.export, or torch.compile")
    if dims == 3 and not (given.operator is None and given.noise is None):
        raise ValueError("operator and noise must be None for volumes; give a map as sigma, or the data term Poisson")
    if given.operator is None:
        check_images("z", z, allow_complex=dims == 2, dims=dims)
    elif not isinstance(z, Tensor) or not (z.is_floating_point() or z.is_complex()):
        raise TypeError(f"z must be a floating-point tensor; got {getattr(z, 'dtype', type(z).__name__)}")
    elif z.ndim < 2:
        raise ValueError(f"z must have shape (B, ...); got {tuple(z.shape)}")
    else:
        check_finite("z", z)


def _read_model(z: Tensor, given: Arguments, initial: Tensor | None) -> ForwardModel:
    if given.operator is not None:
        if given.kernel is not None:
            raise ValueError("operator takes the kernel's place, so kernel must be None; got both")
        return prepare_operator(given.operator, z, initial)
    return make_model(given.kernel).prepare(z, initial)


def _as_general_operator(model: ForwardModel, boundary: str) -> ForwardModel:
    model = replace(model, boundary=boundary) if isinstance(model, Blur | VaryingBlur) else model
    return GeneralOperator(model.forward, model.adjoint)


def _read_range(data_range: Any, z: Tensor, dims: int) -> Tensor | None:
    """None for the plain number 1."""
    if isinstance(data_range, int | float) and data_range == 1:
        return None
    return broadcast_setting("data_range", data_range, z, 2 if z.ndim == 2 + dims else 1, allow_zero=False)


def _read_floor(floor: Any, image: Tensor) -> Tensor | None:
    if floor is None:
        return None
    if image.is_complex():
        raise ValueError("floor must be None for complex images, which have no order")
    floor = floor if isinstance(floor, Tensor) else torch.as_tensor(floor, dtype=image.dtype, device="cpu")
    floor = floor[(None,) * (image.ndim - floor.ndim)]
    check_broadcast("floor", floor, image.shape)
    check_finite("floor", floor)
    return move_setting(floor, image)


def _read_initial(initial: Any, z: Tensor, dims: int) -> Tensor | None:
    if initial is None:
        return None
    check_images("initial", initial, allow_complex=True, dims=dims)
    return initial.to(
        z.device, torch.promote_types(z.real.dtype, torch.complex64) if initial.is_complex() else z.real.dtype
    )


def _divide(x: Tensor | None, unit: Tensor | None) -> Any:
    return x if x is None or unit is None else x / unit


def _bind_data_term(term: DataTerm, z: Tensor, observation: Observation, is_complex: bool) -> BoundDataTerm:
    sigma = observation.data.sigma
    assert sigma is not None
    curvature = term.curvature(z, sigma.clamp_min(MIN_SIGMA).reshape(-1, *[1] * (z.ndim - 1)))
    return BoundDataTerm(
        term, z, per_image("curvature", curvature, z, allow_zero=False, dims=observation.dims), is_complex
    )


def read_inputs(
    z: Tensor,
    given: Arguments,
    boundary: str,
    colour: bool,
    *,
    allow_luma_chroma: bool = True,
    data_term: DataTerm | None = None,
) -> Inputs:
    """`colour` is the layer's wish, which a noise model may overrule. `allow_luma_chroma` is a condition."""
    precision, z = z.real.dtype, z.to(working_dtype(z))
    dims = 3 if given.operator is None and z.ndim == 5 else 2
    data_range, initial = _read_range(given.data_range, z, dims), _read_initial(given.initial, z, dims)
    scaled = measured = _divide(z, data_range)
    if data_term is not None:
        data_term = data_term._prepare(z, data_range)
        scaled = data_term.first_prediction(measured)
    model = _read_model(scaled, given, initial)
    boundary = model.boundary or boundary
    image = scaled if model.is_convolution else model.adjoint(scaled)
    if initial is not None and (initial.shape != image.shape or initial.is_complex() > image.is_complex()):
        raise ValueError(
            f"initial must be like the result, {image.dtype} of shape {tuple(image.shape)}; "
            f"got {initial.dtype} of shape {tuple(initial.shape)}"
        )
    by_channel = data_range is not None and data_range.shape[1] > 1
    if by_channel and not model.is_channelwise:
        raise ValueError("data_range must be the same for all channels with an operator, which may mix them")
    unit = None if data_range is None else data_range.reshape(*data_range.shape[:2], *[1] * dims)
    floor = _read_floor(given.floor, image)
    data_weights = None if given.data_weights is None else weight_map("data_weights", given.data_weights, scaled)
    channels = 0 if image.is_complex() or not allow_luma_chroma else image.shape[1]
    is_allowed = allows_luma_chroma(model, channels, floor, data_weights if model.is_channelwise else None)

    if given.noise is not None:
        if given.sigma is not None or data_term is not None:
            raise ValueError("noise takes the place of sigma and data_term, so data_term and sigma must be None")
        noise = read_noise_model(given.noise, z, data_weights, data_range, model, colour, is_allowed and not by_channel)
    elif data_term is not None:
        sigma = None if given.sigma is None else _divide(broadcast_setting("sigma", given.sigma, z, 1), data_range)
        sigma = data_term._choose_sigma(measured, sigma)
        noise = Noise(
            None if sigma is None else per_image("sigma", sigma, z, dims=dims), luma_chroma=colour and is_allowed
        )
    else:
        luma_chroma = colour and is_allowed
        # A range for each channel undoes a normalisation, after which the channels' σ are taken to be alike.
        if luma_chroma and model.is_channelwise and varies_by_channel(given.sigma, z) and not by_channel:
            # The noise of luma and chroma would be correlated, so the data term stays in the channels.
            luma_chroma = model.kernel is None or boundary != "unknown"
            model = _as_general_operator(model, boundary) if luma_chroma else model
        noise = read_sigma(given.sigma, z, data_range, model, luma_chroma)
    if noise.sigma is None and scaled.ndim != 2 + dims:
        raise ValueError(f"sigma must be given for measurements that are not images; got z {tuple(z.shape)}")

    data = Measurements(scaled, noise.sigma, data_weights, noise.relative_sigma, noise.spectrum)
    initial = None if initial is None else _divide(initial.to(image.dtype), unit)
    observation = Observation(model, data, boundary, _divide(floor, unit), initial, noise.luma_chroma)
    if scaled.is_complex() or image.is_complex():
        observation = to_real_observation(observation, image.is_complex())
    bound = None
    if data_term is not None:
        observation = estimate_missing_sigma(observation)
        bound = _bind_data_term(data_term, measured, observation, scaled.is_complex())
    return Inputs(observation, Units(unit, image.is_complex(), precision), image, bound)

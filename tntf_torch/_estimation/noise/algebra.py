"""Noise models made from other noise models, and their summary statistics."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._physics import colour
from ..._physics.noise import FREQUENCIES, equivalent_white_power, mean_power, weigh_bands
from ..._tensors.constants import constant
from ..._tensors.host import to_device
from .model import NoiseModel

# A model goes on at its mean slope above its last level, so a clamped one ends with a flat run of this many ranges.
_FLAT_RUN = 1000


def typical_variance(model: NoiseModel) -> Tensor:
    """(B, C, 1, 1): the variance a quarter of the way up the levels, since most pictures are mostly dark."""
    return model.variance(torch.lerp(model.levels[..., :1], model.levels[..., -1:], 0.25)[..., None])


def rescale_noise(model: NoiseModel, offset: float, unit: float) -> NoiseModel:
    """The model of (picture − offset) / unit, on the CPU and without gradients."""
    levels, variances = (table.detach().cpu().double() for table in (model.levels, model.variances))
    spectrum = None if model.spectrum is None else model.spectrum.detach().cpu().double()
    return NoiseModel._of((levels - offset) / unit, variances / unit**2, spectrum, luma_chroma=model.luma_chroma)


def map_noise(model: NoiseModel, levels: Tensor, curve: Callable[[Tensor], Tensor]) -> NoiseModel:
    """The model of curve(picture), for one picture and a rising curve, from its variances at these (K,) levels."""
    step = 1e-3 * torch.gradient(levels)[0]
    slopes = (curve(levels + step) - curve(levels - step)) / (2 * step)
    variances = model.variance(levels.view(1, 1, 1, -1))[:, :, 0] * slopes**2
    return NoiseModel(curve(levels), variances, model.spectrum, luma_chroma=model.luma_chroma)


def noise_to_device(model: NoiseModel, device: torch.device) -> NoiseModel:
    """From the host, without waiting for the device."""
    if device.type == "cpu":
        return model
    levels, variances = (to_device(table, device, torch.float32) for table in (model.levels, model.variances))
    spectrum = None if model.spectrum is None else to_device(model.spectrum, device, torch.float32)
    return NoiseModel._of(levels, variances, spectrum, luma_chroma=model.luma_chroma)


def amplify_noise(model: NoiseModel, factor: float) -> NoiseModel:
    if factor == 1:
        return model
    return NoiseModel._of(model.levels, factor**2 * model.variances, model.spectrum, luma_chroma=model.luma_chroma)


def halve_noise(model: NoiseModel) -> NoiseModel:
    """The model of the picture at half its resolution."""
    if model.spectrum is None:
        return amplify_noise(model, 0.5)
    weights = weigh_bands(constant(FREQUENCIES, model.spectrum) / 2)
    powers = weights @ model.spectrum @ weights.T
    variances = model.variances * mean_power(powers)[..., 0] / 4
    return NoiseModel._of(model.levels, variances, powers / mean_power(powers), luma_chroma=model.luma_chroma)


def clamp_growth(model: NoiseModel, factor: float, peak: float) -> NoiseModel:
    """A model on the working scale, which up to this `peak` stays within `factor` times its typical variance."""
    levels, variances, most = model.levels, model.variances, factor * typical_variance(model)[..., 0]
    first, last = variances[..., :1], variances[..., -1:]
    if (model.variance(torch.full_like(last[..., None], peak))[..., 0] <= most).all():
        return model
    slope = ((last - first).relu() / (levels[..., -1:] - levels[..., :1])).nan_to_num(posinf=0)
    run = ((most - last).relu() / slope).nan_to_num().clamp_max(_FLAT_RUN)
    # The level that is added below keeps the typical one where it was, a quarter of the way up.
    levels = torch.cat(
        [levels[..., :1] - _FLAT_RUN / 3, levels, levels[..., -1:] + run, levels[..., -1:] + _FLAT_RUN], 2
    )
    variances = torch.cat([first, variances, last + slope * run, last + slope * run], 2).minimum(most)
    return NoiseModel._of(levels, variances, model.spectrum, luma_chroma=model.luma_chroma)


def constant_noise_model(variances: Tensor, spectrum: Tensor | None = None, *, luma_chroma: bool = False) -> NoiseModel:
    """With these (B, C, 1) variances at every level."""
    return NoiseModel._of(torch.zeros_like(variances), variances, spectrum, luma_chroma=luma_chroma)


def flatten_curve(model: NoiseModel) -> NoiseModel:
    """The model with its typical variance at every level."""
    return constant_noise_model(typical_variance(model)[..., 0], model.spectrum, luma_chroma=model.luma_chroma)


def white_noise_model(sigma: float, *, luma_chroma: bool = False) -> NoiseModel:
    variances = torch.full((1, 3 if luma_chroma else 1, 1), sigma**2, dtype=torch.float64, device="cpu")
    return constant_noise_model(variances, luma_chroma=luma_chroma)


def typical_sigma(model: NoiseModel) -> float:
    """One figure for the model of one picture."""
    variances = model.variances if model.levels.shape[2] == 1 else typical_variance(model)
    return float(variances.detach().mean()) ** 0.5


def equivalent_white_sigma(model: NoiseModel) -> float:
    """For the model of one picture: the σ of the white noise that is about as hard to remove."""
    power = 1 if model.spectrum is None else equivalent_white_power(model.spectrum)
    return float((typical_variance(model) * power).mean()) ** 0.5


def clamp_noise_power(model: NoiseModel, least: Tensor) -> NoiseModel:
    """The model, raised wherever its power is below that of white noise with each plane's `least` variance."""
    least, typical = least.reshape(1, -1, 1, 1).to(model.variances), typical_variance(model)
    if model.spectrum is None:
        return NoiseModel(model.levels, model.variances.maximum(least[..., 0]), luma_chroma=model.luma_chroma)
    powers = (typical * model.spectrum).maximum(least)
    variances = (model.variances + (mean_power(powers) - typical)[..., 0]).maximum(least[..., 0])
    return NoiseModel(model.levels, variances, powers, luma_chroma=model.luma_chroma)


def to_channel_noise(model: NoiseModel) -> NoiseModel:
    """The model of R, G and B, each by itself."""
    if not model.luma_chroma:
        return model
    variances = colour.variances_to_rgb(model.variances[..., None])[..., 0]
    if model.spectrum is None:
        return NoiseModel(model.levels, variances)
    powers = model.spectrum * typical_variance(model).to(model.spectrum) + torch.finfo(model.spectrum.dtype).tiny
    return NoiseModel(model.levels, variances, colour.variances_to_rgb(powers))


def as_luma_chroma_noise(model: NoiseModel) -> NoiseModel:
    """Its three planes taken for luma and chroma, or its one plane for each of them."""
    levels, variances = (table.expand(-1, 3, -1) for table in (model.levels, model.variances))
    spectrum = None if model.spectrum is None else model.spectrum.expand(-1, 3, -1, -1)
    return NoiseModel._of(levels, variances, spectrum, luma_chroma=True)


def select_noise(model: NoiseModel, pictures: slice, planes: slice = slice(None)) -> NoiseModel:
    """The model of some pictures and planes. One that has a single picture or plane serves them all."""
    index = tuple(
        part if size > 1 else slice(None) for part, size in zip((pictures, planes), model.levels.shape, strict=False)
    )
    spectrum = None if model.spectrum is None else model.spectrum[index]
    return NoiseModel._of(model.levels[index], model.variances[index], spectrum, luma_chroma=model.luma_chroma)


def concatenate_noise_models(models: Sequence[NoiseModel], axis: int = 0) -> NoiseModel:
    """Of a batch from those of its pictures, or with an `axis` of 1, of a picture from those of its planes."""
    if len(models) == 1:
        return models[0]
    knots, side = max(model.levels.shape[2] for model in models), len(FREQUENCIES)

    def padded(table: Tensor) -> Tensor:
        missing = knots - table.shape[2]
        return torch.cat([table, table[..., -1:].expand(-1, -1, missing)], 2) if missing else table

    flat = models[0].variances.new_ones(*models[0].levels.shape[:2], side, side)
    spectra = [flat if model.spectrum is None else model.spectrum for model in models]
    return NoiseModel(
        torch.cat([padded(model.levels) for model in models], axis),
        torch.cat([padded(model.variances) for model in models], axis),
        None if all(spectrum is flat for spectrum in spectra) else torch.cat(spectra, axis),
        luma_chroma=models[0].luma_chroma,
    )

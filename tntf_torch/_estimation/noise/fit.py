"""Measures the variance and the spectrum of each plane's noise."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._networks.estimation.noise import BANDS
from ..._networks.shipped import load_noise_network
from ..._physics import colour
from ..._physics.noise import interpolate, mean_power
from ..._tensors.dtypes import widest_dtype
from ..._tensors.modes import can_read, full_precision
from .blocks import BLOCK, FAINTEST, NEGLIGIBLE, BlockFeatures, describe_blocks, fill_mean_cell, sample_blocks
from .white import estimate_noise

# A smaller picture has too few blocks to show more than the level of white noise.
_LEAST_SIDE, _LEAST_PIXELS = BLOCK, 48**2
# On white noise of one level, the logarithms of the curve and of the spectrum vary by up to this much.
_CHANCE = 0.1

# The brightness within a block is read over squares of this side. Few rounds leave the curve's chance bends small.
_PATCH, _UNMIXING_ROUNDS = 4, 3
# Between two levels, a variance that falls by more than this factor is far from a straight line.
_STEEP_FALL = 3
_MOST_CAUTION = 1.4


class FittedNoise(NamedTuple):
    """Of one shape whatever the noise is like, so that nothing waits for the device until `tables`."""

    levels: Tensor
    variances: Tensor
    spectrum: Tensor

    def rescale(self, offset: Tensor | float, unit: Tensor | float) -> "FittedNoise":
        """That of (picture − offset) / unit, where tensors are (B, 1, 1)."""
        return self._replace(levels=(self.levels - offset) / unit, variances=self.variances / unit**2)

    def tables(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """`NoiseModel`'s arguments, with no more in them than the noise needs."""
        levels, variances = _insert_midpoints(self.levels, self.variances)
        knots = slice(None) if variances.diff().any() else slice(1)
        return levels[..., knots], variances[..., knots], self.spectrum if (self.spectrum != 1).any() else None


def has_enough_blocks(height: int, width: int) -> bool:
    return min(height, width) >= _LEAST_SIDE and height * width >= _LEAST_PIXELS


def shrink_to_mean(logarithms: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean over the last axis, and the departures from it, which fade to none as they near chance."""
    weights = weights / weights.sum(-1, keepdim=True)
    mean = (weights * logarithms).sum(-1, keepdim=True)
    spread = (weights * (logarithms - mean).square()).sum(-1, keepdim=True).sqrt()
    return mean, (logarithms - mean) * (spread / _CHANCE - 1).clamp(0, 1)


def _fit_white(images: Tensor, invalid: Tensor | None, luma_chroma: bool) -> FittedNoise:
    values = images.to(torch.float32 if images.dtype in (torch.float32, torch.half) else torch.float64)
    values = torch.where(values.isfinite() if invalid is None else values.isfinite() & ~invalid, values, torch.nan)
    values = (values - values.nanmean((2, 3), keepdim=True)).nan_to_num()
    planes = values if luma_chroma else values.flatten(0, 1)[:, None]
    unit = planes.abs().amax((1, 2, 3)).clamp_min(torch.finfo(planes.dtype).tiny)  # Squares must not overflow.
    wide = widest_dtype(images.device)
    sigmas = estimate_noise(planes / unit[:, None, None, None]).to(wide) * unit.to(wide)
    variances = sigmas.square().reshape(len(images), -1, 1)
    white = variances.new_ones(*variances.shape[:2], BANDS, BANDS)
    return FittedNoise(torch.zeros_like(variances), variances, white)


def _read_noise(blocks: BlockFeatures, planes: int, is_cautious: bool) -> tuple[Tensor, Tensor]:
    """The variances at the blocks' levels, and a spectrum that is all ones for white noise."""
    curve, spectrum, log_error = load_noise_network(planes, blocks.features.device)(blocks.features, blocks.shares)
    fill_mean_cell(spectrum)
    curve_mean, curve = shrink_to_mean(curve, blocks.shares.sum(1)[:, None].sqrt())
    cells = spectrum.flatten(2)
    spectrum_mean, cells = shrink_to_mean(cells, torch.ones_like(cells))
    spectrum = cells.exp().reshape(spectrum.shape)
    reference, contrast = blocks.reference[:, None, None], blocks.contrast[:, None, None]
    variances = (curve_mean + spectrum_mean + curve).exp() * reference * mean_power(spectrum)[..., 0]

    # Very faint noise is no stronger than the finest detail, whatever the network says, and its shape is unknown.
    faintest, negligible = (FAINTEST * contrast) ** 2, (NEGLIGIBLE * contrast) ** 2
    variances = torch.minimum(variances, (reference - faintest).relu() + variances * (variances / negligible) ** 2)
    greatest = variances.amax(2, keepdim=True)
    is_faint = greatest < faintest
    caution = (log_error.exp() / 2).exp().clamp_max(_MOST_CAUTION)[:, None, None] if is_cautious else 1
    return caution * variances.where(~is_faint, greatest), spectrum.where(~is_faint[..., None], 1)


def _unmix_variances(variances: Tensor, blocks: BlockFeatures, first_plane: Tensor) -> Tensor:
    """The variances of pixels at the blocks' levels, from those of whole blocks.

    A block of middling brightness may be half dark and half bright. If the curve bends, as under a tone curve, its
    noise is not that of a middling pixel. A straight curve is left as it is.
    """
    levels = blocks.levels.cummax(1).values[:, None, None, None]
    brightness = F.avg_pool2d(first_plane, _PATCH).flatten(2)[:, None]
    shares = blocks.shares / blocks.shares.sum(1, keepdim=True).clamp_min(1e-6)
    # Beyond its ends the curve goes on at its mean slope.
    beyond = (brightness - brightness.clamp(levels[..., 0], levels[..., -1])) / (
        levels[..., -1] - levels[..., 0] + 1e-9
    )
    is_shown, found = blocks.shares.sum(1)[:, None] >= 1, variances
    for _ in range(_UNMIXING_ROUNDS):
        curve = found[:, :, None, None]
        by_pixel = interpolate(brightness, levels, curve) + beyond * (curve[..., -1] - curve[..., 0])
        mixed = by_pixel.mean(3) @ shares
        found = found * torch.where(is_shown & (mixed > 0), variances / mixed, 1).clamp(0.7, 1)
    return found


def _insert_midpoints(levels: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """A tone curve makes the variance fall as a power of the level, so a steep fall bends at its geometric mean."""
    is_steep = variances[..., :-1] > _STEEP_FALL * variances[..., 1:]
    if not is_steep.any():
        return levels, variances
    pairs = variances.unfold(2, 2, 1)
    middles = levels.unfold(2, 2, 1).mean(3), torch.where(is_steep, pairs.prod(3).sqrt(), pairs.mean(3))
    levels, variances = (
        torch.cat([torch.stack([table[..., :-1], middle], 3).flatten(2), table[..., -1:]], 2)
        for table, middle in zip((levels, variances), middles, strict=True)
    )
    return levels, variances


@torch.no_grad()
def fit_noise(images: Tensor, invalid: Tensor | None, luma_chroma: bool, is_cautious: bool = False) -> FittedNoise:
    """For (B, C, H, W) pictures of any type and scale. `is_cautious` raises the variance by the likely error of σ."""
    count, channels, height, width = images.shape
    if count == 0:
        raise ValueError("image must hold at least one picture; got an empty batch")
    if not has_enough_blocks(height, width):
        return _fit_white(images, invalid, luma_chroma)
    sample = sample_blocks(images, invalid, together=luma_chroma)
    values, planes = sample.values, sample.values.shape[1]
    with full_precision(values):
        values = colour.to_luma_chroma(values.flatten(3)).reshape(values.shape) if luma_chroma else values
        blocks = describe_blocks(values, sample.invalid)
        variances, spectrum = _read_noise(blocks, planes, is_cautious)
        is_curved = (variances.diff() != 0).flatten(1).any(1)[:, None, None]
        if not can_read(is_curved) or is_curved.any():
            variances = _unmix_variances(variances, blocks, values[:, 0]).where(is_curved, variances)
    # The luma is √3 times the mean of the channels.
    levels = (blocks.levels / planes**0.5)[:, None].expand_as(variances).cummax(2).values
    return FittedNoise(
        levels=(sample.offset + sample.unit * levels).reshape(count, channels, -1),
        variances=(sample.unit**2 * variances).reshape(count, channels, -1),
        spectrum=spectrum.reshape(count, channels, *spectrum.shape[2:]),
    )

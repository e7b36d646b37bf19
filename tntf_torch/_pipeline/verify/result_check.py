"""Checks each result against its input, and says how large its error is likely to be at each place."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._estimation.noise.model import NoiseModel
from ..._physics.models import ForwardModel
from ..._physics.smoothing import dilate_mask, gaussian_smooth, min_filter
from ..._tensors.complex import power

_CELL = 4
# Noise explains up to this many times its variance in a cell. Correlated noise has few independent values there.
_MOST_REMOVED = 4
# Patterns are looked for in squares of this side. A wave has this many times the typical power beside it, which white
# noise reaches in about one square in a thousand.
_SQUARE, _LEAST_PEAK = 32, 32
# What is put back hardly counts towards a warning if it is fainter than this.
_VISIBLE = 0.01
# The mean residual is taken over this width, in blocks of 4×4 cells. Chance explains this many deviations of it, and so
# any one block by itself.
_LIGHT_WIDTH, _CHANCE_LIGHT = 2.5, 1.5
# Between these heights above the range, in deviations of its own noise, a peak goes from being denoised to being kept.
_PEAKS = (10, 30)
# After deblurring, noise explains this misfit, over this width in cells. Each unit beyond adds this many variances.
_MOST_MISFIT, _MISFIT_WIDTH, _DISCOUNT = 2.5, 0.5, 16
# A kernel's small errors leave this share of the local contrast unexplained, as in bold stripes. That is no fault.
_MISFIT_PER_CONTRAST = 0.04
# A shadow keeps this share of the least light around it in the input, up to this many deviations of the noise.
_SHADOW_SHARE, _SHADOW_DEVIATIONS = 0.5, 3
# A pixel stays white if all within this reach are saturated. A lamp's streak is thinner.
_SATURATED_REACH, _NEARLY_WHITE = 5, 0.003
# The squared error is  variance × (base + share × activity / (activity + knee × variance)) + lost × activity,  where
# the activity is the result's local squared gradient. The rows are without and with a blur.
_ERROR_TERMS = ((0.008, 0.31, 0.16, 0.015), (0.002, 0.15, 0.094, 0.06))
# Undoing a blur raises the variance by this power of ‖k‖². All these are from the validation pictures.
_AMPLIFICATION, _ACTIVITY_WIDTH = -0.64, 1.0


def _choose_cell(x: Tensor) -> tuple[int, int]:
    return min(_CELL, x.shape[2]), min(_CELL, x.shape[3])


def to_cells(x: Tensor) -> Tensor:
    return F.avg_pool2d(x, _choose_cell(x), ceil_mode=True)


def from_cells(x: Tensor, like: Tensor) -> Tensor:
    return x.repeat_interleave(_CELL, 2).repeat_interleave(_CELL, 3)[..., : like.shape[2], : like.shape[3]]


def _interpolate_cells(x: Tensor, like: Tensor) -> Tensor:
    return F.interpolate(x, scale_factor=_CELL, mode="bilinear")[..., : like.shape[2], : like.shape[3]]


def blur_result(u: Tensor, model: ForwardModel) -> Tensor:
    """Any overflow is dealt with later."""
    return model.forward(u.nan_to_num(0, 0, 0))


def measure_variance(u: Tensor, noise: NoiseModel, by_place: Tensor | None) -> Tensor:
    """That of the noise in each cell, as a mean over the channels."""
    variance = noise.variance(to_cells(u).mean(1, keepdim=True)).mean(1, keepdim=True)
    return variance if by_place is None else variance * to_cells(by_place)


def _average_beside(side: int, count: int, like: Tensor) -> Tensor:
    """The matrix that takes the mean of five neighbours, among the first `count` frequencies of `side` pixels."""
    frequencies = torch.arange(count, device=like.device)
    is_beside = ((frequencies[:, None] - frequencies + 2) % side <= 4).to(like)
    return is_beside / is_beside.sum(1, keepdim=True)


def _find_waves(removed: Tensor) -> Tensor:
    """The part of a (B, 1, H, W) residual that stands far out from the frequencies beside it, as no noise does."""
    height, width = removed.shape[2:]
    rows, columns = min(_SQUARE, height), min(_SQUARE, width)
    padded = F.pad(removed, (0, -width % columns, 0, -height % rows))
    spectra = torch.fft.rfft2(padded.unflatten(3, (-1, columns)).unflatten(2, (-1, rows)).transpose(3, 4))
    powers = power(spectra) + 1e-20
    down, across = _average_beside(rows, rows, powers), _average_beside(columns, columns // 2 + 1, powers)
    usual = (down @ powers.log() @ across.T).exp()
    waves = torch.fft.irfft2(spectra * (1 - _LEAST_PEAK * usual / powers).relu().sqrt(), (rows, columns))
    return waves.transpose(3, 4).reshape(padded.shape)[..., :height, :width]


def limit_removal(z: Tensor, u: Tensor, variance: Tensor, valid: Tensor | None) -> tuple[Tensor, Tensor]:
    """For denoising: what was removed but is not noise is put back, whether it is a regular pattern or is too strong.

    Also gives the (B,) number of pixels at which that was done. A faint change counts only in part.
    """
    removed = z - u if valid is None else (z - u) * valid
    waves = _find_waves(removed.mean(1, keepdim=True))
    removed = removed.sub_(waves)
    explained = _MOST_REMOVED * variance * (1 if valid is None else to_cells(valid))
    excess = to_cells(removed.square()).mean(1, keepdim=True) / (explained + 1e-20)
    returned = waves + removed * from_cells(1 - excess.clamp_min(1).rsqrt(), u)
    shares = (to_cells(returned.square()).mean(1, keepdim=True) / (variance + _VISIBLE**2)).clamp_max(1)
    return returned.add_(u), _CELL**2 * shares.sum((1, 2, 3))


def keep_peaks(z: Tensor, u: Tensor, variance: Tensor, valid: Tensor | None) -> Tensor:
    """For denoising: the input stands around what rises far above the range, which the layers were not tuned for."""
    peaks = F.max_pool2d(u.amax(1, keepdim=True), _choose_cell(u), ceil_mode=True)
    heights = (peaks - 1) / (variance + 1e-20).sqrt()
    shares = from_cells(((heights - _PEAKS[0]) / (_PEAKS[1] - _PEAKS[0])).clamp(0, 1), u)
    return torch.lerp(u, z, shares if valid is None else shares * valid)


def return_light(u: Tensor, residual: Tensor, variance: Tensor, valid: Tensor | None) -> Tensor:
    """In place. Noise has no mean, so a residual that has one is light that the solver lost, as with sparse photons.

    It goes back in proportion to the variance, since the data were given least weight where that is highest.
    """
    blocks = to_cells(to_cells(residual if valid is None else residual * valid))
    maps = torch.cat([blocks, blocks.square(), to_cells(variance)], 1)
    means, squares, usual = gaussian_smooth(maps, _LIGHT_WIDTH).split(u.shape[1], 1)
    chance = _CHANCE_LIGHT**2 * squares / (4 * torch.pi * _LIGHT_WIDTH**2)
    rates = means * (1 - chance / (means.square() + 1e-20)).relu() / (usual + 1e-20)
    return u.add_(_interpolate_cells(_interpolate_cells(rates, variance) * variance, u))


def clear_rim(residual: Tensor, kernel: Tensor) -> Tensor:
    """In place. The rim also holds light from beyond the frame, which the result does not."""
    for axis in (2, 3):
        rim = min(kernel.shape[axis] // 2, residual.shape[axis])
        for start in (0, residual.shape[axis] - rim):
            residual.narrow(axis, start, rim).zero_()
    return residual


def _measure_local_variance(x: Tensor) -> Tensor:
    """Of the channels' mean, around each cell."""
    grey = x.mean(1, keepdim=True)
    means, squares = gaussian_smooth(to_cells(torch.cat([grey, grey.square()], 1)), 1.0).split(1, 1)
    return (squares - means.square()).relu()


def discount_misfit(z: Tensor, blurred: Tensor, kernel: Tensor, variance: Tensor, valid: Tensor | None) -> Tensor:
    """For deblurring: a factor on each cell's variance, above 1 where the `blurred` result does not match its input."""
    squares = clear_rim((z - blurred).square().mean(1, keepdim=True), kernel)
    squares = squares if valid is None else squares.mul_(valid)
    explained = variance + _MISFIT_PER_CONTRAST**2 * _measure_local_variance(blurred) + 1e-20
    misfit = gaussian_smooth(to_cells(squares) / explained, _MISFIT_WIDTH).nan_to_num(posinf=0)
    is_worth_solving = misfit.amax((1, 2, 3), keepdim=True) > 2 * _MOST_MISFIT
    # It rises steeply, since the result has already absorbed most of an outlier.
    return 1 + _DISCOUNT * (misfit - _MOST_MISFIT).relu() * is_worth_solving


def fill_shadows(z: Tensor, u: Tensor, variance: Tensor, kernel: Tensor, black: Tensor) -> Tensor:
    """For deblurring in linear light: the tone curve would turn a small undershoot in a shadow into a black blotch."""
    darkest = min_filter(gaussian_smooth(z, 1.0) - black, max(kernel.shape[2:]) // 2)
    sigma = variance.amin((2, 3), keepdim=True).sqrt()
    return u.maximum(black + (_SHADOW_SHARE * darkest).minimum(_SHADOW_DEVIATIONS * sigma))


def keep_white(z: Tensor, u: Tensor, white: Tensor) -> Tensor:
    """For deblurring: the edge of a saturated area is steeper than the kernel allows, and would ring into it."""
    return u.where(dilate_mask(z < white - _NEARLY_WHITE, _SATURATED_REACH), u.maximum(z))


def estimate_removed_variance(z: Tensor, u: Tensor, variance: Tensor) -> Tensor:
    """The noise's variance, but less where less was removed, as from a bright star."""
    return (2 * gaussian_smooth((z - u).square(), _CELL / 2)).minimum(from_cells(variance, u))


def _measure_activity(u: Tensor) -> Tensor:
    down, across = F.pad(u.diff(dim=2), (0, 0, 1, 1)).square(), F.pad(u.diff(dim=3), (1, 1)).square()
    squares = (down[:, :, 1:] + down[:, :, :-1] + across[..., 1:] + across[..., :-1]).mean(1, keepdim=True) / 2
    return gaussian_smooth(squares, _ACTIVITY_WIDTH)


def expect_error(u: Tensor, variance: Tensor, kernel: Tensor | None) -> Tensor:
    """(B, 1, H, W): the root-mean-square error. Noise stays, and detail is lost, where the result is busy."""
    (base, share, knee, lost), activity = _ERROR_TERMS[kernel is not None], _measure_activity(u)
    variance = from_cells(variance, u)
    if kernel is not None:
        variance = variance * kernel.square().sum((2, 3), keepdim=True).mean(1, keepdim=True).to(u) ** _AMPLIFICATION
    return (variance * (base + share * activity / (activity + knee * variance + 1e-20)) + lost * activity).sqrt()

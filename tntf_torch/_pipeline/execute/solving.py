"""Hands a batch of whole pictures or tiles to a layer, and has the results checked."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._estimation.noise.algebra import constant_noise_model, flatten_curve, typical_variance
from ..._estimation.noise.stabilising import Stabiliser
from ..._estimation.pixels.point_sources import sky_floor
from ..._estimation.pixels.statistics import FAR
from ..._layers.classical import TNTF
from ..._layers.half_precision import allow_half_precision, choose_half_dtype
from ..._layers.inputs.noise import BRIGHTNESS_WIDTH
from ..._layers.learned import LearnedTNTF
from ..._physics.smoothing import clamp_max_keeping_sum, gaussian_smooth, max_filter
from ..._physics.steps.first_guess import fill_gaps
from ..._physics.tone import ToneCurve
from ..._tensors.host import select_rows, to_device, to_host, to_per_picture_tensor
from ..._tensors.modes import can_read
from ..cores import use_all_cores
from ..jobs import Job
from ..verify import result_check
from ..verify.deblurring_check import choose_shares
from ..verify.result_check import blur_result
from .lights import separate_lights
from .multiscale import solve_coarse_to_fine
from .pieces import Piece, PieceBatch, load_batch
from .points import smooth_background

# Under a blur, the light of a far value reaches this many pixels further. Its σ is at least this share of its height.
_FAR_REACH, _FAR_SIGMA = 4, 0.002
# Enough to spread a peak of twenty times white.
_SPILL_ROUNDS = 40
# A result that rises above white by more than this share of it has lights in it.
_MOST_OVERSHOOT = 1.0
# A pixel that takes less than this share of the result counts as unexplained.
_LEAST_SHARE = 0.3


def learned_layer(boundary: Any, backend: Any, device: torch.device, precision: str, weights: Any = None) -> nn.Module:
    with torch.inference_mode(False):
        layer = LearnedTNTF.pretrained(boundary=boundary, weights=weights, backend=backend).to(device)
    layer._has_unit_range = True
    dtype = choose_half_dtype(device, backend) if precision == "auto" else None
    with torch.inference_mode(False):
        return layer if dtype is None else allow_half_precision(layer, dtype)


@cache
def shipped_layer(
    method: str, iterations: int | None, boundary: Any, backend: Any, device: torch.device, precision: str
) -> nn.Module:
    """`device` has its index, since a plain "cuda" changes with the current device."""
    if method == "learned":
        return learned_layer(boundary, backend, device, precision)
    with torch.inference_mode(False):
        if method == "paper":
            return TNTF.paper(None, backend=backend)
        layer = TNTF(boundary=boundary, iterations=iterations, backend=backend)
    layer._few_gaps = True
    return layer


def _call_layer(batch: PieceBatch, layer: nn.Module) -> Tensor:
    (jobs, model, noise, z, *_), weights = batch, batch.data_weights
    first, kernel = jobs[0], model.kernel

    def sigma() -> Tensor:
        return typical_variance(noise).mean(1, keepdim=True).sqrt().to(z)

    if first.method == "paper":
        return layer(z if weights is None else fill_gaps(z, weights), sigma(), kernel=model)
    floor = None if first.floor is None else to_per_picture_tensor([job.floor or 0.0 for job in jobs], z)
    if not first.has_points or kernel is None:
        return layer(z, kernel=model, noise=noise, data_weights=weights, floor=floor)
    sky = sky_floor(z, weights, kernel)
    floor = sky if floor is None else sky.maximum(floor)
    # Points come out sharpest if their own noise is ignored. Their background is smoothed afterwards, as it needs.
    u = layer(z, kernel=model, noise=flatten_curve(noise), data_weights=weights, floor=floor)
    residual = (z - blur_result(u, model)) * (1 if batch.valid is None else batch.valid)
    return smooth_background(u, residual, model, noise.variance(gaussian_smooth(z, BRIGHTNESS_WIDTH)).sqrt())


def _apply_layer(batch: PieceBatch, layer: nn.Module) -> Tensor:
    # A periodic picture of odd size has no half.
    pyramid = () if layer.boundary == "circular" else batch.jobs[0].pyramid
    return solve_coarse_to_fine(partial(_call_layer, layer=layer), batch, pyramid)


def _solve_around_far_values(batch: PieceBatch, layer: nn.Module) -> Tensor:
    """Their errors would ripple across the picture. With a blur they become gaps, and are solved on their own scale."""
    z, valid = batch.z, batch.valid
    if batch.jobs[0].is_denoising:
        near = z.clamp(-FAR, FAR)
        excess = z - near
        if valid is not None:  # Or a gap in a bright star would be filled with the sky.
            # `fill_from_neighbours` mixes in the picture's mean, which would carry a star's light into every gap.
            excess += (1 - valid) * gaussian_smooth(excess, 1.0) / gaussian_smooth(valid, 1.0).clamp_min(1e-3)
        return _apply_layer(batch._replace(z=near), layer) + excess
    is_near = 1 - max_filter((z.abs() > FAR).any(1, keepdim=True).to(z), _FAR_REACH)
    rest = _apply_layer(batch._replace(z=z * is_near, valid=is_near if valid is None else is_near * valid), layer)
    peak = z.abs().amax((1, 2, 3), keepdim=True).clamp_min(FAR)
    variance = (batch.noise.variance(peak).mean(1, keepdim=True) / peak**2).clamp_min(_FAR_SIGMA**2)[..., 0]
    jobs = [job._replace(floor=None if job.floor is None else 0.0) for job in batch.jobs]
    bright = PieceBatch(jobs, batch.model, constant_noise_model(variance), z / peak, valid, None)
    return rest.where(is_near > 0, peak * _apply_layer(bright, layer))


class _Deblurred(NamedTuple):
    u: Tensor
    variance: Tensor
    """Of the noise, in each cell."""
    unexplained: Tensor
    """(B, 1, h, w): how much less each cell was sharpened, from 0 to 1."""


def _deblur_and_check(pieces: Sequence[Piece], batch: PieceBatch, layer: nn.Module) -> tuple[_Deblurred, list[float]]:
    """Solves again, with less weight where a result does not explain its input.

    Also gives the peaks of the first results, which share a wait for the device.
    """
    u, kernel = _apply_layer(batch, layer), batch.model.kernel
    assert kernel is not None
    variance = result_check.measure_variance(u, batch.noise, batch.by_place)
    if not batch.jobs[0].may_reweight:
        return _Deblurred(u, variance, torch.zeros_like(variance)), to_host(u.amax((1, 2, 3)))[0].tolist()
    blurred = blur_result(u, batch.model)
    factor = result_check.discount_misfit(batch.z, blurred, kernel, variance, batch.valid)
    peaks, most = to_host(u.amax((1, 2, 3)), factor.amax((1, 2, 3)))
    if rows := (most > 1).nonzero()[:, 0].tolist():
        by_pixel = gaussian_smooth(result_check.from_cells(select_rows(factor, rows), u), 1.0)
        again = batch.select(pieces, rows).raise_variance(by_pixel)
        u[to_device(rows, u.device)] = _apply_layer(again, layer)
        blurred = blur_result(u, batch.model)
    u = result_check.return_light(u, result_check.clear_rim(batch.z - blurred, kernel), variance, batch.valid)
    return _Deblurred(u, factor * variance, 1 - 1 / factor), peaks.tolist()


def _deblur_around_lights(pieces: Sequence[Piece], batch: PieceBatch, layer: nn.Module) -> _Deblurred:
    lights = separate_lights(batch, str(layer.boundary))
    rest, _ = _deblur_and_check(pieces, lights.rest, layer)
    return rest._replace(u=rest.u.maximum(lights.brightness))


def deblur(pieces: Sequence[Piece], batch: PieceBatch, layer: nn.Module) -> _Deblurred:
    """Lights show in the input if their streaks are saturated, and otherwise only in the result."""
    if batch.jobs[0].clipped_at is not None:
        return _deblur_around_lights(pieces, batch, layer)
    result, peaks = _deblur_and_check(pieces, batch, layer)
    limits = [job.white + _MOST_OVERSHOOT * (job.white - job.scale.zero) for job in batch.jobs]
    if rows := [row for row, peak in enumerate(peaks) if peak > limits[row]]:
        again = _deblur_around_lights([pieces[row] for row in rows], batch.select(pieces, rows), layer)
        for whole, part in zip(result, again, strict=True):
            whole[to_device(rows, whole.device)] = part
    return result


def _stack_scales(jobs: Sequence[Job], like: Tensor) -> list[Tensor]:
    """Their offsets, and their units."""
    return [to_per_picture_tensor(each, like) for each in zip(*(job.scale for job in jobs), strict=True)]


def make_check_inputs(batch: PieceBatch, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The input with its gaps filled, the result, and that result blurred. The last two are clipped like the output."""
    ceiling = to_per_picture_tensor([job.ceiling for job in batch.jobs], u)
    reblurred = blur_result(u, batch.model).clamp_max_(ceiling)
    z = batch.z if batch.valid is None else torch.lerp(reblurred, batch.z, batch.valid)
    return z, u.minimum(ceiling), reblurred


def _keep_where_better(batch: PieceBatch, result: _Deblurred) -> _Deblurred:
    """Blends the result with the input, since a kernel may be wrong, or right for only a part of the picture."""
    jobs, kernel, is_given = batch.jobs, batch.model.kernel, not batch.jobs[0].is_kernel_uncertain
    assert kernel is not None
    z, u, reblurred = make_check_inputs(batch, result.u)
    # The network for searched kernels was fitted on values as they are stored, and the other on linear light.
    curve = jobs[0].curve._replace(white=1) if isinstance(jobs[0].curve, ToneCurve) and not is_given else None
    if curve is not None:
        offset, unit = _stack_scales(jobs, u)
        z, u, reblurred = (curve.stored(offset + unit * each) for each in (z, u, reblurred))
    shares = choose_shares(z.mean(1, True), u.mean(1, True), reblurred.mean(1, True), kernel, is_given=is_given)
    blend = u.lerp_(z, 1 - shares)
    blend = blend if curve is None else (curve.light(blend) - offset) / unit
    unexplained = result_check.to_cells((shares < _LEAST_SHARE).to(u))
    return _Deblurred(
        blend.where(shares < 1, result.u),
        result.variance,
        unexplained.maximum(result.unexplained) if is_given else unexplained,
    )


def estimate_bias(batch: PieceBatch, u: Tensor, variance: Tensor) -> Tensor:
    """What a stabilising curve or clipping has added to the mean of the noise, at each value of the result."""
    jobs, curve = batch.jobs, batch.jobs[0].curve
    if isinstance(curve, Stabiliser):
        offset, unit = _stack_scales(jobs, u)
        removed = result_check.estimate_removed_variance(batch.z, u, variance)
        return -curve.measure_bias(offset + unit * u, unit**2 * removed) / unit
    bias = torch.zeros_like(u)
    for row, job in enumerate(jobs):
        if job.bias is not None:
            # Clipping cannot move the mean by more than the noise that it cuts.
            sigma = variance[row].amax().sqrt()
            bias[row] = job.bias.rescale(*job.scale).evaluate(u[row]).clamp(-sigma, sigma)
    return bias


def _replace_failures(u: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """With the input wherever it is not finite. Also gives which pictures had such values."""
    has_failed = ~u.sum((1, 2, 3)).isfinite()
    return u.where(u.isfinite(), z) if not can_read(u) or has_failed.any() else u, has_failed


class Solved(NamedTuple):
    """On the working scale, beside the pictures."""

    planes: Tensor
    """(B, C, H, W), with the expected error as one more channel if that was asked for."""
    checks: Tensor
    """(B, 2): the number of pixels at which the result did not explain the input, and whether any was not finite."""


@use_all_cores()
def solve_batch(pieces: Sequence[Piece], layer: nn.Module, device: torch.device, maps_error: bool) -> Solved:
    """For pieces of one kind and shape."""
    batch, first, unexplained = load_batch(pieces, device), pieces[0].job, torch.zeros(len(pieces), device=device)
    variance = None
    if first.has_far_values:
        u = _solve_around_far_values(batch, layer)
    elif (
        first.model.kernel is not None
        and first.model.is_convolution
        and first.method != "paper"
        and not first.has_points
    ):
        result = deblur(pieces, batch, layer)
        white = to_per_picture_tensor([job.white for job in batch.jobs], batch.z)
        u = result_check.keep_white(batch.z, result.u, white)
        if isinstance(first.curve, ToneCurve):
            black = to_per_picture_tensor([job.scale.zero for job in batch.jobs], u)
            u = result_check.fill_shadows(batch.z, u, result.variance, first.model.kernel, black)
        result = result._replace(u=u)
        is_judged = first.is_kernel_uncertain or first.may_reweight
        u, variance, unexplained_by_cell = _keep_where_better(batch, result) if is_judged else result
        unexplained = unexplained_by_cell.mean((1, 2, 3)) * u[0, 0].numel()
    else:
        u = _apply_layer(batch, layer)
    if first.has_points:
        u = clamp_max_keeping_sum(u, to_per_picture_tensor([job.ceiling for job in batch.jobs], u), _SPILL_ROUNDS)
    u, has_failed = _replace_failures(u, batch.z)

    if variance is None:
        variance = result_check.measure_variance(u, batch.noise, batch.by_place)
    if first.is_denoising and first.method != "paper":
        u, unexplained = result_check.limit_removal(batch.z, u, variance, batch.valid)
        u = result_check.keep_peaks(batch.z, u, variance, batch.valid)
        u = result_check.return_light(u, batch.z - u, variance, batch.valid)
        u, has_check_failed = _replace_failures(u.sub_(estimate_bias(batch, u, variance)), batch.z)
        has_failed |= has_check_failed
    planes = torch.cat([u, result_check.expect_error(u, variance, batch.model.kernel)], 1) if maps_error else u
    checks = torch.stack([unexplained, has_failed.to(unexplained)], 1)
    return Solved(planes.to(first.pixels.device), checks.to(first.pixels.device))

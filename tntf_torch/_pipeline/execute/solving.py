"""Hands a batch of whole pictures or tiles to a layer."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._estimation.noise.algebra import concatenate_noise_models, noise_to_device, typical_variance
from ..._estimation.noise.model import NoiseModel
from ..._estimation.noise.stabilising import Stabiliser
from ..._estimation.pixels.point_sources import sky_floor
from ..._estimation.pixels.scale import to_working_scale
from ..._estimation.pixels.statistics import FAR
from ..._layers.classical import TNTF
from ..._layers.half_precision import allow_half_precision
from ..._layers.inputs.noise import BRIGHTNESS_WIDTH
from ..._layers.learned import LearnedTNTF
from ..._networks.noise_check import map_waves
from ..._physics.models import ForwardModel
from ..._physics.smoothing import clamp_max_keeping_sum, gaussian_smooth, max_filter
from ..._physics.steps.first_guess import fill_gaps
from ..._tensors.dtypes import as_bits, precise_dtype, stack_any_dtype
from ..._tensors.host import to_device, to_per_picture_tensor
from ..._tensors.modes import can_read
from ..cores import use_all_cores
from ..jobs import Job
from ..verify import result_check
from . import tiles
from .points import smooth_background
from .ripples import black_level, suppress_ripples
from .transfers import upload

# The log variance is kept within this of its mean, since the waves swing beyond the blocks that they were fitted on.
_MOST_BY_PLACE = 2.5
# A far value within this many pixels of an edge reaches the opposite one through the solver's periodic grid.
_EDGE, _SPILL = 16, 4
# Enough to spread a peak of twenty times white.
_SPILL_ROUNDS = 40


class Piece(NamedTuple):
    """A whole job, or one tile of it."""

    job: Job
    down: tiles.Span
    across: tiles.Span
    model: ForwardModel
    has_gaps: bool

    @staticmethod
    def whole(job: Job) -> "Piece":
        down, across = (tiles.Span(range(size), range(size)) for size in job.pixels.shape[1:])
        return Piece(job, down, across, job.model, has_gaps=job.invalid is not None)

    @staticmethod
    def tile(job: Job, down: tiles.Span, across: tiles.Span) -> "Piece":
        return Piece(job, down, across, job.model.crop(down.context, across.context), has_gaps=False)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.job.pixels), len(self.down.context), len(self.across.context)

    @property
    def kept_values(self) -> int:
        return len(self.job.pixels) * len(self.down.kept) * len(self.across.kept)

    def cut(self, picture: Tensor) -> Tensor:
        return tiles.cut(as_bits(picture), self.down, self.across).view(picture.dtype)


def learned_layer(boundary: Any, backend: Any, device: torch.device, weights: Any = None) -> nn.Module:
    with torch.inference_mode(False):
        layer = LearnedTNTF.pretrained(boundary=boundary, weights=weights, backend=backend).to(device)
    return allow_half_precision(layer) if device.type == "cuda" else layer


@cache
def shipped_layer(method: str, iterations: int | None, boundary: Any, backend: Any, device: torch.device) -> nn.Module:
    """`device` has its index, since a plain "cuda" changes with the current device."""
    if method == "learned":
        return learned_layer(boundary, backend, device)
    with torch.inference_mode(False):
        if method == "paper":
            return TNTF.paper(None, backend=backend)
        layer = TNTF(boundary=boundary, iterations=iterations, backend=backend)
    layer._few_gaps = True
    return layer


def _data(pieces: Sequence[Piece]) -> tuple[Tensor, Tensor | None]:
    """On the working scale, with zeros in the gaps, and the data weights."""
    jobs, pixels = [piece.job for piece in pieces], stack_any_dtype([piece.cut(piece.job.source) for piece in pieces])
    if jobs[0].curve is not None:
        pixels = jobs[0].curve.light(pixels.to(precise_dtype(pixels.dtype)))
    z = to_working_scale(pixels, [job.scale for job in jobs])
    if not any(piece.has_gaps for piece in pieces):
        return z, None
    none = torch.zeros_like(z[0, :1], dtype=torch.bool)
    invalid = torch.stack([none if p.job.invalid is None else p.cut(p.job.invalid) for p in pieces])
    return z.masked_fill_(invalid, 0), (~invalid).to(z.dtype)


def _map_variance_by_place(pieces: Sequence[Piece], like: Tensor) -> Tensor | None:
    """(B, 1, H, W): the factor on the variance."""
    fields = []
    for job, down, across, *_ in pieces:
        if job.by_place is None:
            return None
        rows, columns = (
            (torch.arange(span.context.start, span.context.stop, device=like.device) % size + 0.5) / size
            for span, size in zip((down, across), job.pixels.shape[1:], strict=True)
        )
        fields.append(map_waves(to_device(job.by_place, like.device, like.dtype), rows, columns))
    return torch.stack(fields)[:, None].clamp(-_MOST_BY_PLACE, _MOST_BY_PLACE).exp()


def _apply_layer(
    jobs: Sequence[Job],
    layer: nn.Module,
    model: ForwardModel,
    noise: NoiseModel,
    z: Tensor,
    data_weights: Tensor | None,
) -> Tensor:
    first, kernel = jobs[0], model.kernel

    def sigma() -> Tensor:
        return typical_variance(noise).mean(1, keepdim=True).sqrt().to(z)

    if first.method == "paper":
        return layer(z if data_weights is None else fill_gaps(z, data_weights), sigma(), kernel=model)
    floor = None if first.floor is None else to_per_picture_tensor([job.floor or 0.0 for job in jobs], z)
    if first.has_sky and kernel is not None:
        sky = sky_floor(z, data_weights, kernel, sigma())
        floor = sky if floor is None else sky.maximum(floor)
    u = layer(z, kernel=model, noise=noise, data_weights=data_weights, floor=floor)
    if first.may_ripple and kernel is not None:
        u = suppress_ripples(u, kernel, to_per_picture_tensor([black_level(job.scale) for job in jobs], z))
    if first.has_points and kernel is not None:
        u = smooth_background(u, kernel, noise.variance(gaussian_smooth(z, BRIGHTNESS_WIDTH)).sqrt())
    if first.has_sky:
        u = clamp_max_keeping_sum(u, to_per_picture_tensor([job.ceiling for job in jobs], z), _SPILL_ROUNDS)
    return u


def _leave_out_far_values(z: Tensor, data_weights: Tensor | None, is_denoised: bool) -> tuple[Tensor, Tensor | None]:
    """Denoising can clamp them. Under a blur, those by the edges become gaps, with the light around them."""
    if is_denoised:
        return z.clamp(-FAR, FAR), data_weights
    far = (z.abs() > FAR).any(1, keepdim=True)
    far[..., _EDGE:-_EDGE, _EDGE:-_EDGE] = False
    valid = 1 - max_filter(far.to(z), _SPILL)
    return z * valid, valid if data_weights is None else valid * data_weights


class Solved(NamedTuple):
    """On the working scale, beside the pictures."""

    planes: Tensor
    """(B, C, H, W), with the expected error as one more channel if that was asked for."""
    checks: Tensor
    """(B, 2): the number of pixels at which too much was removed, and whether any value was not finite."""


@use_all_cores()
def solve_batch(pieces: Sequence[Piece], layer: nn.Module, device: torch.device, maps_error: bool) -> Solved:
    """For pieces of one kind and shape."""
    z, valid = _data(pieces)
    z, valid, first = upload(z, device), None if valid is None else upload(valid, device), pieces[0].job
    jobs, model = [piece.job for piece in pieces], first.model.stack([piece.model for piece in pieces], z)
    noise = noise_to_device(concatenate_noise_models([job.noise for job in jobs]), device)
    by_place = _map_variance_by_place(pieces, z)
    data_weights = valid if by_place is None else (1 if valid is None else valid) / by_place
    is_denoised = model.kernel is None and model.is_convolution
    if first.has_far_values:
        near, data_weights = _leave_out_far_values(z, data_weights, is_denoised)
        u = _apply_layer(jobs, layer, model, noise, near, data_weights)
        u = u + (z - near) if is_denoised else u.where(z == near, z)
    else:
        u = _apply_layer(jobs, layer, model, noise, z, data_weights)
    has_failed = ~u.sum((1, 2, 3)).isfinite()
    if not can_read(u) or has_failed.any():
        u = u.where(u.isfinite(), z)
    variance, limited = result_check.measure_variance(u, noise, by_place), torch.zeros_like(has_failed)
    if is_denoised and first.method != "paper":
        u, limited = result_check.limit_removal(z, u, variance, valid)
    if isinstance(first.curve, Stabiliser):
        offset, unit = (to_per_picture_tensor(each, u) for each in zip(*(job.scale for job in jobs), strict=True))
        removed = result_check.estimate_removed_variance(z, u, variance)
        u = u + first.curve.measure_bias(offset + unit * u, unit**2 * removed) / unit
    for job, result in zip(jobs, u, strict=True):
        if job.bias is not None:
            result -= job.bias.rescale(*job.scale).evaluate(result)
    planes = torch.cat([u, result_check.expect_error(u, variance, model.kernel)], 1) if maps_error else u
    return Solved(
        planes.to(first.pixels.device), torch.stack([limited.float(), has_failed.float()], 1).to(first.pixels.device)
    )

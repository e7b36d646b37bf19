"""Hands a batch of whole pictures or tiles to a layer."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._estimation.noise.algebra import concatenate_noise_models, noise_to_device, typical_variance
from ..._estimation.pixels.point_sources import sky_floor
from ..._estimation.pixels.scale import to_working_scale
from ..._layers.classical import TNTF
from ..._layers.half_precision import allow_half_precision
from ..._layers.learned import LearnedTNTF
from ..._physics.models import ForwardModel
from ..._physics.smoothing import clamp_max_keeping_sum
from ..._physics.steps.first_guess import fill_gaps
from ..._tensors.dtypes import as_bits, precise_dtype, stack_any_dtype
from ..._tensors.host import to_per_picture_tensor
from ..cores import use_all_cores
from ..jobs import Job
from . import tiles
from .ripples import black_level, suppress_ripples
from .transfers import upload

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
    jobs, pixels = [piece.job for piece in pieces], stack_any_dtype([piece.cut(piece.job.pixels) for piece in pieces])
    if jobs[0].curve is not None:
        pixels = jobs[0].curve.light(pixels.to(precise_dtype(pixels.dtype)))
    z = to_working_scale(pixels, [job.scale for job in jobs])
    if not any(piece.has_gaps for piece in pieces):
        return z, None
    none = torch.zeros_like(z[0, :1], dtype=torch.bool)
    invalid = torch.stack([none if p.job.invalid is None else p.cut(p.job.invalid) for p in pieces])
    return z.masked_fill_(invalid, 0), (~invalid).to(z.dtype)


@use_all_cores()
def _apply_layer(pieces: Sequence[Piece], layer: nn.Module, z: Tensor, data_weights: Tensor | None) -> Tensor:
    jobs, model = [piece.job for piece in pieces], pieces[0].model.stack([piece.model for piece in pieces], z)
    first, kernel = jobs[0], model.kernel
    noise = noise_to_device(concatenate_noise_models([job.noise for job in jobs]), z.device)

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
    if first.has_sky:
        u = clamp_max_keeping_sum(u, to_per_picture_tensor([job.ceiling for job in jobs], z), _SPILL_ROUNDS)
    return u


def solve_batch(pieces: Sequence[Piece], layer: nn.Module, device: torch.device) -> Tensor:
    """For pieces of one kind and shape. The solutions are on the working scale, beside the pictures."""
    z, data_weights = _data(pieces)
    z, data_weights = upload(z, device), None if data_weights is None else upload(data_weights, device)
    return _apply_layer(pieces, layer, z, data_weights).to(pieces[0].job.pixels.device)

"""Hands a batch of whole pictures or tiles to a layer."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._estimation.noise_algebra import joined, on_device, typical_variance
from .._estimation.points import sky_floor
from .._estimation.scale import on_working_scale
from .._layers.classical import TNTF
from .._layers.half_precision import allow_half_precision
from .._layers.learned import LearnedTNTF
from .._model.first_guess import fill_gaps
from .._model.smoothing import spilled_at
from .._tensors.dtypes import as_bits, precise_dtype, stacked
from .._tensors.host import by_picture, sent
from . import tiles
from .cores import all_cores
from .jobs import Job
from .ripples import black_on, without_ripples
from .transfers import upload

# Enough to spread a peak of twenty times white.
_SPILL_ROUNDS = 40


class Piece(NamedTuple):
    """A whole job, or one tile of it."""

    job: Job
    down: tiles.Span
    across: tiles.Span
    has_gaps: bool

    @staticmethod
    def whole(job: Job) -> "Piece":
        down, across = (tiles.Span(range(size), range(size)) for size in job.pixels.shape[1:])
        return Piece(job, down, across, has_gaps=job.untrusted is not None)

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
        return TNTF(boundary=boundary, iterations=iterations, backend=backend)


def _data(pieces: Sequence[Piece]) -> tuple[Tensor, Tensor | None]:
    """On the working scale, with zeros in the gaps, and the trust in each pixel."""
    jobs, pixels = [piece.job for piece in pieces], stacked([piece.cut(piece.job.pixels) for piece in pieces])
    if jobs[0].curve is not None:
        pixels = jobs[0].curve.light(pixels.to(precise_dtype(pixels.dtype)))
    z = on_working_scale(pixels, [job.scale for job in jobs])
    if not any(piece.has_gaps for piece in pieces):
        return z, None
    none = torch.zeros_like(z[0, :1], dtype=torch.bool)
    untrusted = torch.stack([none if p.job.untrusted is None else p.cut(p.job.untrusted) for p in pieces])
    return z.masked_fill_(untrusted, 0), (~untrusted).to(z.dtype)


def _kernels(jobs: Sequence[Job], like: Tensor) -> Tensor | None:
    kernels = [job.kernel for job in jobs if job.kernel is not None]
    if not kernels:
        return None
    return sent(kernels[0] if all(k is kernels[0] for k in kernels) else torch.cat(kernels), like.device, like.dtype)


@all_cores()
def _solutions(jobs: Sequence[Job], layer: nn.Module, z: Tensor, trust: Tensor | None) -> Tensor:
    first, kernel, noise = jobs[0], _kernels(jobs, z), on_device(joined([job.noise for job in jobs]), z.device)

    def sigma() -> Tensor:
        return typical_variance(noise).mean(1, keepdim=True).sqrt().to(z)

    if first.method == "paper":
        return layer(z if trust is None else fill_gaps(z, trust), sigma(), kernel=kernel)
    floor = None if first.floor is None else by_picture([job.floor or 0.0 for job in jobs], z)
    if first.has_sky and kernel is not None:
        sky = sky_floor(z, trust, kernel, sigma())
        floor = sky if floor is None else sky.maximum(floor)
    u = layer(z, kernel=kernel, noise=noise, data_weights=trust, floor=floor)
    if first.may_ripple and kernel is not None:
        u = without_ripples(u, kernel, by_picture([black_on(job.scale) for job in jobs], z))
    if first.has_sky:
        u = spilled_at(u, by_picture([job.ceiling for job in jobs], z), _SPILL_ROUNDS)
    return u


def solve(pieces: Sequence[Piece], layer: nn.Module, device: torch.device) -> Tensor:
    """For pieces of one kind and shape. The solutions are on the working scale, beside the pictures."""
    jobs, (z, trust) = [piece.job for piece in pieces], _data(pieces)
    z, trust = upload(z, device), None if trust is None else upload(trust, device)
    return _solutions(jobs, layer, z, trust).to(jobs[0].pixels.device)

"""Whole jobs and their tiles, and a batch of them as a layer takes it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._estimation.noise.algebra import concatenate_noise_models, noise_to_device
from ..._estimation.noise.model import NoiseModel
from ..._estimation.pixels.scale import to_working_scale
from ..._networks.estimation.noise_check import map_waves
from ..._physics.models import ForwardModel
from ..._tensors.dtypes import as_bits, precise_dtype, stack_any_dtype
from ..._tensors.host import select_rows, to_device
from ..jobs import Job
from . import tiles
from .transfers import upload

# The log variance is kept within this of its mean, since the waves swing beyond the blocks that they were fitted on.
_MOST_BY_PLACE = 2.5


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
        return Piece(
            job, down, across, job.model.crop(down.context, across.context, job.pixels.shape[1:]), has_gaps=False
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.job.pixels), len(self.down.context), len(self.across.context)

    @property
    def kept_values(self) -> int:
        return len(self.job.pixels) * len(self.down.kept) * len(self.across.kept)

    def cut(self, picture: Tensor) -> Tensor:
        return tiles.cut(as_bits(picture), self.down, self.across).view(picture.dtype)


class PieceBatch(NamedTuple):
    """Pieces of one kind and shape, on the device and the working scale."""

    jobs: list[Job]
    model: ForwardModel
    noise: NoiseModel
    z: Tensor
    valid: Tensor | None
    """(B, 1, H, W): 0 in the gaps, and otherwise 1."""
    by_place: Tensor | None
    """(B, 1, H, W): a factor on the noise's variance."""

    @property
    def data_weights(self) -> Tensor | None:
        return self.valid if self.by_place is None else (1 if self.valid is None else self.valid) / self.by_place

    def select(self, pieces: Sequence[Piece], rows: Sequence[int]) -> "PieceBatch":
        """`pieces` are those that it was loaded from."""
        z, valid = (None if each is None else select_rows(each, rows) for each in (self.z, self.valid))
        assert z is not None
        return _make_batch([pieces[row] for row in rows], z, valid)

    def raise_variance(self, factor: Tensor) -> "PieceBatch":
        return self._replace(by_place=factor if self.by_place is None else factor * self.by_place)


def _cut_data(pieces: Sequence[Piece]) -> tuple[Tensor, Tensor | None]:
    """On the working scale, with zeros in the gaps, and where it is valid."""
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


def _make_batch(pieces: Sequence[Piece], z: Tensor, valid: Tensor | None) -> PieceBatch:
    jobs = [piece.job for piece in pieces]
    model = jobs[0].model.stack([piece.model for piece in pieces], z)
    noise = noise_to_device(concatenate_noise_models([job.noise for job in jobs]), z.device)
    return PieceBatch(jobs, model, noise, z, valid, _map_variance_by_place(pieces, z))


def load_batch(pieces: Sequence[Piece], device: torch.device) -> PieceBatch:
    z, valid = _cut_data(pieces)
    return _make_batch(pieces, upload(z, device), None if valid is None else upload(valid, device))

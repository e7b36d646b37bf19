"""Solves jobs in batches and tiles that fit the device."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from ..._backends import choose_backend
from ..._networks.planner import count_fast_iterations
from ..._tensors.host import count_true, to_host, zeros
from ..grouping import group_indices
from ..jobs import Job
from ..settings import NETWORK_METHODS
from . import tiles
from .pieces import Piece
from .solving import Solved, shipped_layer, solve_batch

# The network's features do not grow with the colours, and Numba takes the classical layer's planes one at a time.
# So such tiles may be larger, and overlap less.
_ROOM_FOR_JOINT_COLOUR, _ROOM_FOR_ONE_PLANE = 1.5, 1.5

Batches = Iterator[tuple[list[int], Solved]]
"""Solutions of one kind and shape, each batch with its places in what was asked for."""


def _mark_gaps(pieces: Sequence[Piece]) -> list[Piece]:
    """Tiles without gaps are solved more quickly."""
    counts = {n: count_true(p.cut(p.job.invalid)) for n, p in enumerate(pieces) if p.job.invalid is not None}
    found = dict(zip(counts, to_host(*counts.values()), strict=True)) if counts else {}
    return [piece._replace(has_gaps=bool(found.get(place, False))) for place, piece in enumerate(pieces)]


@dataclass
class Batcher:
    device: torch.device
    backend: Any
    boundary: str
    capacity: int
    """The values to solve at once."""
    tile: int | None
    """None tiles only what does not fit."""
    own_layers: dict[str, nn.Module]
    """By boundary, in place of the shipped ones."""
    maps_error: bool = False
    precision: str = "auto"
    advance: Callable[[int], object] = lambda values: None
    """Is told of every value that gets done."""

    @property
    def _shares_tiles(self) -> bool:
        """Between pictures. That takes wider context, which on the CPU gains nothing."""
        return self.tile is not None and self.device.type != "cpu"

    def _room(self, job: Job) -> float:
        """How many times `capacity` one of its tiles may hold."""
        if job.method in NETWORK_METHODS:
            return _ROOM_FOR_JOINT_COLOUR if len(job.pixels) == 3 else 1
        is_by_plane = choose_backend(self.backend, torch.empty(0, device=self.device)) == "numba"
        return _ROOM_FOR_ONE_PLANE * len(job.pixels) if is_by_plane else 1

    def _tiles(self, job: Job) -> list[Piece]:
        """There are none if it is solved whole."""
        (channels, *sizes), capacity = job.pixels.shape, round(self.capacity * self._room(job))
        kernel = job.model.kernel
        margins = [tiles.overlap(taps, self.tile) for taps in ((1, 1) if kernel is None else kernel.shape[2:])]
        side = self.tile or tiles.choose_side(capacity // channels, max(margins))
        if side >= max(sizes) or (self.tile is None and job.pixels.numel() <= capacity):
            return []
        rows, columns = (
            list(tiles.spans(size, side, margin, periodic=self.boundary == "circular", common=self._shares_tiles))
            for size, margin in zip(sizes, margins, strict=True)
        )
        tiled = [Piece.tile(job, down, across) for down in rows for across in columns]
        # Under a very wide kernel, tiles would each repeat most of the work, and save little memory.
        is_wasteful = 2 * max(math.prod(piece.shape) for piece in tiled) > job.pixels.numel()
        return [] if self.tile is None and is_wasteful else tiled

    def _choose_layer(self, job: Job, boundary: str) -> nn.Module:
        """The fast method shares the learned one's weights, and stops after their first stages."""
        method = "learned" if job.method == "fast" else job.method
        layer: Any = self.own_layers.get(boundary) or shipped_layer(
            method, job.iterations, boundary, self.backend, self.device, self.precision
        )
        if job.method == "fast":
            layer = copy(layer)
            layer.iterations = count_fast_iterations(layer.stages, is_denoising=job.is_denoising)
        return layer

    def _solve_pieces(self, pieces: Sequence[Piece], boundary: str) -> Batches:
        for alike in group_indices((piece.job.kind, piece.model.batch_key, piece.shape) for piece in pieces).values():
            job, count = pieces[alike[0]].job, max(self.capacity // math.prod(pieces[alike[0]].shape), 1)
            layer = self._choose_layer(job, boundary)
            for start in range(0, len(alike), count):
                places = alike[start : start + count]
                yield places, solve_batch([pieces[place] for place in places], layer, self.device, self.maps_error)
                self.advance(sum(pieces[place].kept_values for place in places))

    def _solve_tiled(self, tiled: dict[int, list[Piece]]) -> Batches:
        """Each job by itself, as soon as its last tile is solved."""
        owners = [owner for owner, own in tiled.items() for _ in own]
        pieces = _mark_gaps([piece for own in tiled.values() for piece in own])
        left, canvases = Counter(owners), dict[int, Solved]()
        for places, solved in self._solve_pieces(pieces, "unknown"):
            for place, tile, checks in zip(places, *solved, strict=True):
                owner, piece = owners[place], pieces[place]
                if owner not in canvases:
                    canvases[owner] = Solved(
                        zeros((1, len(tile), *piece.job.pixels.shape[1:]), tile), checks.new_zeros(1, 2)
                    )
                tiles.blend(canvases[owner].planes[0], tile, piece.down, piece.across)
                canvases[owner].checks.add_(checks)
                left[owner] -= 1
                if not left[owner]:
                    yield [owner], canvases.pop(owner)

    def solutions(self, jobs: Sequence[Job]) -> Batches:
        tiled = {place: own for place, job in enumerate(jobs) if (own := self._tiles(job))}
        whole = [place for place in range(len(jobs)) if place not in tiled]
        for places, solved in self._solve_pieces([Piece.whole(jobs[place]) for place in whole], self.boundary):
            yield [whole[place] for place in places], solved
        for some in [tiled] if self._shares_tiles else [{place: own} for place, own in tiled.items()]:
            yield from self._solve_tiled(some)

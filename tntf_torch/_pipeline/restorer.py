"""Restores pictures of any type, scale and size, in batches or tiles that fit the device."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backends import BACKENDS, choose_backend
from .._backends.shortcuts import allowing_shortcuts
from .._checks import check_count, check_option
from .._model.grid import BOUNDARIES
from .._model.tone import Gamma
from .._tensors.host import counted, fetched, zeros
from . import devices, tiles
from .finishing import assembled, doubts_about, finished
from .grouping import count_within, grouped
from .jobs import Findings, Job
from .preparation import Subject, prepare
from .settings import Settings
from .solving import Piece, learned_layer, shipped_layer, solve
from .transfers import download, upload

_SMALLEST_TILE = 64
# The network's features do not grow with the colours, and Numba takes the classical layer's planes one at a time.
# So such tiles may be larger, and overlap less.
_ROOM_FOR_JOINT_COLOUR, _ROOM_FOR_ONE_PLANE = 1.5, 1.5


class Restored(NamedTuple):
    pixels: Tensor
    """On the device that the picture came from."""
    findings: Findings


Delivery = Callable[[], list[Restored]]
"""Waits for the device. It is called once, from any thread."""


class Restorer:
    """The arguments are those of `restore`. `advance` is told of every value that gets done."""

    def __init__(
        self,
        device: torch.device,
        *,
        method: str = "auto",
        boundary: str = "unknown",
        strength: float = 1.0,
        data_range: float | None = None,
        tile: int | None = None,
        clip: bool | None = None,
        weights: Any = None,
        backend: Any = "auto",
        refine_kernel: bool = False,
        gamma: Gamma | None = None,
    ) -> None:
        device = torch.empty(0, device=device).device  # With its index.
        self.settings = Settings(method, strength, data_range, clip, weights is not None, refine_kernel, gamma, device)
        check_option("boundary", boundary, BOUNDARIES)
        check_option("backend", backend, BACKENDS)
        choose_backend(backend, torch.empty(0, device=device))  # One that cannot run there is refused at once.
        if tile is not None:
            check_count("tile", tile, minimum=16)
        if weights is not None and method not in ("auto", "learned"):
            raise ValueError(f"weights are for method 'learned'; got method {method!r}")
        self.device, self.tile, self.boundary = device, tile, "circular" if method == "paper" else boundary
        self.capacity, self.backend = devices.capacity(device), backend
        self.advance: Callable[[int], object] = lambda values: None
        self._own_layers: dict[str, torch.nn.Module] = {}
        if weights is not None:
            self._own_layers = {b: learned_layer(b, backend, device, weights) for b in {self.boundary, "unknown"}}

    def _room(self, job: Job) -> float:
        """How many times `capacity` one of its tiles may hold."""
        if job.method == "learned":
            return _ROOM_FOR_JOINT_COLOUR if len(job.pixels) == 3 else 1
        is_by_plane = choose_backend(self.backend, torch.empty(0, device=self.device)) == "numba"
        return _ROOM_FOR_ONE_PLANE * len(job.pixels) if is_by_plane else 1

    def _tile_side(self, job: Job) -> int | None:
        """None if the picture is solved whole."""
        (channels, height, width), capacity = job.pixels.shape, round(self.capacity * self._room(job))
        if self.tile is None and job.pixels.numel() <= capacity:
            return None
        margin = tiles.overlap(1 if job.kernel is None else max(job.kernel.shape[2:]), self.tile)
        side = self.tile or max(math.isqrt(capacity // channels) - 2 * margin, 2 * margin, _SMALLEST_TILE)
        return side if side < max(height, width) else None

    def _tiles(self, job: Job, side: int) -> list[Piece]:
        # On the CPU a batch is no quicker than its tiles, so the context that lets them share one is wasted.
        options = {"periodic": self.boundary == "circular", "common": bool(self.tile) and self.device.type != "cpu"}
        rows, columns = (
            list(tiles.spans(size, side, tiles.overlap(taps, self.tile), **options))
            for size, taps in zip(
                job.pixels.shape[1:], (1, 1) if job.kernel is None else job.kernel.shape[2:], strict=True
            )
        )
        return [Piece(job, down, across, has_gaps=False) for down in rows for across in columns]

    def _solved(self, pieces: Sequence[Piece], boundary: str) -> Iterator[tuple[list[int], Tensor]]:
        """Batches of them, each with its places among the pieces."""
        for places in grouped((piece.job.kind, piece.shape) for piece in pieces).values():
            job, count = pieces[places[0]].job, max(self.capacity // math.prod(pieces[places[0]].shape), 1)
            layer = self._own_layers.get(boundary) or shipped_layer(
                job.method, job.iterations, boundary, self.backend, self.device
            )
            for start in range(0, len(places), count):
                batch = [pieces[place] for place in places[start : start + count]]
                yield places[start : start + count], solve(batch, layer, self.device)
                self.advance(sum(p.shape[0] * len(p.down.kept) * len(p.across.kept) for p in batch))

    def _solutions(self, jobs: Sequence[Job]) -> Iterator[tuple[list[int], Tensor]]:
        """Whole solutions, in batches of one kind, each with its places among the jobs."""
        sides = [self._tile_side(job) for job in jobs]
        small = [index for index, side in enumerate(sides) if side is None]
        for places, solved in self._solved([Piece.whole(jobs[index]) for index in small], self.boundary):
            yield [small[place] for place in places], solved

        owned = [(index, piece) for index, side in enumerate(sides) if side for piece in self._tiles(jobs[index], side)]
        pieces, left, canvases = _with_gaps_found([piece for _, piece in owned]), Counter(n for n, _ in owned), {}
        for places, solved in self._solved(pieces, "unknown"):
            for place, tile in zip(places, solved, strict=True):
                index, (job, down, across, _) = owned[place]
                if index not in canvases:
                    canvases[index] = zeros(job.pixels.shape, tile)
                tiles.blend(canvases[index], tile, down, across)
                left[index] -= 1
                if not left[index]:
                    yield [index], canvases.pop(index)[None]

    def _start(self, subjects: Sequence[Subject]) -> Delivery:
        is_light = devices.can_measure(self.device, sum(each.pixels.numel() for each in subjects), self.capacity)
        bench, home = self.device if is_light else torch.device("cpu"), subjects[0].pixels.device
        moved = [
            s._replace(pixels=upload(s.pixels, bench), mask=None if s.mask is None else upload(s.mask, bench))
            for s in subjects
        ]
        pictures = prepare(moved, self.settings)
        jobs = [job for picture in pictures for _, job in picture.jobs]
        with torch.inference_mode():
            parts, extremes = {}, torch.empty(len(jobs), 2, dtype=torch.float32, device=bench)
            for places, solved in self._solutions(jobs):
                for place, part, pair in zip(places, *finished([jobs[n] for n in places], solved), strict=True):
                    parts[place], extremes[place] = part, pair
            in_order = (parts.pop(place) for place in range(len(jobs)))
            results = [assembled(picture, list(islice(in_order, len(picture.jobs)))) for picture in pictures]
            goes_to_host = home.type == "cpu"
            arrivals = download([extremes, *results] if goes_to_host else [extremes])
            results = [] if goes_to_host else [result.to(home) for result in results]

        def deliver() -> list[Restored]:
            extremes, *arrived = arrivals()
            pairs = iter(extremes)
            for picture in pictures:
                for _, job in picture.jobs:
                    picture.findings.doubts.extend(doubts_about(job, next(pairs)))
            return [Restored(result, p.findings) for result, p in zip(arrived or results, pictures, strict=True)]

        return deliver

    def run(self, subjects: Sequence[Subject]) -> Delivery:
        """Each batch is started before the one before is waited for. The pictures are all on one device.

        When memory runs out, it goes on with smaller batches, then smaller tiles.
        """
        done: list[Restored] = []
        pending: Delivery = list
        while subjects:
            batch = subjects[: count_within((each.pixels.numel() for each in subjects), self.capacity)]
            try:
                with allowing_shortcuts(self.backend):
                    started = self._start(batch)
            except (RuntimeError, MemoryError) as error:
                self.capacity = min(self.capacity, sum(each.pixels.numel() for each in batch)) // 2
                if not devices.is_out_of_memory(error) or self.capacity < _SMALLEST_TILE**2:
                    self.capacity = devices.capacity(self.device)
                    raise
                self.tile = None
            else:
                done += pending()
                pending, subjects = started, subjects[len(batch) :]
        return lambda: done + pending()


def _with_gaps_found(pieces: list[Piece]) -> list[Piece]:
    """Tiles without gaps are solved more quickly."""
    counts = {n: counted(p.cut(p.job.untrusted)) for n, p in enumerate(pieces) if p.job.untrusted is not None}
    found = dict(zip(counts, fetched(*counts.values()), strict=True)) if counts else {}
    return [piece._replace(has_gaps=bool(found.get(place, False))) for place, piece in enumerate(pieces)]

"""Takes pictures of any type, scale and size to the device, through the solver, and back."""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backends import BACKENDS, choose_backend
from .._backends.shortcuts import allowing_shortcuts
from .._checks import check_count, check_option
from .._model.grid import BOUNDARIES
from .._model.tone import Gamma
from . import devices
from .batching import SMALLEST_TILE, Batcher
from .finishing import assembled, doubts_about, finished
from .grouping import count_within
from .jobs import Findings, Prepared
from .preparation import Subject, prepare
from .settings import Settings
from .solving import learned_layer
from .transfers import download, upload


class Restored(NamedTuple):
    pixels: Tensor
    """On the device that the picture came from."""
    findings: Findings


Delivery = Callable[[], list[Restored]]
"""Waits for the device. It is called once, from any thread."""


class Restorer:
    """The arguments are those of `restore`."""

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
        boundary = "circular" if method == "paper" else boundary
        own = {} if weights is None else {b: learned_layer(b, backend, device, weights) for b in {boundary, "unknown"}}
        self.device, self._batcher = device, Batcher(device, backend, boundary, devices.capacity(device), tile, own)

    def _prepared(self, subjects: Sequence[Subject]) -> list[Prepared]:
        values = sum(subject.pixels.numel() for subject in subjects)
        bench = self.device if devices.can_measure(self.device, values, self._batcher.capacity) else torch.device("cpu")
        moved = [
            each._replace(
                pixels=upload(each.pixels, bench), mask=None if each.mask is None else upload(each.mask, bench)
            )
            for each in subjects
        ]
        return prepare(moved, self.settings)

    @torch.inference_mode()
    def _restored(self, pictures: Sequence[Prepared]) -> tuple[list[Tensor], Tensor]:
        """Each picture's result, and the extremes of each job's."""
        jobs, parts = [job for picture in pictures for _, job in picture.jobs], {}
        extremes = pictures[0].pixels.new_empty(len(jobs), 2, dtype=torch.float32)
        for places, solved in self._batcher.solutions(jobs):
            for place, part, pair in zip(places, *finished([jobs[place] for place in places], solved), strict=True):
                parts[place], extremes[place] = part, pair
        in_order = (parts.pop(place) for place in range(len(jobs)))
        return [assembled(picture, list(islice(in_order, len(picture.jobs)))) for picture in pictures], extremes

    def _start(self, subjects: Sequence[Subject]) -> Delivery:
        with allowing_shortcuts(self._batcher.backend):
            pictures = self._prepared(subjects)
            results, extremes = self._restored(pictures)
        home = subjects[0].pixels.device
        leaving, staying = (results, []) if home.type == "cpu" else ([], [result.to(home) for result in results])
        arrivals = download([extremes, *leaving])

        def deliver() -> list[Restored]:
            pairs, *arrived = arrivals()
            owned_jobs = [(picture, job) for picture in pictures for _, job in picture.jobs]
            for (picture, job), pair in zip(owned_jobs, pairs, strict=True):
                picture.findings.doubts.extend(doubts_about(job, pair))
            return [Restored(result, p.findings) for result, p in zip(arrived + staying, pictures, strict=True)]

        return deliver

    def run(self, subjects: Sequence[Subject], advance: Callable[[int], object] = lambda values: None) -> Delivery:
        """For pictures that are all on one device. `advance` is told of every value that gets done.

        Each batch is started before the one before is waited for. When memory runs out, it goes on with smaller
        batches, and then with smaller tiles.
        """
        batcher, done = self._batcher, list[Restored]()
        batcher.advance = advance
        pending: Delivery = list
        while subjects:
            batch = subjects[: count_within((each.pixels.numel() for each in subjects), batcher.capacity)]
            try:
                started = self._start(batch)
            except (RuntimeError, MemoryError) as error:
                batcher.capacity = min(batcher.capacity, sum(each.pixels.numel() for each in batch)) // 2
                if not devices.is_out_of_memory(error) or batcher.capacity < SMALLEST_TILE**2:
                    batcher.capacity = devices.capacity(self.device)
                    raise
                batcher.tile = None
            else:
                done += pending()
                pending, subjects = started, subjects[len(batch) :]
        return lambda: done + pending()

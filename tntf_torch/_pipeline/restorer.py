"""Takes pictures of any type, scale and size to the device, through the solver, and back."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple, get_args

import torch
from torch import Tensor

from .._backends import BACKENDS, choose_backend
from .._backends.shortcuts import allow_shortcuts
from .._checks import check_count, check_option
from .._layers.half_precision import Precision
from .._physics.grid import BOUNDARIES
from .._physics.tone import Gamma
from .analyse.preparation import Request, prepare
from .execute import devices
from .execute.batching import Batcher
from .execute.finishing import assemble_error, assemble_picture, finish_jobs, warnings_about_result
from .execute.solving import learned_layer
from .execute.tiles import SMALLEST_TILE
from .execute.transfers import download, upload
from .grouping import count_within
from .jobs import Findings, Job, PreparedPicture, Region
from .settings import NETWORK_METHODS, SearchOptions, Settings


class RestoredPicture(NamedTuple):
    pixels: Tensor
    """On the device that the picture came from."""
    findings: Findings
    error: Tensor | None = None
    """Like `pixels`: the expected error, if it was asked for. The jobs are then kept too."""
    jobs: Sequence[tuple[Region, Job]] = ()


PendingResults = Callable[[], list[RestoredPicture]]
"""Waits for the device. It is called once, from any thread."""


class Restorer:
    """The arguments are those of `restore`, but that `maps_error` asks for the expected errors."""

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
        precision: str = "auto",
        refine_kernel: bool = False,
        gamma: Gamma | None = None,
        kernel_size: int | None = None,
        region: tuple[int, ...] | None = None,
        maps_error: bool = False,
    ) -> None:
        device = torch.empty(0, device=device).device  # With its index.
        search = SearchOptions(kernel_size, region)
        self.settings = Settings(
            method, strength, data_range, clip, weights is not None, refine_kernel, gamma, device, backend, search
        )
        check_option("boundary", boundary, BOUNDARIES)
        check_option("backend", backend, BACKENDS)
        check_option("precision", precision, get_args(Precision))
        choose_backend(backend, torch.empty(0, device=device))  # One that cannot run there is refused at once.
        if tile is not None:
            check_count("tile", tile, minimum=16)
        if weights is not None and method not in ("auto", *NETWORK_METHODS):
            raise ValueError(f"weights are for method 'learned' or 'fast'; got method {method!r}")
        boundary = "circular" if method == "paper" else boundary
        own = (
            {}
            if weights is None
            else {b: learned_layer(b, backend, device, precision, weights) for b in {boundary, "unknown"}}
        )
        if method == "fast" and any(layer._design != "equivariant" for layer in own.values()):
            raise ValueError(
                "method 'fast' needs weights of the equivariant design, since no others learn to stop early"
            )
        self.device = device
        self._batcher = Batcher(device, backend, boundary, devices.capacity(device), tile, own, maps_error, precision)

    def _prepare(self, requests: Sequence[Request]) -> list[PreparedPicture]:
        values = sum(request.pixels.numel() for request in requests)
        analysis_device = devices.choose_measuring_device(self.device, values, self._batcher.capacity)
        has_left_gpu = analysis_device != self.device and self.settings.backend == "triton"
        settings = replace(self.settings, backend="auto") if has_left_gpu else self.settings
        moved = [
            each._replace(
                pixels=upload(each.pixels, analysis_device),
                mask=None if each.mask is None else upload(each.mask, analysis_device),
            )
            for each in requests
        ]
        return prepare(moved, settings)

    @torch.inference_mode()
    def _restore(self, pictures: Sequence[PreparedPicture]) -> tuple[list[Tensor], Tensor]:
        """Each picture's result, then each one's expected error if that is wanted; and the summary of each job's."""
        jobs, finished = [job for picture in pictures for _, job in picture.jobs], {}
        summaries = pictures[0].pixels.new_empty(len(jobs), 4, dtype=torch.float32)
        for places, solved in self._batcher.solutions(jobs):
            for place, part in zip(places, finish_jobs([jobs[place] for place in places], solved), strict=True):
                finished[place], summaries[place] = part, part.summary
        in_order, results, errors = (finished.pop(place) for place in range(len(jobs))), [], []
        for picture in pictures:
            parts = list(islice(in_order, len(picture.jobs)))
            results.append(assemble_picture(picture, [part.pixels for part in parts]))
            if self._batcher.maps_error:
                errors.append(assemble_error(picture, [part.error for part in parts]))
        return results + errors, summaries

    def _start(self, requests: Sequence[Request]) -> PendingResults:
        with allow_shortcuts(self._batcher.backend):
            pictures = self._prepare(requests)
            results, summaries = self._restore(pictures)
        home, maps_error = requests[0].pixels.device, self._batcher.maps_error
        leaving, staying = (results, []) if home.type == "cpu" else ([], [result.to(home) for result in results])
        arrivals = download([summaries, *leaving])

        def deliver() -> list[RestoredPicture]:
            rows, *arrived = arrivals()
            owned_jobs = [(picture, job) for picture in pictures for _, job in picture.jobs]
            for (picture, job), summary in zip(owned_jobs, rows, strict=True):
                picture.findings.warnings.extend(warnings_about_result(job, summary))
            tensors, count = arrived + staying, len(pictures)
            return [
                RestoredPicture(
                    tensors[n], picture.findings, *((tensors[count + n], picture.jobs) if maps_error else ())
                )
                for n, picture in enumerate(pictures)
            ]

        return deliver

    def run(
        self, requests: Sequence[Request], advance: Callable[[int], object] = lambda values: None
    ) -> PendingResults:
        """For pictures that are all on one device. `advance` is told of every value that gets done.

        Each batch is started before the one before is waited for. When memory runs out, it goes on with smaller
        batches, and then with smaller tiles.
        """
        batcher, done = self._batcher, list[RestoredPicture]()
        batcher.advance = advance
        pending: PendingResults = list
        while requests:
            batch = requests[: count_within((each.pixels.numel() for each in requests), batcher.capacity)]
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
                pending, requests = started, requests[len(batch) :]
        return lambda: done + pending()

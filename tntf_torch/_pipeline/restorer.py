"""Restores (C, H, W) arrays of any type, scale and size, in batches or tiles that fit the device."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import takewhile
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backends import BACKENDS, choose_backend
from .._checks import check_count, check_option
from .._estimation.noise_algebra import joined, typical_variance
from .._estimation.points import sky_floor
from .._layers.classical import TNTF
from .._layers.learned import LearnedTNTF
from .._model.first_guess import fill_gaps
from .._model.grid import BOUNDARIES
from .._model.smoothing import spilled_at
from .._model.tone import Gamma
from . import devices, tiles
from .jobs import Job, Prepared
from .settings import Settings

_SMALLEST_TILE = 64
# The network's features do not grow with the colours, so such tiles may be larger, and overlap less.
_ROOM_FOR_JOINT_COLOUR = 1.5
# Enough to spread a peak of twenty times white.
_SPILL_ROUNDS = 40


@cache
def _layer(method: str, iterations: int | None, boundary: Any, backend: Any, device: torch.device) -> torch.nn.Module:
    with torch.inference_mode(False):
        if method == "learned":
            return LearnedTNTF.pretrained(boundary=boundary, backend=backend).to(device)
        if method == "paper":
            return TNTF.paper(None, backend=backend)
        return TNTF(boundary=boundary, iterations=iterations, backend=backend)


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
            boundaries: Any = {self.boundary, "unknown"}
            self._own_layers = {
                b: LearnedTNTF.pretrained(boundary=b, weights=weights, backend=backend).to(device) for b in boundaries
            }

    def _solve(self, jobs: Sequence[Job], window: tuple[Any, ...], boundary: str) -> np.ndarray:
        """`window` indexes the last two axes of each job's pixels."""

        def uploaded(arrays: list[np.ndarray]) -> Tensor:
            return devices.upload(np.stack(arrays), self.device)

        first = jobs[0]
        kernels = [job.kernel for job in jobs if job.kernel is not None]
        kernel = None if not kernels else kernels[0] if all(k is kernels[0] for k in kernels) else torch.cat(kernels)
        layer = self._own_layers.get(boundary) or _layer(
            first.method, first.iterations, boundary, self.backend, self.device
        )
        with torch.inference_mode():
            z, trust = uploaded([job.working(job.pixels[:, *window]) for job in jobs]), None
            trusted = [
                np.ones((1, *z.shape[2:]), bool) if job.trusted is None else job.trusted[None, *window] for job in jobs
            ]
            if not all(each.all() for each in trusted):
                believed = uploaded(trusted)
                z, trust = torch.where(believed, z, 0), believed.to(z.dtype)
            noise = joined([job.noise for job in jobs])
            sigma = typical_variance(noise).mean(1, keepdim=True).sqrt().to(z)
            if first.method == "paper":
                return layer(z if trust is None else fill_gaps(z, trust), sigma, kernel=kernel).cpu().numpy()
            floor = None if first.floor is None else z.new_tensor([job.floor for job in jobs]).reshape(-1, 1, 1, 1)
            if first.has_sky and kernel is not None:
                sky = sky_floor(z, trust, kernel, sigma)
                floor = sky if floor is None else sky.maximum(floor)
            u = layer(z, kernel=kernel, noise=noise, data_weights=trust, floor=floor)
            if first.has_sky:
                u = spilled_at(u, z.new_tensor([job.ceiling for job in jobs]).reshape(-1, 1, 1, 1), _SPILL_ROUNDS)
            return u.cpu().numpy()

    def _tile_side(self, job: Job) -> int | None:
        """None if the picture is solved whole."""
        channels, height, width = job.pixels.shape
        capacity = round(self.capacity * (_ROOM_FOR_JOINT_COLOUR if (job.method, channels) == ("learned", 3) else 1))
        if self.tile is None and job.pixels.size <= capacity:
            return None
        margin = tiles.overlap(1 if job.kernel is None else max(job.kernel.shape[2:]), self.tile)
        side = self.tile or max(math.isqrt(capacity // channels) - 2 * margin, 2 * margin, _SMALLEST_TILE)
        return side if side < max(height, width) else None

    def _tiled(self, job: Job, side: int) -> np.ndarray:
        sizes = (1, 1) if job.kernel is None else job.kernel.shape[2:]
        periodic = self.boundary == "circular"
        rows, columns = (
            list(tiles.spans(size, side, tiles.overlap(taps, self.tile), periodic))
            for size, taps in zip(job.pixels.shape[1:], sizes, strict=True)
        )
        total = np.zeros(job.pixels.shape, np.float32)
        for down in rows:
            for across in columns:
                solved = self._solve([job], tiles.window(down, across), "unknown")[0]
                weights = down.weights[:, None] * across.weights
                total[:, down.kept, across.kept] += solved[:, down.inner, across.inner] * weights
                self.advance(len(total) * round(float(weights.sum())))
        return total

    def _some(self, jobs: Sequence[Job]) -> Sequence[np.ndarray]:
        """The solutions of as many of the first jobs as can be solved together."""
        first, side = jobs[0], self._tile_side(jobs[0])
        if side is not None:
            return [self._tiled(first, side)]
        batch = [first, *takewhile(lambda job: job.kind == first.kind, jobs[1 : self.capacity // first.pixels.size])]
        solved = self._solve(batch, (slice(None), slice(None)), self.boundary)
        self.advance(sum(job.pixels.size for job in batch))
        return list(solved)

    def _solutions(self, jobs: Sequence[Job]) -> Iterator[np.ndarray]:
        """When memory runs out, it goes on with smaller batches, then smaller tiles."""
        while jobs:
            try:
                solved = self._some(jobs)
            except (RuntimeError, MemoryError) as error:
                self.capacity = min(self.capacity, sum(job.pixels.size for job in jobs)) // 2
                if not devices.is_out_of_memory(error) or self.capacity < _SMALLEST_TILE**2:
                    self.capacity = devices.capacity(self.device)
                    raise
                self.tile = None
            else:
                jobs = jobs[len(solved) :]
                yield from solved

    def run(self, pictures: Sequence[Prepared]) -> list[np.ndarray]:
        """The restored pictures. Doubts that only the result shows are added to their findings."""
        results = [picture.pixels.copy() for picture in pictures]
        by_kind: dict[Any, list[tuple[Job, np.ndarray, Prepared]]] = {}
        for picture, result in zip(pictures, results, strict=True):
            for channels, job in picture.jobs:
                by_kind.setdefault(job.kind, []).append((job, result[channels], picture))
        for entries in by_kind.values():
            solutions = self._solutions([job for job, _, _ in entries])
            for (job, result, picture), solution in zip(entries, solutions, strict=True):
                picture.findings.doubts.extend(job.finish(solution, result))
        return results

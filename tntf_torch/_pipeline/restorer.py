"""Restores (C, H, W) arrays of any type, scale and size, in batches or tiles that fit the device."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._checks import as_kernel, check_broadcast, check_count, check_option, check_sign
from .._estimation.picture_noise import picture_noise
from .._estimation.scale import Scale, limits, nominal_range
from .._layers.classical import TNTF
from .._layers.learned import LearnedTNTF
from .._model.grid import BOUNDARIES
from . import devices, tiles

Method = Literal["auto", "learned", "tntf", "paper"]
METHODS = ("auto", "learned", "tntf", "paper")
_SMALLEST_TILE = 64
# Past both this variance of the kernel, in px², and this product of it with σ, the classical layer did better.
_WIDE_VARIANCE, _STRONG_NOISE = 64, 7


@cache
def _layer(method: str, boundary: Any, device: torch.device) -> torch.nn.Module:
    with torch.inference_mode(False):
        if method == "learned":
            return LearnedTNTF.pretrained(boundary=boundary).to(device)
        return TNTF.paper(None) if method == "paper" else TNTF(boundary=boundary, colour=True)


def normalised(kernel: Any) -> Tensor:
    """As (B or 1, C or 1, h, w), each with sum 1."""
    kernel = as_kernel(kernel).detach().cpu().double()
    kernel = kernel[None, None] if kernel.ndim == 2 else kernel
    total = kernel.sum((2, 3), keepdim=True)
    if (total.abs() <= 1e-6 * kernel.abs().sum((2, 3), keepdim=True)).any():
        raise ValueError("kernel must have a non-zero sum, since it is normalised to 1; got one that sums to 0")
    return kernel / total


def prefers_classical(kernel: Tensor | None, sigma: float) -> bool:
    """Whether the blur is so wide, and the noise so strong, that the shipped network no longer helps."""
    if kernel is None:
        return False
    mass = kernel.abs().reshape(-1, *kernel.shape[-2:]).sum(0)
    variance = 0.0
    for profile in (mass.sum(0) / mass.sum(), mass.sum(1) / mass.sum()):
        places = torch.arange(len(profile))
        variance += float((profile * (places - (profile * places).sum()) ** 2).sum())
    return variance > _WIDE_VARIANCE and sigma * variance > _STRONG_NOISE


class Job(NamedTuple):
    """One picture, ready to be solved."""

    pixels: np.ndarray
    kernel: Tensor | None
    scale: Scale
    sigma: float
    """On the working scale."""
    method: str
    limits: tuple[float, float]
    copies: int
    """3 for a grey picture that was stored as colour, of which `pixels` is one channel."""

    def working(self, pixels: np.ndarray) -> np.ndarray:
        precise = np.result_type(pixels.dtype, np.float32)
        return ((pixels.astype(precise) - self.scale.offset) / self.scale.unit).astype(np.float32, copy=False)

    def finished(self, working: np.ndarray) -> np.ndarray:
        """The result in the picture's own type and scale."""
        dtype, precise = self.pixels.dtype, np.result_type(self.pixels.dtype, np.float32)
        result = np.empty((self.copies * len(working), *working.shape[1:]), dtype)
        for top in range(0, working.shape[1], 256):  # In strips, to spare memory.
            strip = (working[:, top : top + 256].astype(precise) * self.scale.unit + self.scale.offset).clip(
                *self.limits
            )
            result[:, top : top + 256] = strip if dtype.kind == "f" else strip.round()
        return result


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
    ) -> None:
        check_option("method", method, METHODS)
        check_option("boundary", boundary, BOUNDARIES)
        check_sign("strength", strength, allow_zero=False)
        if data_range is not None:
            check_sign("data_range", data_range, allow_zero=False)
        if tile is not None:
            check_count("tile", tile, minimum=16)
        if weights is not None and method not in ("auto", "learned"):
            raise ValueError(f"weights are for method 'learned'; got method {method!r}")
        self.device, self.method, self.boundary = device, method, "circular" if method == "paper" else boundary
        self.strength, self.data_range, self.tile, self.clip = strength, data_range, tile, clip
        self.weights = weights
        self.capacity = devices.capacity(device)
        self.advance: Callable[[int], object] = lambda values: None
        self._own_layers: dict[str, torch.nn.Module] = {}
        if weights is not None:
            boundaries: Any = {self.boundary, "unknown"}
            self._own_layers = {b: LearnedTNTF.pretrained(boundary=b, weights=weights).to(device) for b in boundaries}

    def prepare(
        self, pixels: np.ndarray, kernel: Tensor | None, sigma: float | None, nominal: float | None = None
    ) -> Job:
        """`kernel` is normalised and for this picture alone; `nominal` is the range that its file or stack implies."""
        if pixels.dtype.kind == "f" and not np.isfinite([pixels.min(), pixels.max()]).all():
            raise ValueError(
                f"image must be finite; got {np.count_nonzero(~np.isfinite(pixels))} NaN or infinite values"
            )
        if kernel is not None:
            check_broadcast("kernel", kernel, (1, len(pixels)))
        nominal = self.data_range or nominal or nominal_range(pixels)
        shared = kernel is None or kernel.shape[1] == 1
        is_grey = len(pixels) == 3 and shared and all(np.array_equal(pixels[0], other) for other in pixels[1:])
        pixels = pixels[:1] if is_grey else pixels
        scale = Scale.of(pixels, nominal)
        level = picture_noise(pixels, scale) * scale.unit if sigma is None else sigma * nominal
        scale = Scale(0, nominal) if self.method == "paper" else scale.steadied(level)
        level *= self.strength / scale.unit
        bounds = limits(pixels, nominal, self.data_range is not None, self.clip)
        return Job(pixels, kernel, scale, level, self._method(kernel, level), bounds, 3 if is_grey else 1)

    def _method(self, kernel: Tensor | None, sigma: float) -> str:
        if self.method != "auto":
            return self.method
        return "tntf" if self.weights is None and prefers_classical(kernel, sigma) else "learned"

    def _solve(self, jobs: Sequence[Job], arrays: Sequence[np.ndarray], boundary: str) -> np.ndarray:
        z = devices.upload(np.stack([job.working(array) for job, array in zip(jobs, arrays, strict=True)]), self.device)
        kernels = [job.kernel for job in jobs if job.kernel is not None]
        kernel = None if not kernels else kernels[0] if all(k is kernels[0] for k in kernels) else torch.cat(kernels)
        layer = self._own_layers.get(boundary) or _layer(jobs[0].method, boundary, self.device)
        with torch.inference_mode():
            return layer(z, [job.sigma for job in jobs], kernel=kernel).cpu().numpy()

    def _tile_side(self, job: Job) -> int | None:
        """None if the picture is solved whole."""
        channels, height, width = job.pixels.shape
        if self.tile is None and job.pixels.size <= self.capacity:
            return None
        margin = tiles.overlap(1 if job.kernel is None else max(job.kernel.shape[2:]), self.tile)
        side = self.tile or max(math.isqrt(self.capacity // channels) - 2 * margin, 2 * margin, _SMALLEST_TILE)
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
            strip = job.pixels[:, down.context]
            for across in columns:
                solved = self._solve([job], [strip[:, :, across.context]], "unknown")[0]
                weights = down.weights[:, None] * across.weights
                total[:, down.kept, across.kept] += solved[:, down.inner, across.inner] * weights
                self.advance(job.copies * len(total) * round(float(weights.sum())))
        return total

    def _some(self, jobs: Sequence[Job]) -> list[np.ndarray]:
        """The results of as many of the first jobs as can be solved together."""
        first, side = jobs[0], self._tile_side(jobs[0])
        if side is not None:
            return [first.finished(self._tiled(first, side))]
        batch = [first]
        for job in jobs[1 : self.capacity // first.pixels.size]:
            if (job.pixels.shape, job.method) != (first.pixels.shape, first.method):
                break
            batch.append(job)
        solved = self._solve(batch, [job.pixels for job in batch], self.boundary)
        self.advance(sum(job.copies * job.pixels.size for job in batch))
        return [job.finished(working) for job, working in zip(batch, solved, strict=True)]

    def run(self, jobs: Sequence[Job]) -> list[np.ndarray]:
        """The restored pictures. When memory runs out, it goes on with smaller batches, then smaller tiles."""
        results: list[np.ndarray] = []
        while len(results) < len(jobs):
            waiting = jobs[len(results) :]
            try:
                results += self._some(waiting)
            except (RuntimeError, MemoryError) as error:
                self.capacity = min(self.capacity, sum(job.pixels.size for job in waiting)) // 2
                if not devices.is_out_of_memory(error) or self.capacity < _SMALLEST_TILE**2:
                    self.capacity = devices.capacity(self.device)
                    raise
                self.tile = None
        return results

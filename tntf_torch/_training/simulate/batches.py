"""Training batches: scenes that are degraded in seeded random ways."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from ..._physics.kernels import stack_centred
from .. import DENOISING_SHARE
from ..examples import Batch, Example, crop_batch
from .blurs import random_downsampling, random_kernel, random_projection
from .drawings import stars
from .measured import simulate_example
from .pairs import add_lamps, random_mask, with_known_noise
from .scenes import Scene, Scenes
from .sensors import log_uniform


class BatchKind(NamedTuple):
    """What all the crops of a batch have in common."""

    noise: str
    """With "known" or an operator it is white noise of a given σ. Otherwise it is as `restore` measures it."""
    channels: int


# Each task's share of the batches without a blur, and of those with one.
BATCH_KINDS = {
    BatchKind("known", 1): (0.25, 0.21),
    BatchKind("known", 3): (0.32, 0.29),
    BatchKind("measured", 1): (0.16, 0.22),
    BatchKind("measured", 3): (0.27, 0.13),
    BatchKind("downsampling", 1): (0, 0.09),
    BatchKind("downsampling", 3): (0, 0.03),
    BatchKind("projection", 1): (0, 0.03),
}
# The share of batches by how far their kernels reach. The widest kernel of a batch sets the margins of all its crops.
_WIDE_REACH = 25
_REACHES = {6: 0.1, 14: 0.8, _WIDE_REACH: 0.1}
_LARGE_SHARE = 0.1
_CROPPED_SHARE, _FLOORED_SHARE = 0.5, 0.3
_NOISY_OPERATOR_SHARE = 0.08
# Of the scenes with known noise.
_PIXEL_ART_SHARE, _POINTS_SHARE, _ALIASED_SHARE = 0.01, 0.15, 0.06
# Of the batches without a blur, and of those with one.
_GAPS_SHARES = (0.14, 0.05)
# This share of the known σ are told wrongly, with this deviation of their logarithm.
_WRONG_SIGMA_SHARE, _SIGMA_ERROR = 1 / 16, 0.3
# This share of the scenes have lamps, up to these many times white without a blur and with one.
_LAMPS_SHARE, _BRIGHTEST_LAMPS = 0.04, (1e4, 8)
# Simulating and measuring a picture costs more than training on a crop. So a kind of batch draws its crops from up to
# this many pictures, which are replaced at a rate that lets each give this many.
_POOL_SIZE, _CROPS_PER_PICTURE = 48, 12


class Samples:
    """`batch(step, rank)` depends on nothing else, so a resumed run sees the same data.

    `super_resolution_share` of the batches are set aside for downsampling, and `BATCH_KINDS` shares out the rest.
    `plain` keeps to grey photographs with white noise and no gaps. Steps take turns at `pools` of simulated pictures,
    so that as many workers need not simulate the same ones.
    """

    def __init__(
        self,
        pictures: list[Tensor],
        seed: int,
        batch_size: int,
        patch: int,
        denoising_share: float = DENOISING_SHARE,
        super_resolution_share: float = 0,
        *,
        plain: bool = False,
        pools: int = 1,
    ) -> None:
        self.scenes, self.seed, self.batch_size, self.patch = Scenes(pictures), seed, batch_size, patch
        self.denoising_share, self.super_resolution_share, self.plain = denoising_share, super_resolution_share, plain
        self.pools = pools

    @cached_property
    def _example(self) -> Callable[[int, int, bool, int], Example]:
        """Made on first use, since a cache cannot be pickled for a worker."""
        return lru_cache(8 * _POOL_SIZE)(self._simulate_example)

    def _task(self, random: Generator, has_blur: bool) -> BatchKind:
        chances = np.array([shares[has_blur] for shares in BATCH_KINDS.values()])
        downsampling = np.array([shares[True] * (task.noise == "downsampling") for task, shares in BATCH_KINDS.items()])
        chances += self.super_resolution_share * (downsampling / downsampling.sum() - chances)
        task = list(BATCH_KINDS)[random.choice(len(BATCH_KINDS), p=chances)]
        if self.plain:
            return BatchKind("known", 1)
        return task if self.scenes.pools[3] else task._replace(channels=1)

    def _scene(self, random: Generator, channels: int, size: int, has_blur: bool) -> Scene:
        if self.plain:
            return Scene(self.scenes.photograph(random, size, 1))
        if (draw := random.random()) < _PIXEL_ART_SHARE:
            return Scene(self.scenes.pixel_art(random, size, channels), is_drawn=True)
        if has_blur and channels == 1 and draw > 1 - _POINTS_SHARE:
            points = log_uniform(random, 0.5, _BRIGHTEST_LAMPS[True]) * stars(random, size, widths=(0, 0.7))
            return Scene(torch.from_numpy(points), is_drawn=True)
        if not has_blur and draw > 1 - _ALIASED_SHARE:  # As a plane of a mosaic is. Its detail looks like noise.
            step = int(random.choice([2, 3, 4, 6]))
            return Scene(self.scenes.photograph(random, size, channels, zoom=1 / step, antialias=False))
        scene = self.scenes.any_kind(random, size, channels)
        if random.random() < _LAMPS_SHARE:
            return scene._replace(planes=add_lamps(random, scene.planes, _BRIGHTEST_LAMPS[has_blur]))
        return scene

    def _simulate_example(self, pool: int, channels: int, has_blur: bool, index: int) -> Example:
        random = np.random.default_rng([self.seed, pool, channels, has_blur, index])
        # Larger than a crop, since a small picture shows its noise poorly.
        return simulate_example(random, self.scenes, (self.patch // 8 + 1) * 16, channels, has_blur)

    def _with_measured_noise(self, random: Generator, task: BatchKind, has_blur: bool, step: int, rank: int) -> Batch:
        share = BATCH_KINDS[task][has_blur] * abs(has_blur - self.denoising_share)
        pool = rank * self.pools + step % self.pools
        made = int((step // self.pools * share + 1) * self.batch_size / _CROPS_PER_PICTURE) + 1
        indices = random.integers(max(made - _POOL_SIZE, 0), made, size=self.batch_size)
        return crop_batch(random, [self._example(pool, task.channels, has_blur, int(n)) for n in indices], self.patch)

    def _through_operator(self, random: Generator, task: BatchKind) -> Batch:
        factor = int(random.choice([2, 3, 4], p=[0.76, 0.12, 0.12]))
        size, boundary = self.patch // factor * factor, str(random.choice(["circular", "reflect"]))
        scenes = [self.scenes.any_kind(random, size, task.channels) for _ in range(self.batch_size)]
        is_projection = task.noise == "projection"
        operator = random_projection(random, size) if is_projection else random_downsampling(random, factor, boundary)
        clean = torch.stack([scene.planes for scene in scenes])
        ranges = [(0.03, 0.15) if random.random() < _NOISY_OPERATOR_SHARE else (0.0005, 0.03) for _ in scenes]
        sigma = torch.tensor([log_uniform(random, *each) for each in ranges])
        z = operator.forward(clean)
        z = z + sigma[:, None, None, None] * torch.from_numpy(random.standard_normal(z.shape, np.float32))
        is_drawn = torch.tensor([scene.is_drawn for scene in scenes])
        return Batch(
            clean, z, None, sigma, "circular" if boundary == "circular" else "unknown", is_drawn, operator=operator
        )

    def batch(self, step: int, rank: int = 0, task: BatchKind | None = None) -> Batch:
        # All ranks draw the same kind of batch, so that none waits for another.
        kind, random = np.random.default_rng([self.seed, step]), np.random.default_rng([self.seed, step, rank + 1])
        has_blur = kind.random() > self.denoising_share
        task = task or self._task(kind, has_blur)
        if task.noise in ("downsampling", "projection"):
            return self._through_operator(random, task)
        if task.noise == "measured":
            return self._with_measured_noise(random, task, has_blur, step, rank)
        reach = int(kind.choice(list(_REACHES), p=list(_REACHES.values()))) if has_blur else 0
        is_cropped = kind.random() < _CROPPED_SHARE
        # Some crops are larger, so that the network also learns what to do far from any edge.
        patch = self.patch * 3 // 16 * 8 if reach == _WIDE_REACH or kind.random() < _LARGE_SHARE else self.patch
        count = max(round(self.batch_size * (self.patch / patch) ** 2), 1)

        pairs, kernels, are_drawn = [], [], []
        for _ in range(count):
            kernel = random_kernel(random, reach) if has_blur else None
            margin = max(kernel.shape) // 2 if kernel is not None and is_cropped else 0
            scene = self._scene(random, task.channels, patch + 2 * margin, has_blur)
            pair = with_known_noise(random, scene.planes, kernel)
            inner = np.s_[:, margin : margin + patch, margin : margin + patch]
            pairs.append(pair._replace(clean=pair.clean[inner], degraded=pair.degraded[inner]))
            kernels += [] if kernel is None else [kernel]
            are_drawn.append(scene.is_drawn)

        clean, degraded = torch.stack([pair.clean for pair in pairs]), torch.stack([pair.degraded for pair in pairs])
        data_weights = None
        if random.random() < _GAPS_SHARES[has_blur] and not self.plain:
            data_weights = torch.stack([random_mask(random, patch) for _ in pairs])
        has_floor = has_blur and task.channels == 1 and random.random() < _FLOORED_SHARE and bool(clean.min() >= 0)
        sigma = torch.tensor([pair.sigma for pair in pairs])
        if not self.plain:
            errors = random.normal(0, _SIGMA_ERROR, count) * (random.random(count) < _WRONG_SIGMA_SHARE)
            sigma *= torch.from_numpy(errors).exp()
        return Batch(
            clean,
            degraded if data_weights is None else degraded * data_weights,
            kernel=stack_centred(kernels) if kernels else None,
            sigma=sigma,
            boundary="unknown" if is_cropped else "circular",
            data_weights=data_weights,
            floor=0.0 if has_floor else None,
            is_drawn=torch.tensor(are_drawn),
        )

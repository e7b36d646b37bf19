"""Training batches: scenes that are degraded in seeded random ways."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from ..._estimation.noise.algebra import concatenate_noise_models
from ..._estimation.noise.model import NoiseModel
from ..._physics.kernels import stack_centred
from ..._physics.linear_operator import LinearOperator
from .. import DENOISING_SHARE
from . import sensors
from .blurs import perturb_kernel, random_downsampling, random_kernel, random_projection
from .pairs import Pair, Sensor, high_iso_camera, random_mask, with_known_noise, with_measured_noise
from .scenes import Scene, Scenes
from .sensors import log_uniform


class BatchKind(NamedTuple):
    """What all the crops of a batch have in common."""

    noise: str
    """With "known" or an operator it is white noise of a given σ. The others are sensors, whose noise is measured."""
    channels: int


# Each task's share of the batches without a blur, and of those with one.
BATCH_KINDS = {
    BatchKind("known", 1): (0.27, 0.42),
    BatchKind("known", 3): (0.27, 0.12),
    BatchKind("camera", 3): (0.31, 0.06),
    BatchKind("camera", 1): (0.04, 0.08),
    BatchKind("microscope", 1): (0.11, 0.05),
    BatchKind("downsampling", 1): (0, 0.19),
    BatchKind("downsampling", 3): (0, 0.05),
    BatchKind("projection", 1): (0, 0.03),
}
_CAMERAS: dict[Sensor, float] = {
    sensors.camera: 0.42,
    high_iso_camera: 0.34,
    sensors.white_noise: 0.08,
    sensors.grain: 0.06,
    sensors.monochrome: 0.03,
    sensors.noiseless: 0.07,
}
_REACH, _WIDE_REACH, _WIDE_SHARE, _LARGE_SHARE = 14, 25, 0.1, 0.15
_CROPPED_SHARE, _FLOORED_SHARE, _MISMEASURED_SHARE = 0.55, 0.3, 0.6
_NOISY_OPERATOR_SHARE = 0.08
# Of the batches without a blur, and of those with one.
_GAPS_SHARES = (0.16, 0.06)
# The noise is measured on this much more than the crop, since a small picture shows it poorly.
_MEASURED_MARGIN = 16


class Batch(NamedTuple):
    clean: Tensor
    degraded: Tensor
    kernel: Tensor | None
    sigma: Tensor
    """The true noise of each crop, which the layer may not be told."""
    boundary: str
    is_drawn: Tensor
    noise: NoiseModel | None = None
    """What it is told, if not `sigma`."""
    data_weights: Tensor | None = None
    floor: float | None = None
    operator: LinearOperator | None = None


class Samples:
    """`batch(step, rank)` depends on nothing else, so a resumed run sees the same data.

    `super_resolution_share` of the batches are set aside for downsampling, and `BATCH_KINDS` shares out the rest.
    `plain` keeps to grey photographs with white noise and no gaps.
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
    ) -> None:
        self.scenes, self.seed, self.batch_size, self.patch = Scenes(pictures), seed, batch_size, patch
        self.denoising_share, self.super_resolution_share, self.plain = denoising_share, super_resolution_share, plain

    def _task(self, random: Generator, has_blur: bool) -> BatchKind:
        chances = np.array([shares[has_blur] for shares in BATCH_KINDS.values()])
        downsampling = np.array([shares[True] * (task.noise == "downsampling") for task, shares in BATCH_KINDS.items()])
        chances += self.super_resolution_share * (downsampling / downsampling.sum() - chances)
        task = list(BATCH_KINDS)[random.choice(len(BATCH_KINDS), p=chances)]
        if self.plain:
            return BatchKind("known", 1)
        return task if self.scenes.pools[3] else task._replace(channels=1)

    def _scene(self, random: Generator, task: BatchKind, size: int) -> Scene:
        if self.plain:
            return Scene(self.scenes.photograph(random, size, 1))
        if task.noise == "microscope":
            return Scene(self.scenes.micrograph(random, size))
        if task.noise == "known" or random.random() < 0.3:
            return self.scenes.any_kind(random, size, task.channels)
        # A large sensor's picture is soft at full size.
        return Scene(self.scenes.photograph(random, size, task.channels, log_uniform(random, 1, 2.6)))

    def _pair(
        self, random: Generator, task: BatchKind, scene: Tensor, kernel: Tensor | None
    ) -> tuple[Pair, Tensor | None]:
        """Also gives the kernel that the layer is told."""
        if task.noise == "known":
            return with_known_noise(random, scene, kernel), kernel
        told = perturb_kernel(random, kernel) if kernel is not None and random.random() < _MISMEASURED_SHARE else kernel
        sensor: Sensor = sensors.microscope
        if task.noise == "camera":
            sensor = list(_CAMERAS)[random.choice(len(_CAMERAS), p=list(_CAMERAS.values()))]
            if kernel is not None and random.random() < 0.5:
                sensor = sensors.well_lit
            scene = scene.expand(3, -1, -1) if sensor in (sensors.camera, high_iso_camera) else scene
        return with_measured_noise(random, scene, sensor, kernel, told, task.channels), told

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
        is_wide = has_blur and kind.random() < _WIDE_SHARE
        is_cropped = kind.random() < _CROPPED_SHARE or (has_blur and task.noise != "known")
        # Some crops are larger, so that the network also learns what to do far from any edge.
        patch = self.patch * 3 // 16 * 8 if is_wide or kind.random() < _LARGE_SHARE else self.patch
        count = max(round(self.batch_size * (self.patch / patch) ** 2), 1)

        pairs, kernels, are_drawn = [], [], []
        for _ in range(count):
            kernel = random_kernel(random, _WIDE_REACH if is_wide else _REACH) if has_blur else None
            margin = max(kernel.shape) // 2 if kernel is not None and is_cropped else 0
            margin = margin if task.noise == "known" else max(margin, _MEASURED_MARGIN)
            scene = self._scene(random, task, patch + 2 * margin)
            pair, told = self._pair(random, task, scene.planes, kernel)
            inner = np.s_[:, margin : margin + patch, margin : margin + patch]
            pairs.append(pair._replace(clean=pair.clean[inner], degraded=pair.degraded[inner]))
            kernels += [] if told is None else [told]
            are_drawn.append(scene.is_drawn)

        clean, degraded = torch.stack([pair.clean for pair in pairs]), torch.stack([pair.degraded for pair in pairs])
        data_weights = None
        if random.random() < _GAPS_SHARES[has_blur] and not self.plain:
            data_weights = torch.stack([random_mask(random, patch) for _ in pairs])
        has_floor = has_blur and task.channels == 1 and random.random() < _FLOORED_SHARE and bool(clean.min() >= 0)
        return Batch(
            clean,
            degraded if data_weights is None else degraded * data_weights,
            kernel=stack_centred(kernels) if kernels else None,
            sigma=torch.tensor([pair.sigma for pair in pairs]),
            boundary="unknown" if is_cropped else "circular",
            noise=concatenate_noise_models([pair.noise for pair in pairs]),
            data_weights=data_weights,
            floor=0.0 if has_floor else None,
            is_drawn=torch.tensor(are_drawn),
        )

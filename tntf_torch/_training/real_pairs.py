"""Training batches from real pictures and their clean originals, prepared as `restore` would prepare them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from .._estimation.noise.algebra import concatenate_noise_models, typical_sigma
from .._estimation.noise.model import NoiseModel
from .._estimation.pixels.statistics import FAR
from .._physics.models import Blur, Identity
from .._pipeline.analyse.preparation import Request, prepare
from .._pipeline.execute.pieces import Piece, load_batch
from .._pipeline.execute.solving import estimate_bias
from .._pipeline.jobs import Job
from .._pipeline.settings import Settings
from .._pipeline.verify.result_check import measure_variance
from .loader import PicturePair
from .simulate.batches import Batch


class _Example(NamedTuple):
    """One job of a picture, on its working scale."""

    clean: Tensor
    degraded: Tensor
    data_weights: Tensor | None
    noise: NoiseModel


def _make_example(job: Job, clean: Tensor) -> _Example:
    # A grey picture that is stored as colour makes a job of one channel.
    original = job._replace(pixels=clean[: len(job.pixels)], without_stripes=None, invalid=None)
    batch, target = (load_batch([Piece.whole(each)], clean.device) for each in (job, original))
    truth = target.z
    if batch.is_denoising:  # `restore` takes these biases from the network's result, so it must leave them in.
        truth = truth + estimate_bias(batch, truth, measure_variance(truth, batch.noise, batch.by_place))
    data_weights = None if batch.data_weights is None else batch.data_weights[0]
    return _Example(truth[0].clamp(-FAR, FAR), batch.z[0].clamp(-FAR, FAR), data_weights, job.noise)


class RealSamples:
    """`batch(step, rank)` depends on nothing else, as in `Samples`. All the pictures have the (1, 1, h, w) `kernel`."""

    def __init__(
        self, pairs: Sequence[PicturePair], kernel: Tensor | None, seed: int, batch_size: int, patch: int
    ) -> None:
        self.kernel, self.seed, self.batch_size, self.patch = kernel, seed, batch_size, patch
        self.examples: list[_Example] = []
        for path, clean, degraded in pairs:
            request = Request(degraded, model=Identity() if kernel is None else Blur(kernel))
            for region, job in prepare([request], Settings(own_weights=True))[0].jobs:
                if (side := min(job.pixels.shape[1:])) < patch:
                    raise ValueError(f"{path} has a side of {side} pixels, and the crops need {patch}; lower --patch")
                self.examples.append(_make_example(job, clean[region]))
        if not self.examples:
            raise ValueError("the degraded pictures have no valid pixel")

    def _crop(self, random: Generator, example: _Example) -> _Example:
        top, left = (int(random.integers(size - self.patch + 1)) for size in example.clean.shape[1:])
        window = np.s_[:, top : top + self.patch, left : left + self.patch]
        data_weights = (
            torch.ones_like(example.clean[:1][window]) if example.data_weights is None else example.data_weights[window]
        )
        # A mirrored picture has the same spectrum of noise, but another blur.
        axes = [axis for axis in (1, 2) if self.kernel is None and random.random() < 0.5]
        clean, degraded, data_weights = (
            each.flip(axes) for each in (example.clean[window], example.degraded[window], data_weights)
        )
        return _Example(clean, degraded, data_weights, example.noise)

    def batch(self, step: int, rank: int = 0) -> Batch:
        # All ranks draw crops with as many channels, so that none waits for another.
        kind, random = np.random.default_rng([self.seed, step]), np.random.default_rng([self.seed, step, rank + 1])
        channels = len(self.examples[kind.integers(len(self.examples))].clean)
        alike = [example for example in self.examples if len(example.clean) == channels]
        crops = [self._crop(random, alike[index]) for index in random.integers(len(alike), size=self.batch_size)]
        *pictures, noises = zip(*crops, strict=True)
        clean, degraded, data_weights = map(torch.stack, pictures)
        return Batch(
            clean,
            degraded,
            kernel=None if self.kernel is None else self.kernel.float(),
            sigma=torch.tensor([typical_sigma(noise) for noise in noises]),
            boundary="unknown",
            is_drawn=torch.zeros(len(crops), dtype=torch.bool),
            noise=concatenate_noise_models(noises),
            data_weights=None if (data_weights == 1).all() else data_weights,
        )

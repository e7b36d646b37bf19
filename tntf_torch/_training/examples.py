"""Degraded pictures and their originals, prepared as `restore` would prepare them, and batches of crops of those."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from .._estimation.noise.algebra import concatenate_noise_models, typical_sigma
from .._estimation.noise.model import NoiseModel
from .._estimation.pixels.statistics import FAR
from .._physics.kernels import stack_centred
from .._physics.linear_operator import LinearOperator
from .._physics.models import Blur, Identity
from .._pipeline.analyse.preparation import Request, prepare
from .._pipeline.execute.pieces import Piece, load_batch
from .._pipeline.execute.solving import estimate_bias
from .._pipeline.jobs import Job
from .._pipeline.settings import Settings
from .._pipeline.verify.result_check import measure_variance

# Most crops start at a multiple of this, as whole pictures and tiles do, so that a JPEG's blocks keep their place.
_ALIGNMENT, _ALIGNED_SHARE = 8, 0.85


class Batch(NamedTuple):
    clean: Tensor
    """NaN where it is not scored."""
    degraded: Tensor
    kernel: Tensor | None
    sigma: Tensor
    """About the noise of each crop."""
    boundary: str
    is_drawn: Tensor
    noise: NoiseModel | None = None
    """What the layer is told, if not `sigma`."""
    data_weights: Tensor | None = None
    floor: Tensor | float | None = None
    operator: LinearOperator | None = None


class Example(NamedTuple):
    """One job of a picture, on its working scale."""

    clean: Tensor
    degraded: Tensor
    data_weights: Tensor
    job: Job

    @property
    def kind(self) -> tuple[int, bool]:
        """What a batch shares: the channels, and whether there is a kernel, which `restore` may have dropped."""
        return len(self.clean), self.job.model.kernel is not None


def _make_example(job: Job, clean: Tensor) -> Example:
    # A grey picture that is stored as colour makes a job of one channel.
    original = job._replace(pixels=clean[: len(job.pixels)], without_stripes=None, invalid=None)
    batch, target = (load_batch([Piece.whole(each)], clean.device) for each in (job, original))
    truth = target.z
    if job.is_denoising:  # `restore` takes these biases from the network's result, so it must leave them in.
        truth = truth + estimate_bias(batch, truth, measure_variance(truth, batch.noise, batch.by_place))
    data_weights = torch.ones_like(truth[:, :1]) if batch.data_weights is None else batch.data_weights
    return Example(truth[0].clamp(-FAR, FAR), batch.z[0].clamp(-FAR, FAR), data_weights[0], job)


def prepare_examples(clean: Tensor, degraded: Tensor, kernel: Tensor | None) -> list[Example]:
    """For (C, H, W) pictures in the same units, and a (1, 1, h, w) kernel."""
    request = Request(degraded, model=Identity() if kernel is None else Blur(kernel))
    return [_make_example(job, clean[region]) for region, job in prepare([request], Settings(own_weights=True))[0].jobs]


def _crop(random: Generator, example: Example, side: int) -> list[Tensor]:
    step = _ALIGNMENT if random.random() < _ALIGNED_SHARE else 1
    top, left = (step * int(random.integers((size - side) // step + 1)) for size in example.clean.shape[1:])
    # A mirrored picture has the same spectrum of noise, but another blur.
    axes = [axis for axis in (1, 2) if example.job.model.kernel is None and random.random() < 0.5]
    return [each[np.s_[:, top : top + side, left : left + side]].flip(axes) for each in example[:3]]


def crop_batch(random: Generator, examples: Sequence[Example], side: int) -> Batch:
    """One crop of each. They are of one kind."""
    crops, jobs = [_crop(random, example, side) for example in examples], [example.job for example in examples]
    clean, degraded, data_weights = map(torch.stack, zip(*crops, strict=True))
    kernels = [job.model.kernel[0, 0].float() for job in jobs if job.model.kernel is not None]
    floors = [-FAR if job.floor is None else job.floor for job in jobs]
    return Batch(
        clean,
        degraded,
        kernel=stack_centred(kernels) if kernels else None,
        sigma=torch.tensor([typical_sigma(job.noise) for job in jobs]),
        boundary="unknown",
        is_drawn=torch.zeros(len(crops), dtype=torch.bool),
        noise=concatenate_noise_models([job.noise for job in jobs]),
        data_weights=None if (data_weights == 1).all() else data_weights,
        floor=None if jobs[0].floor is None else torch.tensor(floors).view(-1, 1, 1, 1),
    )

"""Fits the networks of the kernel search on simulated blur.

Many searches go on at once, from coarse to fine. Each step takes one of them two alternations further, so the network
learns from the very kernels that it comes to. The error predictor is then fitted on the errors of the last steps.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from ..._estimation.kernel import windows
from ..._estimation.kernel.fourier import gradient
from ..._estimation.kernel.pyramid import concatenate_levels, contrast_of, downsample_level, pad_level, pad_to
from ..._estimation.kernel.search.alternation import AlternationState, alternate_once, first_state
from ..._networks.estimation.kernel_error import KernelErrorPredictor
from ..._networks.estimation.kernel_search import SearchNetwork
from ..._networks.shipped import KERNEL_SEARCH_WEIGHTS
from ..._networks.weights_file import write_half_precision
from ..._physics.grid import fast_size
from ..loader import split_pictures
from ..loop import Recipe, Report, Schedule, fit
from ..simulate.scenes import Scenes
from ..simulate.sensors import log_uniform
from ..simulate.shake import Shot, simulate_shot
from .kernel_losses import measure_errors, true_transfer

_SEARCHES, _PIXELS_A_STEP, _MOST_SHOTS = 24, 45_000, 10
# A smaller picture would have to be enlarged, and so be soft.
_MIN_SIDE = 240
_LARGE_SHARE = 0.05
# The predictor learns from so many last steps, with this noise on its standardised input. Full size counts for more.
_RECORDED_STEPS, _INPUT_NOISE, _WEIGHT_OF_FINEST = 3750, 0.2, 3.0

Record = tuple[Tensor, Tensor, Tensor]
"""For the shots of one step: the predictor's input, the errors that it is to give, and their weights."""


@dataclass(frozen=True)
class _Settings:
    network: str


def _halve_shot(each: Shot) -> Shot:
    scene = downsample_level(each.picture._replace(planes=each.scene), 0).planes
    return Shot(
        downsample_level(each.picture, each.picture.sigma * (0.41 if each.picture.factor == 1 else 0.5)),
        scene,
        each.kernel,
    )


def _search_one_scale(
    network: SearchNetwork, shots: list[Shot], kernels: Tensor, alternations: int
) -> Iterator[tuple[Tensor, AlternationState]]:
    """For every two alternations, gives their (2, B, 4) errors, and where they ended."""
    padded = concatenate_levels([pad_level(each.picture, kernels.shape[1]) for each in shots])
    side = fast_size(kernels.shape[1] + max(len(each.kernel) for each in shots) // shots[0].picture.factor + 4)
    truth = torch.stack([true_transfer(each, side) for each in shots])
    steps = [gradient(each.scene[0] / contrast_of(each.picture))[:, :-1, :-1] for each in shots]
    scene, estimate = padded.grid.fft(pad_to(torch.stack(steps), padded.grid.shape)), first_state(padded, kernels)
    for _ in range(alternations // 2):
        first = alternate_once(network, padded, estimate)
        second = alternate_once(network, padded, first._replace(kernel=first.kernel.detach()), with_summary=True)
        assert second.edges is not None
        estimate = second._replace(kernel=second.kernel.detach(), edges=second.edges.detach())
        yield torch.stack([measure_errors(each, padded, truth, scene) for each in (first, second)]), estimate


def _run_searches(network: SearchNetwork, scenes: Scenes, random: Generator) -> Iterator[tuple[bool, Tensor, Tensor]]:
    """One after another, without end. Gives whether each step is at full size, its errors and its summary."""
    while True:
        side = 8 * int(random.integers(*((32, 56) if random.random() < _LARGE_SHARE else (13, 30))))
        extent = side * (random.uniform(0.08, 0.27) if random.random() < 0.75 else log_uniform(random, 0.03, 0.1))
        halvings = min(int(math.log2(side / 36)), max(math.ceil(math.log2(extent / log_uniform(random, 4, 18))), 0))
        counts = [min(max(round(_PIXELS_A_STEP * 4**n / side**2), 1), _MOST_SHOTS) for n in range(halvings + 1)]
        scales = [
            [simulate_shot(random, scenes, side, max(extent * random.uniform(0.7, 1), 3)) for _ in range(counts[-1])]
        ]
        for _ in range(halvings):
            scales.append([_halve_shot(each) for each in scales[-1]])
        kernels = windows.first_guess(max(15, int(extent / 2**halvings + 4) | 1), torch.ones(1))
        kernels = kernels.expand(counts[-1], -1, -1)
        for halving in reversed(range(halvings + 1)):
            shots, alternations = scales[halving][: counts[halving]], int(random.choice([4, 6, 6, 8]))
            if halving < halvings:
                kernels = windows.recentre_kernels(list(kernels[: len(shots)]), 2, (side >> halving) // 3)
            for error, latest in _search_one_scale(network, shots, kernels, alternations):
                kernels = latest.kernel
                assert latest.summary is not None
                yield halving == 0, error, latest.summary


class _SearchRecipe(Recipe[SearchNetwork]):
    settings, averaged_steps = _Settings("search"), 150

    def __init__(self, pictures: list[Tensor]) -> None:
        kept = split_pictures(pictures)[0]
        self.scenes = Scenes([picture for picture in kept if min(picture.shape[1:]) > _MIN_SIDE] or kept)
        self.records = deque[Record](maxlen=_RECORDED_STEPS)

    def build(self, checkpoint: dict[str, Any] | None) -> SearchNetwork:
        torch.manual_seed(0)
        network, self.random = SearchNetwork(), np.random.default_rng(0 if checkpoint is None else checkpoint["step"])
        self.records.extend([] if checkpoint is None else checkpoint["records"])
        self.searches = [_run_searches(network, self.scenes, self.random) for _ in range(_SEARCHES)]
        return network

    def loss(self, model: SearchNetwork, step: int) -> Tensor:
        is_finest, errors, summary = next(self.searches[self.random.integers(_SEARCHES)])
        weights = torch.full((len(summary),), _WEIGHT_OF_FINEST if is_finest else 1.0)
        self.records.append((summary, errors[1].detach()[:, [1, 3]], weights))
        # The edges are only a means, whose error speeds the early learning.
        return errors.mean((0, 1)) @ torch.tensor([2, 0.7, 0.5 + 2 * max(1 - step / 3000, 0), 0])

    def extras(self) -> dict[str, Any]:
        return {"records": list(self.records)}


class _PredictorRecipe(Recipe[KernelErrorPredictor]):
    settings = _Settings("error predictor")
    optimiser, max_gradient_norm, weight_decay = torch.optim.Adam, torch.inf, 0.3

    def __init__(self, records: deque[Record]) -> None:
        self.summaries, self.errors, self.weights = map(torch.cat, zip(*records, strict=True))

    def build(self, checkpoint: dict[str, Any] | None) -> KernelErrorPredictor:
        predictor = KernelErrorPredictor()
        predictor.mean, predictor.deviation = self.summaries.mean(0), self.summaries.std(0) + 1e-3
        return predictor

    def loss(self, model: KernelErrorPredictor, step: int) -> Tensor:
        rows = torch.multinomial(self.weights, 256, replacement=True)
        noisy = torch.normal(self.summaries[rows], _INPUT_NOISE * model.deviation.expand(len(rows), -1))
        return F.l1_loss(torch.stack(model(noisy), 1), self.errors[rows])


def fit_kernel_networks(pictures: list[Tensor], output: Path, steps: int, report: Report) -> None:
    """Writes kernel_search.npz."""
    search = _SearchRecipe(pictures)
    network = fit(search, Schedule(steps, 2.5e-3, cooldown=0.5), output / "search", report=report)
    schedule = Schedule(math.ceil(steps / 2), 3e-3, cooldown=1, save_every=steps, warm_up_steps=1)
    predictor = fit(_PredictorRecipe(search.records), schedule, output / f"error-predictor-after-{steps}")
    state = network.state_dict(prefix="search.") | predictor.state_dict(prefix="error_predictor.")
    write_half_precision(output / KERNEL_SEARCH_WEIGHTS.name, state)

"""Fits the networks of the kernel search on simulated blur, and writes networks.npz. The same command resumes.

Many searches go on at once, from coarse to fine. Each step takes one of them two turns further, so the network
learns from the very kernels that it comes to.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from copy import deepcopy
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from kernel_errors import errors, true_transfer
from numpy.random import Generator
from shaken_scenes import Shot, shot
from torch import Tensor
from torch.fft import rfft2

from tntf_torch._blind import windows
from tntf_torch._blind.critic import Critic
from tntf_torch._blind.fitted import FITTED_WEIGHTS
from tntf_torch._blind.fourier import gradient
from tntf_torch._blind.network import SearchNetwork
from tntf_torch._blind.turns import Estimate, first_estimate, turned
from tntf_torch._blind.views import coarser, contrast_of, joined, padded_to, view_of
from tntf_torch._cli.training import read_all
from tntf_torch._model.grid import fast_size
from tntf_torch._training.optimiser import Soap
from tntf_torch._training.scenes import Scenes
from tntf_torch._training.sensors import log_uniform

from common import arguments

_SEARCHES, _PIXELS_A_STEP, _MOST_SHOTS = 24, 45_000, 10
_RATE, _COOLDOWN, _AVERAGED_STEPS, _SAVE_EVERY, _HELD_OUT_EVERY = 2.5e-3, 0.5, 150, 250, 20
# The critic is fitted on the errors of so many last steps, with noise on its standardised evidence.
_CRITICISED_STEPS, _CRITIC_STEPS, _CRITIC_NOISE, _WEIGHT_OF_FINEST = 3750, 5000, 0.2, 3.0

Case = tuple[Tensor, Tensor, Tensor]
"""For the shots of one step: the evidence, the errors that the critic is to give, and their weights."""


def training_pictures(data: Path) -> list[Tensor]:
    """Without those kept for validation, and the small ones, which would have to be enlarged, and so be soft."""
    pictures = read_all(sorted(data.glob("train-*")), False)
    return [p for n, p in enumerate(pictures) if n % _HELD_OUT_EVERY and min(p.shape[1:]) > 240]


def halved(each: Shot) -> Shot:
    scene = coarser(each.picture._replace(planes=each.scene), 0).planes
    return Shot(
        coarser(each.picture, each.picture.sigma * (0.41 if each.picture.factor == 1 else 0.5)), scene, each.kernel
    )


def at_one_scale(
    network: SearchNetwork, shots: list[Shot], kernels: Tensor, turns: int
) -> Iterator[tuple[Tensor, Estimate]]:
    """For every two turns, gives their (2, B, 4) errors, and where they ended."""
    view = joined([view_of(each.picture, kernels.shape[1]) for each in shots])
    side = fast_size(kernels.shape[1] + max(len(each.kernel) for each in shots) // shots[0].picture.factor + 4)
    truth = torch.stack([true_transfer(each, side) for each in shots])
    steps = [gradient(each.scene[0] / contrast_of(each.picture))[:, :-1, :-1] for each in shots]
    scene, estimate = rfft2(padded_to(torch.stack(steps), view.grid)), first_estimate(view, kernels)
    for _ in range(turns // 2):
        first = turned(network, view, estimate)
        second = turned(network, view, first._replace(kernel=first.kernel.detach()), with_evidence=True)
        estimate = second._replace(kernel=second.kernel.detach(), edges=second.edges.detach())
        yield torch.stack([errors(each, view, truth, scene) for each in (first, second)]), estimate


def searches(network: SearchNetwork, scenes: Scenes, random: Generator) -> Iterator[tuple[bool, Tensor, Tensor]]:
    """One after another, without end. Gives whether each step is at full size, its errors and its evidence."""
    while True:
        side = 8 * int(random.integers(13, 30))
        extent = side * (random.uniform(0.08, 0.22) if random.random() < 0.75 else log_uniform(random, 0.03, 0.1))
        halvings = min(int(math.log2(side / 40)), max(math.ceil(math.log2(extent / log_uniform(random, 4, 18))), 0))
        counts = [min(max(round(_PIXELS_A_STEP * 4**n / side**2), 1), _MOST_SHOTS) for n in range(halvings + 1)]
        scales = [[shot(random, scenes, side, max(extent * random.uniform(0.7, 1), 3)) for _ in range(counts[-1])]]
        for _ in range(halvings):
            scales.append([halved(each) for each in scales[-1]])
        kernels = windows.first_guess(max(15, int(extent / 2**halvings + 4) | 1), torch.ones(1))
        kernels = kernels.expand(counts[-1], -1, -1)
        for halving in reversed(range(halvings + 1)):
            shots, turns = scales[halving][: counts[halving]], int(random.choice([4, 6, 6, 8]))
            if halving < halvings:
                kernels = windows.reframed(list(kernels[: len(shots)]), 2, (side >> halving) // 3)
            for error, latest in at_one_scale(network, shots, kernels, turns):
                kernels = latest.kernel
                yield halving == 0, error, latest.evidence


def fitted_critic(cases: Iterable[Case]) -> Critic:
    evidence, errors, weights = map(torch.cat, zip(*cases, strict=True))
    critic = Critic()
    critic.mean, critic.deviation = evidence.mean(0), evidence.std(0) + 1e-3
    optimiser = torch.optim.AdamW(critic.parameters(), 3e-3, weight_decay=0.3)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, _CRITIC_STEPS)
    for _ in range(_CRITIC_STEPS):
        some = torch.multinomial(weights, 256, replacement=True)
        review = critic(torch.normal(evidence[some], _CRITIC_NOISE * critic.deviation.expand(len(some), -1)))
        optimiser.zero_grad()
        F.l1_loss(torch.stack(review, 1), errors[some]).backward()
        optimiser.step()
        schedule.step()
    return critic


def save(network: SearchNetwork, critic: Critic, folder: Path) -> None:
    state = network.state_dict(prefix="search.") | critic.state_dict(prefix="critic.")
    np.savez_compressed(folder / FITTED_WEIGHTS.name, **{name: value.half().numpy() for name, value in state.items()})


def main() -> None:
    options = arguments(__doc__, steps=10500)
    options.output.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    network, first, cases = SearchNetwork(), 0, deque[Case](maxlen=_CRITICISED_STEPS)
    average, optimiser = deepcopy(network).requires_grad_(False), Soap(network.parameters(), 0)
    parts, checkpoint = (network, average, optimiser), options.output / "kernel-search.pt"
    if checkpoint.exists():
        first, states, earlier = torch.load(checkpoint)
        cases.extend(earlier)
        for part, state in zip(parts, states, strict=True):
            part.load_state_dict(state)
    scenes, random = Scenes(training_pictures(options.data)), np.random.default_rng(first)
    going, losses = [searches(network, scenes, random) for _ in range(_SEARCHES)], []
    for step in range(first, options.steps):
        left = 1 - step / options.steps
        optimiser.param_groups[0]["lr"] = _RATE * min((step + 1) / 100, 1, left / _COOLDOWN + 0.01)
        is_finest, error, evidence = next(going[random.integers(_SEARCHES)])
        # The edges are only a means, whose error speeds the early learning.
        loss = error.mean((0, 1)) @ torch.tensor([2, 0.7, 0.5 + 2 * max(1 - step / 3000, 0), 0])
        optimiser.zero_grad()
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
            optimiser.step()
        for mean, latest in zip(average.parameters(), network.parameters(), strict=True):
            mean.lerp_(latest.detach(), 1 / min(1 + step / 10, _AVERAGED_STEPS))
        weights = torch.full((len(evidence),), _WEIGHT_OF_FINEST if is_finest else 1.0)
        cases.append((evidence, error[1].detach()[:, [1, 3]], weights))
        losses.append(loss.item())
        if (step + 1) % _SAVE_EVERY == 0:
            torch.save((step + 1, [part.state_dict() for part in parts], list(cases)), checkpoint)
            print(f"step {step + 1}: loss {np.mean(losses[-_SAVE_EVERY:]):.2f}", flush=True)
    save(average, fitted_critic(cases), options.output)


if __name__ == "__main__":
    main()

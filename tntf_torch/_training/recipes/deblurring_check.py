"""Fits the network that judges a deblurred picture, on the results of right, rough and wrong kernels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from scipy import ndimage, signal
from torch import Tensor

from ..._estimation.kernel import windows
from ..._estimation.kernel.pyramid import Level, downsample_level
from ..._estimation.kernel.search.candidates import refine_candidates
from ..._estimation.kernel.search.thinning import thin_kernel
from ..._networks.estimation.deblurring_check import CELL, DeblurringCheckNetwork, measure_contrast
from ..._networks.shipped import DEBLURRING_CHECK_WEIGHTS
from ..._networks.weights_file import write_half_precision
from ..._physics import kernels
from ..._physics.smoothing import gaussian_smooth
from ..._pipeline.verify.trials import solve_patches
from ..loader import split_pictures
from ..loop import Recipe, Report, Schedule, fit
from ..simulate.examples.files import load_or_simulate
from ..simulate.scenes import Scenes
from ..simulate.sensors import log_uniform
from ..simulate.shake import blur_unevenly, draw_kernels, draw_light, record_light

# The rim, whose errors come from beyond the frame, is solved but not kept.
_SIDE, _RIM, _MIN_SIDE = 144, 16, 240
_VALIDATION_SHARE = 0.06
_SHARP_SHARE, _PARTLY_BLURRED_SHARE, _WRONG_TONE_SHARE = 0.15, 0.25, 0.35
# Errors below this share of the squared contrast hardly count.
_NEGLIGIBLE = 0.004


@dataclass(frozen=True)
class _Settings:
    examples: int


def _search_briefly(random: Generator, picture: Level, extent: float) -> Tensor:
    """With one start and few alternations, so that it often fails."""
    levels = [picture]
    while len(levels) < 3 and extent / levels[0].factor > log_uniform(random, 5, 16):
        levels.insert(0, downsample_level(levels[0], 0.45 * levels[0].sigma))
    kernel = windows.first_guess(15, picture.planes)
    for level in levels:
        start = windows.recentre_kernels([kernel], 1 if level is levels[0] else 2, len(level.planes[0]) // 3)
        kernel = refine_candidates(level, start, int(random.integers(3, 8)))[0].kernel
    return thin_kernel(kernel)


def _distort(random: Generator, kernel: Tensor) -> Tensor:
    """Stretched, turned, dimmed in places, or softened."""
    amount, taps = log_uniform(random, 0.05, 1), np.pad(kernel.numpy(), 3)
    matrix, middle = np.eye(2) + random.normal(0, 0.15 * amount, (2, 2)), np.array(taps.shape) // 2
    taps = ndimage.affine_transform(taps, matrix, middle - matrix @ middle, order=3).clip(0)
    mottle = ndimage.gaussian_filter(random.normal(size=taps.shape), log_uniform(random, 1, 6))
    taps = ndimage.gaussian_filter(taps * np.exp(amount * mottle / mottle.std()), amount * random.uniform(0, 1.2))
    return torch.from_numpy(taps / taps.sum()).float()


def _draw_guess(random: Generator, true: Tensor) -> Tensor:
    draw = random.random()
    if draw < 0.3:
        return _distort(random, true)
    if draw < 0.55:
        shape = kernels.gaussian(log_uniform(random, 0.5, 3)) if draw < 0.47 else kernels.disk(random.uniform(1.2, 6))
        return shape.float()
    return draw_kernels(random, log_uniform(random, 5, 46))[0]


def _find_shift(guess: Tensor, true: Tensor) -> np.ndarray:
    """By which the guess lies beside the true kernel."""
    first, second = gaussian_smooth(F.pad(windows.stack_kernels([guess, true]), [3] * 4), 1.0).numpy()
    agreement = signal.correlate(first, second, "same")
    return np.array(ndimage.center_of_mass((agreement - 0.9 * agreement.max()).clip(0))) - len(first) // 2


def _blur_in_places(random: Generator, light: np.ndarray, blurred: np.ndarray, extent: float) -> np.ndarray:
    """Some of the picture is sharp, or has a blur of its own."""
    other = light if random.random() < 0.65 else blur_unevenly(light, draw_kernels(random, extent))
    heights = ndimage.zoom(random.normal(size=(3, 3)), len(light) / 3, order=3)
    share = ndimage.gaussian_filter((heights > np.quantile(heights, random.uniform(0.15, 0.85))) * 1.0, 2)
    return blurred + share * (other - blurred)


@torch.no_grad()
def _simulate(scenes: Scenes, stream: int, seed: int) -> list[Tensor]:
    """(3, 6, H, W), for one shot with each of three kernels.

    The planes are the network's three inputs, the input without noise, the scene, and the scene where the kernel puts
    it.
    """
    random, side = np.random.default_rng([stream, seed]), _SIDE + 2 * _RIM
    extent = random.uniform(12, 46) if random.random() < 0.7 else random.uniform(4, 12)
    is_sharp = random.random() < _SHARP_SHARE
    pair = [torch.ones(1, 1)] * 2 if is_sharp else draw_kernels(random, extent)
    true, margin = windows.stack_kernels(pair).mean(0), max(map(len, pair)) // 2 + 1
    light, gamma = draw_light(random, scenes, side + 2 * margin, extent)
    blurred = blur_unevenly(light, pair)
    blurred = _blur_in_places(random, light, blurred, extent) if random.random() < _PARTLY_BLURRED_SHARE else blurred
    picture, kept = record_light(random, blurred[margin:-margin, margin:-margin], gamma), margin + _RIM
    clean, scene = (each.clip(0, 1) ** (1 / gamma) for each in (blurred, light))

    parts, white = [], max(float(picture.planes.max()), 1)
    found = draw_kernels(random, extent)[0] if is_sharp else _search_briefly(random, picture, extent)
    for guess in (found, true if random.random() < 0.45 else _distort(random, true), _draw_guess(random, true)):
        guess = windows.recentre_kernels([guess], 1, side // 2)
        sigma = max(picture.sigma, log_uniform(random, 0.02, 0.08) * float(picture.planes.std()))
        in_light = (gamma > 1) != (random.random() < _WRONG_TONE_SHARE)
        u, reblurred = solve_patches(picture, guess, sigma, in_light=in_light, white=white)
        moved = ndimage.shift(scene, -_find_shift(guess[0], true), mode="nearest")
        inputs = torch.cat([picture.planes, u[0], reblurred[0]])[:, _RIM:-_RIM, _RIM:-_RIM]
        truths = torch.from_numpy(np.stack([clean, scene, moved])[:, kept:-kept, kept:-kept])
        parts.append(torch.cat([inputs, truths]).half())
    return [torch.stack(parts)]


def _measure_loss(model: DeblurringCheckNetwork, shots: Tensor) -> Tensor:
    z, u, reblurred, clean, scenes = shots.flatten(0, 1).float().split([1, 1, 1, 1, 2], 1)
    share, *expected = model(z, u, reblurred)
    blend, least = torch.lerp(z, u, F.interpolate(share, z.shape[2:], mode="bilinear")), measure_contrast(z) ** 2
    # A shift is no error, so the nearer of the two scenes counts.
    errors = [F.avg_pool2d((each - scenes).square(), CELL).amin(1) for each in (blend, clean)]
    actual = torch.stack(errors, 1) + _NEGLIGIBLE * least
    predicted = torch.cat(expected, 1) + _NEGLIGIBLE * least
    # What decides is each picture's total, and most of all how it compares with those of the other kernels.
    misses = (predicted.mean((2, 3)) / actual.detach().mean((2, 3))).log().unflatten(0, (-1, 3))
    losses = [
        actual[:, 0].mean((1, 2)).log().mean() + actual[:, 0].log().mean(),
        0.7 * (predicted / actual.detach()).log().abs().mean(),
        0.5 * misses.abs().mean(),
        (misses[..., 0] - misses[..., 0].mean(1, keepdim=True)).abs().mean(),
        0.5 * (misses[..., 0] - misses[..., 1]).abs().mean(),
    ]
    return torch.stack(losses).sum()


class CheckVariant(NamedTuple):
    """What differs between the checks of a kernel that was searched for, and of one that was given."""

    weights: Path
    simulate: Callable[[Scenes, int, int], list[Tensor]]
    measure_loss: Callable[[DeblurringCheckNetwork, Tensor], Tensor]
    batch: int
    is_given: bool


SEARCHED = CheckVariant(DEBLURRING_CHECK_WEIGHTS, _simulate, _measure_loss, batch=3, is_given=False)


class _DeblurringCheckRecipe(Recipe[DeblurringCheckNetwork]):
    weight_decay, averaged_steps = 0.1, 200

    def __init__(self, variant: CheckVariant, pictures: list[Tensor], folder: Path, examples: int) -> None:
        self.variant, self.settings, sets = variant, _Settings(examples), []
        for stream, (own, share) in enumerate(zip(split_pictures(pictures), (1, _VALIDATION_SHARE), strict=True)):
            scenes = Scenes([picture for picture in own if min(picture.shape[1:]) > _MIN_SIDE] or own)
            stem = folder / ("validation" if stream else "training")
            sets += load_or_simulate(stem, share * examples, partial(variant.simulate, scenes, stream))
        self.training, self.validation = sets

    def build(self, checkpoint: dict[str, Any] | None) -> DeblurringCheckNetwork:
        torch.manual_seed(0)
        return DeblurringCheckNetwork(self.variant.is_given)

    def loss(self, model: DeblurringCheckNetwork, step: int) -> Tensor:
        random = np.random.default_rng(step)
        shots = self.training[random.integers(len(self.training), size=self.variant.batch)]
        top, left = random.integers(2 * CELL, size=2)
        shots = shots[..., top : top - 2 * CELL, left : left - 2 * CELL].rot90(step % 4, (-2, -1))
        return self.variant.measure_loss(model, shots.mT if step % 8 < 4 else shots)

    def validate(self, model: DeblurringCheckNetwork) -> float:
        return float(self.variant.measure_loss(model, self.validation))

    def export(self, model: DeblurringCheckNetwork, output: Path) -> None:
        write_half_precision(output / self.variant.weights.name, model.state_dict())


def fit_deblurring_check(
    variant: CheckVariant, pictures: list[Tensor], output: Path, examples: int, steps: int, report: Report
) -> None:
    output.mkdir(parents=True, exist_ok=True)
    recipe = _DeblurringCheckRecipe(variant, pictures, output, examples)
    fit(recipe, Schedule(steps, 3e-3, 0.7, 500), output, report=report)

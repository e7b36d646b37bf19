"""`restore` on degradations that are composed at random: how often it does harm, and whether it knows."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage, stats

from tntf_torch import restore
from tntf_torch._training.loader import load_pictures, split_pictures
from tntf_torch._training.simulate.blurs import random_kernel
from tntf_torch._training.simulate.degradations import HELD_OUT, degrade_at_random
from tntf_torch._training.simulate.scenes import Scenes
from tntf_torch._training.simulate.sensors import log_uniform

from common import Rows

SIDE, _COUNT = 160, 500
_STAR_SIDE, _STAR_COUNT = 256, 30
_HARM, _BENEFIT = -0.3, 1.0
# A picture with less noise than this share of its range is clean, and is harmed only if it comes back below 40 dB.
_CLEAN = 0.01
# No network was fitted on these, or on those in `HELD_OUT`.
_FAULTS = ("stripes", "impulses", "mosaic", "far star", "kernel")


class Case(NamedTuple):
    picture: np.ndarray
    truth: np.ndarray
    kernel: Any = None
    families: tuple[str, ...] = ()
    view: Callable[[np.ndarray], np.ndarray] = np.asarray
    """What the error is measured on."""
    gamma: float | None = None


class Outcome(NamedTuple):
    families: tuple[str, ...]
    gain: float
    is_harmed: bool
    codes: list[str]
    rank_correlation: float
    """Of the expected and the true error, in blocks of 8×8 pixels."""


def draw_case(random: Generator, scenes: Scenes) -> Case:
    return draw_case_with(random, scenes, random.choice([None, *_FAULTS], p=[0.64, 0.06, 0.06, 0.04, 0.05, 0.15]))


def draw_case_with(random: Generator, scenes: Scenes, fault: str | None) -> Case:
    planes = 3 if fault == "mosaic" else int(random.choice([1, 3]))
    blur = random_kernel(random, 8).numpy() if fault == "kernel" else None
    picture, truth, _, families = degrade_at_random(random, scenes, SIDE, planes, frozenset(), blur)
    span = np.ptp(np.quantile(truth, [0.01, 0.99]))
    if fault == "stripes":
        shape = [(1, 1, SIDE), (1, SIDE, 1)][random.integers(2)]
        picture = picture + random.normal(0, log_uniform(random, 0.3, 3) * (picture - truth).std(), shape)
    elif fault == "impulses":
        hit = random.random(picture.shape) < log_uniform(random, 0.002, 0.1)
        values = random.uniform(truth.min(), truth.min() + span * random.choice([1, 5]), picture.shape)
        picture = np.where(hit, values, picture)
    elif fault == "mosaic":
        colours = np.add(*np.indices(truth.shape[1:]) % 2)[None]
        picture, truth = (
            np.take_along_axis(x, colours, 0) * np.array([0.6, 1, 0.5])[colours] for x in (picture, truth)
        )
    elif fault == "far star":
        star = np.zeros((1, SIDE, SIDE))
        star[0, 20, 20] = log_uniform(random, 1e2, 1e6) * span
        picture, truth = (x + ndimage.gaussian_filter(star, 1.5, axes=(1, 2)) for x in (picture, truth))
    return Case(picture.astype(np.float32), truth, blur, families + ((fault,) if fault else ()))


def judge_case(case: Case) -> tuple[Outcome, np.ndarray]:
    """Also gives the result."""
    with warnings.catch_warnings(action="ignore"):
        result, info = restore(case.picture, case.kernel, channel_axis=0, return_info=True)
    before, after = (np.square(x - case.truth, dtype=np.float64).mean(0) for x in (case.picture, result))
    gain = 10 * np.log10((before.mean() + 1e-12) / (after.mean() + 1e-12))
    is_still_clean = after.mean() < (_CLEAN * np.ptp(np.quantile(case.truth, [0.001, 0.999]))) ** 2
    blocks = (x.reshape(SIDE // 8, 8, -1, 8).mean((1, 3)).flatten() for x in (info.error**2, after))
    with warnings.catch_warnings(action="ignore"):  # An error that is zero throughout has no ranks.
        correlation = float(stats.spearmanr(*blocks).statistic)
    codes = [warning.code for warning in info.warnings]
    return Outcome(case.families, float(gain), bool(gain < _HARM and not is_still_clean), codes, correlation), result


def summarise(name: str, outcomes: list[Outcome]) -> list[Any]:
    noisy = [each for each in outcomes if "none" not in each.families]
    helped = [each for each in outcomes if each.gain >= _BENEFIT]
    return [
        name,
        len(outcomes),
        float(np.mean([each.gain for each in noisy])) if noisy else "",
        sum(each.is_harmed and not each.codes for each in outcomes),
        sum(each.is_harmed and bool(each.codes) for each in outcomes),
        f"{sum(bool(each.codes) for each in helped)} of {len(helped)}",
        float(np.nanmedian([each.rank_correlation for each in noisy])) if noisy else "",
    ]


def load_scenes(data: Path, is_validation: bool) -> Scenes:
    if is_validation:
        return Scenes(split_pictures(load_pictures(sorted(data.glob("train-*"))))[1])
    return Scenes(load_pictures([data / "set12", data / "set3c", data / "bsd68", data / "cc15" / "truth"]))


def _judge_cases(data: Path, is_validation: bool) -> Rows:
    """After the whole, a row for each family that no network was fitted on."""
    yield ["", "pictures", "mean gain", "harmed silently", "harmed, and warned", "gained 1 dB, but warned", "rank"]
    scenes = load_scenes(data, is_validation)
    torch.manual_seed(0)
    streams = (np.random.default_rng([is_validation, seed]) for seed in range(_COUNT))
    outcomes = [judge_case(draw_case(random, scenes))[0] for random in streams]
    yield summarise("all", outcomes)
    for family in (*sorted(HELD_OUT), *_FAULTS):
        yield summarise(family, [each for each in outcomes if family in each.families])


def _measure_far_star(data: Path, is_validation: bool) -> Rows:
    """A star of 10⁵ times white is added near one corner. The picture is scored on the half that is far from it."""
    yield ["dB lost to a far star", "mean", "most"]
    scenes, far = load_scenes(data, is_validation), np.s_[:, _STAR_SIDE // 2 :]
    for name in ("no kernel", "a kernel"):
        costs = []
        for seed in range(_STAR_COUNT):
            random = np.random.default_rng([3, seed])
            truth = scenes.photograph(random, _STAR_SIDE, int(random.choice([1, 3]))).numpy()
            kernel, star = random_kernel(random, 8).numpy() if name == "a kernel" else None, np.zeros_like(truth)
            star[:, 24, 24] = 1
            if kernel is None:
                scene, star = truth, ndimage.gaussian_filter(star, 1.5, axes=(1, 2))
            else:
                scene, star = (ndimage.convolve(each, kernel[None], mode="mirror") for each in (truth, star))
            picture = random.normal(scene, log_uniform(random, 0.005, 0.05)).astype(np.float32)
            with warnings.catch_warnings(action="ignore"):
                results = [restore(picture + peak * star / star.max(), kernel, channel_axis=0) for peak in (1e5, 0)]
            costs.append(10 * np.log10(np.divide(*(np.square(each - truth)[far].mean() for each in results))))
        yield [name, float(np.mean(costs)), float(max(costs))]


def far_star(data: Path) -> Rows:
    return _measure_far_star(data, is_validation=False)


def degradations(data: Path) -> Rows:
    return _judge_cases(data, is_validation=False)


def validation(data: Path) -> Rows:
    """The same on the held-out training pictures, for choosing designs."""
    return _judge_cases(data, is_validation=True)

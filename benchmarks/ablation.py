"""What `restore` gains on validation pictures with each kind of fault, and what each of its rules adds to that."""

import math
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch

from tntf_torch import restore
from tntf_torch._estimation.kernel import mismatch
from tntf_torch._pipeline.execute import solving
from tntf_torch._training.simulate.scenes import Scenes

from common import Rows
from faults import FAULTS
from unforeseen import Case, load_scenes

# An error below this share of the range counts as none, or clean pictures would decide every mean.
_UNSEEN = 0.003
_COUNT = 24


class Rule(NamedTuple):
    purpose: str
    fault: str
    name: str
    """Below `tntf_torch`."""
    off: Any
    """The value that switches it off."""


_NOISE, _PIXELS, _MISMATCH = "_estimation.noise.", "_estimation.pixels.", "_estimation.kernel.mismatch."
_ANALYSE, _EXECUTE, _VERIFY = "_pipeline.analyse.", "_pipeline.execute.", "_pipeline.verify."
RULES = [
    Rule("measure the noise again", "random", _ANALYSE + "noise._check_noise", lambda s, c, noises, b: noises),
    Rule("tell texture from noise", "fine pattern", _VERIFY + "noise_check._TEXTURE_ODDS", math.inf),
    Rule("and terrain too", "heights", _VERIFY + "noise_check._TEXTURE_ODDS", math.inf),
    Rule("let it vary with the place", "uneven noise", _VERIFY + "noise_check._CHANCE_BY_PLACE", math.inf),
    Rule("correct the bias of clipping", "clipped noise", _VERIFY + "noise_check._LEAST_CLIPPED", math.inf),
    Rule("but not a slight one", "photometry", _VERIFY + "noise_check._CHANCE_BIAS", 1e-10),
    Rule("bound it by each level's energy", "spots on black", _VERIFY + "noise_check._CHANCE_ENERGY", math.inf),
    Rule("limit how steeply it grows", "stars and hot pixels", _ANALYSE + "planning._MOST_GROWTH", 1e12),
    Rule("solve a root or a logarithm", "high range", _NOISE + "stabilising._LEAST_GAIN", math.inf),
    Rule("remove stripes", "stripes", _NOISE + "stripes._SHORTEST", math.inf),
    Rule("but not very strong ones", "artwork", _NOISE + "stripes._STRONGEST", math.inf),
    Rule("nor lines of text", "small print", _NOISE + "stripes._is_smoother", lambda *_: torch.tensor(True)),
    Rule("split a mosaic", "mosaic", _PIXELS + "mosaic._LEAST_EXCESS", math.inf),
    Rule("bound its noise by the whole", "raw mosaic", _ANALYSE + "noise._limit_noise", lambda noise, _: noise),
    Rule("split one of a longer period", "wide mosaic", _PIXELS + "mosaic._PERIODS", (2,)),
    Rule("but not a wider grid", "grid of spots", _PIXELS + "mosaic._MOST_MISFIT", math.inf),
    Rule("split unrelated channels", "unrelated channels", _PIXELS + "photographs._LEAST_CORRELATION", -math.inf),
    Rule("split unequal channels", "unrelated channels", _PIXELS + "photographs._MOST_IMBALANCE", math.inf),
    Rule("read a JPEG's quality", "JPEG", _NOISE + "compression._LEAST_EVIDENCE", math.inf),
    Rule("allow for block edges", "blurred JPEG", _NOISE + "compression._ERROR_PER_EXCESS", 0),
    Rule("but not for strong ones", "pixel art", _ANALYSE + "model_errors._MOST_DEBLOCKING", math.inf),
    Rule("predict the margins", "wide kernel", "_physics.models.convolutional._WIDE_KERNEL", math.inf),
    Rule("solve low frequencies reduced", "wide kernel", _ANALYSE + "pyramid._WIDEST", math.inf),
    Rule("also under strong noise", "strong noise", _ANALYSE + "pyramid._STRONGEST", math.inf),
    Rule("allow for a small error in any kernel", "rough kernel", _ANALYSE + "model_errors.LEAST_KERNEL_ERROR", 0),
    Rule("allow for a wrong kernel", "wrong kernel", _MISMATCH + "_UNDERSTATEMENT", 0),
    Rule("or do without it", "wrong kernel", _ANALYSE + "model_errors._USELESS_KERNEL", math.inf),
    Rule(
        "but do not blame it for a flat spectrum",
        "blurred particles",
        _MISMATCH + "_measure_decay",
        lambda *_: mismatch._DECAY,
    ),
    Rule("mask values that mean no reading", "no data", _PIXELS + "no_data._STEP_RATIO", math.inf),
    Rule("but not the zeros between photons", "single photons", _PIXELS + "no_data._PHOTON_SPREAD", 0),
    Rule("nor fill the lines of a drawing", "line drawing", _PIXELS + "no_data._MOST_SHARED_HEIGHT", math.inf),
    Rule("fill dead lines", "dead lines", _PIXELS + "dead_lines._SHORTEST_LINE", math.inf),
    Rule("fill outliers", "hot pixels", _ANALYSE + "noise._MOST_SEARCHES", 0),
    Rule("search again if there are many", "impulses", _ANALYSE + "noise._MOST_SEARCHES", 1),
    Rule("but spare the peaks of stars", "stars and hot pixels", _PIXELS + "impulses._HILL_FACTOR", 0),
    Rule("suspect the extreme values", "salt and pepper", _ANALYSE + "outliers._NEARLY_ALL", math.inf),
    Rule("and ask more of the others", "salt and pepper", _PIXELS + "impulses._BESIDE_SUSPECTS", 1),
    Rule("follow a ray's track", "rays", _PIXELS + "outliers._near", lambda is_fault, *_: is_fault),
    Rule(
        "solve lights first",
        "lamps",
        _EXECUTE + "solving._deblur_around_lights",
        lambda *given: solving._deblur_and_check(*given)[0],
    ),
    Rule("also those that only the result shows", "night", _EXECUTE + "solving._MOST_OVERSHOOT", 1e9),
    Rule("leave out their streaks", "night", _EXECUTE + "lights._MOST_STRAY_LIGHT", 1e9),
    Rule("keep far values out of the scale", "blurred far star", _PIXELS + "statistics._PAST_HUNDREDTH", 1e6),
    Rule("keep a few points out of the scale", "beads", _PIXELS + "statistics._PAST_TENTH", 1e9),
    Rule("solve far values apart", "blurred far star", _ANALYSE + "planning.FAR", math.inf),
    Rule("treat stars and beads as points", "beads", _PIXELS + "point_sources._MOST_MISMATCH", 1),
    Rule("limit their contrast", "galaxy and far star", _ANALYSE + "planning._MOST_CONTRAST", 1e12),
    Rule("smooth their background", "galaxy", _EXECUTE + "solving.smooth_background", lambda u, *_: u),
    Rule("keep bright peaks", "bright stars", _VERIFY + "result_check._PEAKS", (1e9, 2e9)),
    Rule("put patterns back", "pattern", _VERIFY + "result_check._LEAST_PEAK", 1e12),
    Rule("reweight from the residual", "rays", _VERIFY + "result_check._DISCOUNT", 0),
    Rule("but not for bold stripes", "blurred stripes", _VERIFY + "result_check._MISFIT_PER_CONTRAST", 0),
    Rule("keep the input where better", "partly sharp", _EXECUTE + "solving._keep_where_better", lambda _, u: u),
    Rule("return lost light", "photometry", _VERIFY + "result_check._CHANCE_LIGHT", 1e6),
    Rule("keep saturated areas white", "overexposed", _VERIFY + "result_check._NEARLY_WHITE", -1e9),
    Rule("keep shadows from turning black", "tone curve", _VERIFY + "result_check._SHADOW_SHARE", 0),
]


def measure_gain(case: Case) -> float:
    result = restore(case.picture.astype(np.float32), case.kernel, channel_axis=0, gamma=case.gamma)
    truth = case.view(case.truth)
    least = (_UNSEEN * np.ptp(np.quantile(truth, [0.01, 0.99]))) ** 2 + 1e-20
    before, after = (np.mean((case.view(x.astype(float)) - truth) ** 2) + least for x in (case.picture, result))
    return float(10 * np.log10(before / after))


def measure_gains(fault: str, scenes: Scenes) -> np.ndarray:
    return np.array([measure_gain(FAULTS[fault](np.random.default_rng([2, seed]), scenes)) for seed in range(_COUNT)])


def summarise(gains: np.ndarray) -> list[Any]:
    return [gains.mean(), f"{gains.min():+.1f} to {gains.max():+.1f}"]


def faults(data: Path) -> Rows:
    yield ["fault", "mean gain", "range"]
    scenes = load_scenes(data, is_validation=True)
    for fault in FAULTS:
        yield [fault, *summarise(measure_gains(fault, scenes))]


def rules(data: Path) -> Rows:
    yield ["rule", "on", "mean gain", "range"]
    scenes = load_scenes(data, is_validation=True)
    with_all_rules = cache(measure_gains)
    for rule in RULES:
        with mock.patch(f"tntf_torch.{rule.name}", rule.off):
            without = measure_gains(rule.fault, scenes)
        yield [rule.purpose, rule.fault, *summarise(with_all_rules(rule.fault, scenes) - without)]

"""`restore(picture, "auto")`: real shaken captures, synthetic blur, sharp pictures, times, and pictures to look at."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import skimage.data
import torch
import torch.nn.functional as F
from numpy.random import Generator
from PIL import Image
from torch import Tensor

from tntf_torch import estimate_kernel, load_kernel, restore
from tntf_torch._physics import kernels

from common import Rows, degrade, read, read_folder, seconds
from real import LEVIN_RIM, decibels, pixels, restored
from shake import KINDS, draw_path, score_after_shift, simulate, trace_softly

_SIDE, _SIGMA = 216, 0.01


def shake(random: Generator, size: float) -> Tensor:
    return trace_softly(draw_path(random, size))


def koehler(data: Path) -> Rows:
    yield ["camera path", *range(1, 13), "mean"]
    truth, rows = pixels(data / "koehler" / "truth.jpg") / 255, []
    for path in sorted((data / "koehler").glob("blurred-*.png")):
        picture = pixels(path)
        rows.append([score_after_shift(each / 255, truth, 80) for each in (picture, restore(picture, "auto"))])
    for name, scores in zip(("input", "restored"), np.transpose(rows), strict=True):
        yield [name, *(f"{each:.1f}" for each in scores), scores.mean()]


def validation(data: Path) -> Rows:
    yield ["", "pictures", "input", "kernel found", "kernel given", "6 dB below that", "losses warned", "gains warned"]
    for kind in KINDS:
        rows = []
        for picture, scene, kernel, gamma in simulate(data, kind):
            found, info = restore(picture, "auto", return_info=True)
            results = picture, found, restore(picture, kernel, gamma=gamma)
            rows.append([*(score_after_shift(each, scene, len(scene) // 10) for each in results), bool(info.warnings)])
        given, found, known, warned = np.transpose(rows)
        counts = (f"{int(warned[some].sum())} of {some.sum()}" for some in (found < given, found > given + 3))
        yield [kind, len(rows), given.mean(), found.mean(), known.mean(), int((found < known - 6).sum()), *counts]


def levin(data: Path) -> Rows:
    yield ["kernel found", "at worst", "kernel given", "under twice its squared error", "under three times"]
    found, known = [], []
    for path in sorted((data / "levin").glob("*.npz")):
        picture, truth, kernel = (np.load(path)[key].astype(np.float32) for key in ("blurred", "truth", "kernel"))
        found.append(score_after_shift(restore(picture, "auto"), truth, LEVIN_RIM))
        known.append(score_after_shift(restore(picture, kernel), truth, LEVIN_RIM))
    ratios = 10 ** (np.subtract(known, found) / 10)
    yield [np.mean(found), min(found), np.mean(known), *(f"{(ratios < n).sum()} of {len(ratios)}" for n in (2, 3))]


def scores(data: Path, draw: Callable[[Generator], Tensor], **options: Any) -> np.ndarray:
    """For each of 15 crops: the input, the result with `options`, and the result with the true kernel."""
    random, rows = np.random.default_rng(0), []
    for seed, scene in enumerate(read_folder(data / "set12") + read_folder(data / "set3c", "RGB")):
        kernel, start = draw(random), (scene.shape[1] - _SIDE) // 2
        crop = np.s_[:, start : start + _SIDE, start : start + _SIDE]
        picture = degrade(scene[None], kernel, _SIGMA, seed, "reflect")[0][crop]
        results = picture, restore(picture, **options), restore(picture, kernel)
        truth, *results = (each.permute(1, 2, 0).numpy() for each in (scene[crop], *results))
        rows.append([score_after_shift(each, truth, LEVIN_RIM) for each in results])
    return np.array(rows)


def synthetic(data: Path) -> Rows:
    yield ["", "input", "kernel found", "kernel given", "least gain"]
    auto, rough = {"kernel": "auto"}, {"kernel": "motion:17,35", "refine_kernel": True}
    for name, draw, options in (
        ("shake of 15 to 41 pixels", lambda random: shake(random, random.integers(15, 42)), auto),
        ("defocus, radius 2 to 7", lambda random: kernels.disk(random.uniform(2, 7)).float(), auto),
        ("Gaussian, 1 to 3", lambda random: kernels.gaussian(random.uniform(1, 3)).float(), auto),
        ("`motion:15,30`, refined from `motion:17,35`", lambda _: load_kernel("motion:15,30"), rough),
    ):
        given, found, known = scores(data, draw, **options).T
        yield [name, given.mean(), found.mean(), known.mean(), f"{(found - given).min():+.2f}"]


def sharp(data: Path) -> Rows:
    yield ["sharp pictures", "least PSNR"]
    for name in ("set12", "set3c"):
        pictures = [pixels(path) for path in sorted((data / name).iterdir())]
        results = [decibels(restore(picture, "auto"), picture) for picture in pictures]
        yield [name, min(results)]


def times(data: Path) -> Rows:
    yield ["`estimate_kernel`", "seconds"]
    random = np.random.default_rng(0)
    scenes = [read(path, "RGB") for path in sorted((data / "cc15" / "truth").glob("*.png"))]
    mosaic = torch.cat([torch.cat([scenes[index] for index in random.permutation(15)[:8]], 2) for _ in range(6)], 1)
    for name, scene, size in (
        ("255×255, grey", read(data / "paper" / "cameraman.png")[:, 1:, 1:], 25),
        ("800×800, colour", mosaic[:, :800, :800], 40),
        ("4000×3000, colour", F.pad(mosaic, (0, -96, 0, -72)), 60),
    ):
        picture = (255 * degrade(scene[None], shake(random, size), _SIGMA, 0, "reflect")).clamp(0, 255).byte()
        yield [name, seconds(estimate_kernel, picture, repeats=2)]


def photographs(data: Path, output: Path) -> None:
    (folder := output / "shaken").mkdir(parents=True, exist_ok=True)
    Image.fromarray(skimage.data.clock()).save(clock := folder / "clock.png")
    for path in [*sorted((data / "shaken").iterdir()), clock]:
        restored(pixels(path), "auto", folder / f"{path.stem}.png")

"""`restore` on real pictures, given nothing but the picture and, where there is one, its kernel."""

import warnings
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any
from unittest import mock

import numpy as np
import torch
from PIL import Image

from tntf_torch import load_kernel, restore
from tntf_torch._pipeline.execute import solving

from common import Rows, degrade, five_conditions, psnr, read, read_folder
from shake import score_after_shift

LEVIN_RIM = 15


def decibels(picture: np.ndarray, truth: np.ndarray, peak: float = 255) -> float:
    return float(10 * np.log10(peak**2 / max(np.mean((picture.astype(float) - truth) ** 2), 1e-10)))


def pixels(path: Path) -> np.ndarray:
    with Image.open(path) as picture:
        return np.array(picture.convert("L" if picture.mode == "L" else "RGB"))


def summary(name: str, before: list[float], after: list[float], warnings: int) -> list[Any]:
    return [name, len(after), np.mean(before), np.mean(after), f"{np.subtract(after, before).min():+.2f}", warnings]


def restored(picture: np.ndarray, kernel: np.ndarray | None, path: Path) -> tuple[np.ndarray, bool]:
    """The result, and whether it came with a warning. Both pictures are saved side by side, to be looked at."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = restore(picture, kernel)
    both = np.hstack([picture, result])
    Image.fromarray(both if both.dtype == np.uint8 else (both.clip(0, 1) * 255).round().astype(np.uint8)).save(path)
    return result, bool(caught)


def restoration(data: Path, output: Path) -> Rows:
    yield ["", "pictures", "input", "restored", "least gain", "warnings"]
    for name in ("sidd", "cc15", "fmd", "levin"):
        (folder := output / name).mkdir(parents=True, exist_ok=True)
        before, after, warnings = [], [], 0
        for path in sorted((data / name).glob("*.npz" if name == "levin" else "noisy/*.png")):
            if name == "levin":
                picture, truth, kernel = (
                    np.load(path)[key].astype(np.float32) for key in ("blurred", "truth", "kernel")
                )
            else:
                picture, truth, kernel = pixels(path), pixels(data / name / "truth" / path.name), None
            result, warned = restored(picture, kernel, folder / f"{path.stem}.png")
            score = partial(score_after_shift, rim=LEVIN_RIM) if name == "levin" else decibels
            before.append(score(picture, truth))
            after.append(score(result, truth))
            warnings += warned
        yield summary(name, before, after, warnings)


def hard_cases(cases: Path) -> Rows:
    """Each .npz has `image`, `truth`, and perhaps `kernel` and `scored`, the pixels that count."""
    yield ["case", "gain", "points"]
    for path in sorted(cases.glob("*.npz")):
        case = dict(np.load(path))
        picture, truth = case["image"], case["truth"]
        given = Image.fromarray(picture) if picture.shape[2:] == (4,) else picture  # Only that knows its alpha.
        result = np.asarray(restore(given, case.get("kernel"), gamma=2.2 if "in-light" in path.stem else None))
        if path.stem.startswith(("hdr", "sar")):
            picture, truth, result = (np.log(np.maximum(x, truth.min() / 10)) for x in (picture, truth, result))
        if picture.shape[2:] == (4,):
            picture, truth, result = (x[..., :3] for x in (picture, truth, result))
        scored = case.get("scored", np.isfinite(picture))
        gain = decibels(result[scored], truth[scored]) - decibels(picture[scored], truth[scored])
        sky, flux = float(truth.min()), ""
        if np.mean(truth == sky) > 0.99:
            about = [np.s_[row - 7 : row + 8, column - 7 : column + 8] for row, column in np.argwhere(truth > sky)]
            ratios = [(result[each] - sky).sum() / (truth[each] - sky).sum() for each in about]
            flux = f"flux ×{min(ratios):.3f} to ×{max(ratios):.3f}, peak ×{result.max() / picture.max():.1f}"
            flux += f", least {result.min():.0f} (input {picture.min():.0f})"
        yield [path.stem, f"{gain:+.1f}", flux]


def clean_pictures(data: Path) -> Rows:
    yield ["clean pictures", "number", "median PSNR", "least", "below 40"]
    for name in ("set3c", "set12", "train-lossless"):
        scores = [decibels(restore(picture), picture) for picture in map(pixels, sorted((data / name).iterdir()))]
        yield [name, len(scores), float(np.median(scores)), min(scores), sum(score < 40 for score in scores)]


def cost_of_measuring(data: Path) -> Rows:
    """What measuring the noise costs, against being given σ."""
    yield ["dB lost by leaving σ out", "Set12", "set3c"]
    grey, colour = read_folder(data / "set12"), read_folder(data / "set3c", "RGB")
    conditions = [(f"no blur, σ {level}/255", None, level / 255) for level in (5, 15, 50)] + five_conditions(data)
    for name, kernel, sigma in conditions:
        costs = []
        for pictures in (grey[:7], colour):
            noisy = [degrade(clean[None], kernel, sigma, seed, "reflect") for seed, clean in enumerate(pictures)]
            given, measured = (torch.cat([restore(z, kernel, sigma=level) for z in noisy]) for level in (sigma, None))
            costs.append(psnr(given, torch.stack(pictures)) - psnr(measured, torch.stack(pictures)))
        yield [name, *costs]


def time_restoring(image: torch.Tensor, kernel: Any) -> tuple[float, float]:
    """Seconds in the layer, and for everything else."""
    apply_layer, spans = solving._apply_layer, []

    def timed(*inputs: Any) -> torch.Tensor:
        start = perf_counter()
        result = apply_layer(*inputs)
        spans.append(perf_counter() - start)
        return result

    with mock.patch.object(solving, "_apply_layer", timed):
        start = perf_counter()
        restore(image, kernel)
        return sum(spans), perf_counter() - start - sum(spans)


def times(data: Path) -> Rows:
    """Seconds a megapixel in the layer, and what measuring, checking and converting add to that."""
    yield ["", "one of 2048²", "added", "15 of 256²", "added"]
    noisy = torch.stack([read(path, "RGB") for path in sorted((data / "cc15" / "noisy").glob("*.png"))])
    large = torch.cat([torch.cat([noisy[(4 * row + n) % 15] for n in range(4)], 2) for row in range(4)], 1)[None]
    for channels, name in ((3, None), (3, "gaussian:1.6"), (1, None), (1, "gaussian:1.6")):
        kernel, cells = None if name is None else load_kernel(name), []
        pictures = [
            each[:, :channels] if kernel is None else degrade(each[:, :channels], kernel, 0.01)
            for each in (large, noisy[..., :256, :256])
        ]
        restore(pictures[1][:2], kernel)
        for picture in pictures:
            solving_time, rest = time_restoring(picture, kernel)
            cells += [solving_time / picture[:, 0].numel() * 1e6, f"{rest / solving_time:.0%}"]
        yield [f"{'colour' if channels == 3 else 'grey'}, {name or 'no kernel'}", *cells]

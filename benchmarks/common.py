"""What the benchmarks share: test data, degradations, scores, time and memory."""

import json
import multiprocessing
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import IO, Any, NamedTuple

import kornia.metrics
import numpy as np
import torch
from PIL import Image
from torch import Tensor

from tntf_torch import blur

HERE = Path(__file__).resolve().parents[1]
Rows = Iterator[list[Any]]
"""A table's header, and then its rows."""


def read(path: Path | IO[bytes], mode: str = "L") -> Tensor:
    """One picture as (C, H, W) in [0, 1]."""
    with Image.open(path) as picture:
        return torch.from_numpy(np.atleast_3d(np.array(picture.convert(mode)))).permute(2, 0, 1) / 255


def read_folder(folder: Path, mode: str = "L") -> list[Tensor]:
    return [read(path, mode) for path in sorted(folder.glob("*.png"))]


def seven_pictures(data: Path) -> Tensor:
    """The 256×256 pictures of Set12."""
    return torch.stack(read_folder(data / "set12")[:7])


def megapixel(folder: Path) -> Tensor:
    """(1, 3, 1024, 1024), from four pictures of cc15."""
    tiles = read_folder(folder, "RGB")[:4]
    return torch.cat([torch.cat(tiles[:2], 2), torch.cat(tiles[2:], 2)], 1)[None]


def levin(data: Path, number: int) -> Tensor:
    return torch.from_numpy(np.load(data / "kernels" / f"levin{number}.npy")).float()


BOX = torch.ones(5, 5) / 25


class Condition(NamedTuple):
    name: str
    kernel: Tensor | None
    sigma: float


def five_conditions(data: Path) -> list[Condition]:
    bell = torch.exp(-(torch.arange(-12.0, 13) ** 2) / (2 * 1.6**2))
    return [
        Condition("box 5×5, σ .02", BOX, 0.02),
        Condition("Gaussian 1.6, σ .008", torch.outer(bell, bell) / bell.sum() ** 2, 0.008),
        Condition("levin2, σ .01", levin(data, 2), 0.01),
        Condition("levin4, σ .03", levin(data, 4), 0.03),
        Condition("no blur, σ .1", None, 0.1),
    ]


def degrade(clean: Tensor, kernel: Tensor | None, sigma: float, seed: int = 0, boundary: str = "circular") -> Tensor:
    blurred = clean if kernel is None else blur(clean, kernel, boundary)
    return blurred + sigma * torch.randn(clean.shape, generator=torch.Generator().manual_seed(seed))


def inner(images: Tensor, margin: int = 16) -> Tensor:
    """A crop whose blur owes nothing to any boundary rule."""
    return images[..., margin:-margin, margin:-margin].contiguous()


def psnr(restored: Tensor, clean: Tensor) -> float:
    """The mean over images, with peak 1, after clipping to [0, 1]."""
    scores = [kornia.metrics.psnr(a.clamp(0, 1), b, 1.0) for a, b in zip(restored.detach(), clean, strict=True)]
    return float(torch.stack(scores).mean())


def ssim(restored: Tensor, clean: Tensor) -> float:
    return float(kornia.metrics.ssim(restored.detach().clamp(0, 1), clean, 11, padding="valid").mean())


def timed(function: Callable[..., Any], *inputs: Any, **options: Any) -> tuple[Any, float]:
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    start = time.perf_counter()
    result = function(*inputs, **options)
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return result, time.perf_counter() - start


def seconds(function: Callable[..., Any], *inputs: Any, repeats: int = 3) -> float:
    """The shortest of a few runs, which leaves out the cold one."""
    return min(timed(function, *inputs)[1] for _ in range(repeats))


def training_step(layer: torch.nn.Module, z: Tensor) -> None:
    layer(z.detach().requires_grad_(), 0.02).square().mean().backward()


def megabytes(field: str) -> float:
    """Of this process, on Linux: "VmRSS" now, or "VmHWM" at its peak."""
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def run_in_new_process(function: Callable[..., Any], *inputs: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, inputs)


def run_with_checkout(checkout: Path, script: str, *arguments: str) -> Any:
    """The JSON that the script prints. It imports that checkout's `tntf_torch`, and may use the simulated device."""
    folders = checkout.resolve(), HERE / "tests" / "pipeline", os.environ.get("PYTHONPATH")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(str(each) for each in folders if each)}
    return json.loads(subprocess.check_output([sys.executable, script, *arguments], env=environment))


def search(score: Callable[[float], float], start: float, ratio: float = 1.3) -> float:
    """The setting, on a geometric grid through `start`, that scores above both its neighbours."""
    scored = cache(lambda index: score(start * ratio**index))
    index = 0
    while abs(index) < 20 and (better := max((index, index - 1, index + 1), key=scored)) != index:
        index = better
    return start * ratio**index

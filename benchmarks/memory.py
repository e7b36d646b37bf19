"""Peak memory of training steps, and memory and time of large photographs. One process each; needs Linux."""

import multiprocessing
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tntf_torch import TNTF, restore

from common import BOX, arguments, table, timed


def megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def training_step(options: dict[str, Any]) -> list[Any]:
    def step(batch: int, side: int, **changes: Any) -> None:
        layer = TNTF(BOX, **options | changes)
        layer(torch.rand(batch, 1, side, side, requires_grad=True), 0.02).square().mean().backward()

    step(1, 96, iterations=4)  # Loads the kernels, and leaves next to nothing on the heap.
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = megabytes("VmRSS")
    time = timed(step, 8, 128)[1]
    return [", ".join(map(str, options.values())), round(megabytes("VmHWM") - before), time]


def photograph(megapixels: int, method: str) -> list[Any]:
    before, height = megabytes("VmRSS"), round((megapixels * 1e6 * 2 / 3) ** 0.5)
    image = np.random.default_rng(0).integers(100, 140, (height, height * 3 // 2, 3), dtype=np.uint8)
    restore(image[:200, :200], BOX, method=method)
    time = timed(restore, image, BOX, method=method)[1]
    return [f"{megapixels} MP, {method}", round(megabytes("VmHWM") - before), time / megapixels]


def apart(function: Callable[..., list[Any]], *inputs: Any) -> list[Any]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, inputs)


def main() -> None:
    arguments(__doc__, needs_data=False)
    cases = [("auto", 3), ("auto", 12), ("auto", 24), ("tntf", 24)]
    table(
        ("restore, colour", "MB above the import", "s/MP"), (apart(photograph, size, method) for method, size in cases)
    )
    steps = [{"backend": name, "iterations": 30} for name in ("conv", "numba")]
    steps += [{"differentiation": way, "iterations": 400} for way in ("unrolled", "checkpointed", "implicit")]
    steps += [{"differentiation": "implicit", "iterations": 100}]
    table(("training step, 8×128²", "MB", "seconds"), (apart(training_step, options) for options in steps))


if __name__ == "__main__":
    main()

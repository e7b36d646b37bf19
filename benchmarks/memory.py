"""Peak memory of training steps, and memory and time of large photographs. One process each; needs Linux."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tntf_torch import TNTF, restore

from common import BOX, Rows, megabytes, run_in_new_process, timed


def training_step(options: dict[str, Any]) -> list[Any]:
    def step(batch: int, side: int, **changes: Any) -> None:
        layer = TNTF(BOX, **options | changes)
        layer(torch.rand(batch, 1, side, side, requires_grad=True), 0.02).square().mean().backward()

    step(1, 96, iterations=4)  # Loads the kernels, and leaves next to nothing on the heap.
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = megabytes("VmRSS")
    seconds = timed(step, 8, 128)[1]
    return ["{} iterations, {}".format(*options.values()), round(megabytes("VmHWM") - before), seconds]


def photograph(megapixels: int, method: str) -> list[Any]:
    before, height = megabytes("VmRSS"), round((megapixels * 1e6 * 2 / 3) ** 0.5)
    image = np.random.default_rng(0).integers(100, 140, (height, height * 3 // 2, 3), dtype=np.uint8)
    restore(image[:200, :200], BOX, method=method)
    seconds = timed(restore, image, BOX, method=method)[1]
    return [f"{megapixels} MP, {method}", round(megabytes("VmHWM") - before), seconds / megapixels]


def photographs() -> Rows:
    yield ["`restore`, colour, 5×5 kernel", "MB above the import", "seconds a megapixel"]
    for case in ((3, "auto"), (12, "auto"), (24, "auto"), (24, "tntf")):
        yield run_in_new_process(photograph, *case)


def training() -> Rows:
    yield ["a training step of `TNTF`, 8×128²", "MB", "seconds"]
    steps = [{"iterations": 30, "backend": name} for name in ("conv", "numba")]
    steps += [{"iterations": 400, "differentiation": way} for way in ("unrolled", "checkpointed", "implicit")]
    for options in [*steps, {"iterations": 100, "differentiation": "implicit"}]:
        yield run_in_new_process(training_step, options)


def restore_random_picture(shape: tuple[int, ...], kernel: str | None) -> tuple[float, float]:
    """Megabytes and processor seconds."""
    before, image = megabytes("VmRSS"), np.random.default_rng(0).integers(100, 140, shape, dtype=np.uint8)
    restore(np.resize(image, (200, 200)), kernel and BOX)
    start = time.process_time()
    restore(image, kernel)
    return megabytes("VmHWM") - before, time.process_time() - start


def extreme_shapes() -> Rows:
    yield ["`restore`, grey", "MB above the import", "processor seconds"]
    for shape, kernel in (
        ((512, 512), None),
        ((1, 512**2), None),
        ((1024, 1024), "disk:500"),
        ((3000, 4000), "box:1025"),
    ):
        peak, seconds = run_in_new_process(restore_random_picture, shape, kernel)
        yield [f"{shape[0]:,}×{shape[1]:,}, {kernel or 'no kernel'}", round(peak), f"{seconds:.1f}"]

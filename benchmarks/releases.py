"""The speed of this checkout beside that of another and of FFDNet: `restore` on a megapixel, and a training step.

Each measurement has a process of its own, and the checkouts take turns.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

from tntf_torch import load_kernel

import peers
from common import arguments, degrade, read, seconds, table

HERE, ROUNDS = Path(__file__).parents[1], 2
BATCH, PATCH, FEW_STEPS, MANY_STEPS = 8, 72, 5, 45
TIME_RESTORE = """
import sys, timeit, torch, warnings, tntf_torch
warnings.simplefilter("ignore")
for z, kernel in torch.load(sys.argv[1]):
    print(min(timeit.repeat(lambda: tntf_torch.restore(z, kernel), number=1, repeat=4)))
"""


def run(checkout: Path, *command: object) -> str:
    """Python finds the package in its working folder first."""
    return subprocess.check_output([sys.executable, *map(str, command)], cwd=checkout, text=True)


def time_training_step(checkout: Path, data: Path) -> float:
    """With the making of its samples and the optimiser. A short run takes the start-up out of a longer one."""
    options, spent = ("--from", "shipped", "--batch-size", BATCH, "--patch", PATCH, "--denoising", 0.5), []
    for steps in (1, FEW_STEPS, MANY_STEPS):  # The first compiles the kernels.
        with tempfile.TemporaryDirectory() as output:
            start = time.perf_counter()
            run(checkout, "-m", "tntf_torch", "train", data / "train-colour", "-o", output, "--steps", steps, *options)
            spent.append(time.perf_counter() - start)
    return (spent[2] - spent[1]) / (MANY_STEPS - FEW_STEPS)


def main() -> None:
    options = arguments(__doc__, baseline="", parts="restore,training")
    data, checkouts, rows = options.data.resolve(), (Path(options.baseline), HERE), []
    if "restore" in options.parts:
        tiles = [read(path, "RGB")[None] for path in sorted((data / "cc15" / "noisy").glob("*.png"))[:4]]
        noisy, kernel = torch.cat([torch.cat(tiles[:2], 3), torch.cat(tiles[2:], 3)], 2), load_kernel("motion:21,30")
        with tempfile.NamedTemporaryFile() as file:
            torch.save([(noisy, None), (degrade(noisy, kernel, 0.01), kernel)], file.name)
            rounds = [[run(each, "-c", TIME_RESTORE, file.name).split() for each in checkouts] for _ in range(ROUNDS)]
        rows += zip(("1024² colour, no kernel", "21-pixel motion"), *np.array(rounds, float).min(0), strict=True)
        print(f"FFDNet in float32: {seconds(peers.ffdnet(data / 'ffdnet' / 'colour.npz'), noisy, 0.05):.2f} s")
    if "training" in options.parts:
        rows.append((f"a step of {BATCH} crops of {PATCH}²", *(time_training_step(each, data) for each in checkouts)))
    table(("seconds", "baseline", "this checkout", "times as fast"), ([*row, row[1] / row[2]] for row in rows))


if __name__ == "__main__":
    main()

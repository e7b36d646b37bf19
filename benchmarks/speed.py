"""Speed, as ratios from one warm run: of the back ends, of the settings, and beside deepinv and a release."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tntf_torch import TNTF, LearnedTNTF, load_kernel
from tntf_torch._layers.half_precision import store_in_half

import peers
from common import BOX, HERE, Rows, degrade, levin, megapixel, psnr, seconds, seven_pictures, timed, training_step

_HEADER = ["first, and second", "first (s)", "second (s)", "ratio"]
_BATCH, _PATCH, _FEW_STEPS, _MANY_STEPS = 8, 72, 5, 155
# A shared machine's speed drifts, so each contender gets several turns.
_TURNS = 5
_TIME_RESTORE = """
import sys, timeit, torch, warnings, tntf_torch
warnings.simplefilter("ignore")
for z, kernel in torch.load(sys.argv[1]):
    print(min(timeit.repeat(lambda: tntf_torch.restore(z, kernel, method=sys.argv[2]), number=1, repeat=3)))
"""


def noisy(batch: int, side: int, device: str) -> torch.Tensor:
    return degrade(torch.rand(batch, 1, side, side), BOX, 0.02).to(device)


def compared(label: str, slow: Callable[[], Any], fast: Callable[[], Any], rounds: int = 3) -> list[Any]:
    """The two take turns, so that a busy moment on the machine does not favour either."""
    times = torch.tensor([[timed(run)[1] for run in (slow, fast)] for _ in range(rounds)]).amin(0).tolist()
    return [label, *(f"{time:.3f}" for time in times), f"{times[0] / times[1]:.1f}×"]


def back_ends(device: str) -> Rows:
    yield _HEADER
    for batch, side in [(8, 256), (1, 256)] + [(16, 512)] * (device != "cpu"):
        z = noisy(batch, side, device)
        plain, fused = (partial(TNTF.paper(BOX, backend=name).to(device), z, 0.02) for name in ("conv", "auto"))
        fused()
        yield compared(f"TNTF.paper, {batch}×{side}²: conv, fused", plain, fused, rounds=2)
    z = noisy(8, 128, device)
    steps = (partial(training_step, TNTF(BOX, backend=name).to(device), z) for name in ("conv", "auto"))
    yield compared("training step of TNTF, 8×128²: conv, fused", *steps)
    yield from bandwidth_floor(device)


def settings(data: Path, device: str) -> Rows:
    yield _HEADER
    clean = seven_pictures(data)
    for name, kernel in (("box", BOX), ("levin2", levin(data, 2))):
        z = degrade(clean, kernel, 0.01).to(device)
        layers = TNTF.paper(kernel), TNTF(kernel, boundary="circular"), TNTF(kernel)
        paper, circular, unknown = (partial(layer.to(device), z, 0.01) for layer in layers)
        yield compared(f"7×256², {name}: TNTF.paper, periodic TNTF", paper, circular)
        yield compared(f"7×256², {name}: unknown border, periodic", unknown, circular, rounds=5)
    large, small, prime = (noisy(1, side, device) for side in (2048, 512, 509))
    for name, layer in (("TNTF.paper, 100 steps", TNTF.paper(BOX, iterations=100)), ("TNTF", TNTF(BOX))):
        run = partial(layer.to(device), sigma=0.02)
        yield compared(
            f"{name}: one 2048², sixteen times one 512²",
            partial(run, large),
            lambda run=run: [run(small) for _ in range(16)],
            2,
        )
    yield compared("TNTF: 509², 512²", partial(run, prime), partial(run, small))


def race_with_deepinv(data: Path) -> Rows:
    """To 26.6 dB on Cameraman. Untuned, deepinv's TV levels off there after 200 steps."""
    yield _HEADER
    clean = seven_pictures(data)[:1]
    z = degrade(clean, BOX, 0.02)
    steps = next(n for n in range(1, 100) if psnr(TNTF(BOX, boundary="circular", iterations=n)(z, 0.02), clean) >= 26.6)
    ours = partial(TNTF(BOX, boundary="circular", iterations=steps), z, 0.02)
    fast = seconds(ours, repeats=10)
    for prior, counts in (("tuned tv", range(10, 101, 2)), ("tv", [200])):
        for count in counts:
            theirs, slow = timed(peers.deepinv_pgd, z, BOX, prior, 0.002, count)
            if (reached := psnr(theirs, clean)) >= 26.6:
                break
        label = f"Cameraman: deepinv's {prior} ({count} steps, {reached:.2f} dB), TNTF ({steps} steps)"
        yield [label, f"{slow:.3f}", f"{fast:.3f}", f"{slow / fast:.0f}×"]


def bandwidth_floor(device: str) -> Rows:
    """The least that a step must do: rewrite 12 subbands and 2 images, and read 10 weights and the data."""
    z, layer = noisy(8, 256, device), TNTF.paper(BOX).to(device)
    rewritten, only_read = (torch.ones(planes * z.numel(), device=device) for planes in (14, 11))
    passes = lambda: [(rewritten.mul_(1), only_read.sum()) for _ in range(400)]  # noqa: E731
    yield compared("TNTF.paper, 8×256²: fused, the memory traffic alone", partial(layer, z, 0.02), passes, 2)


def run_python(checkout: Path, *command: object) -> str:
    """Python finds the package in its working folder first."""
    return subprocess.check_output([sys.executable, *map(str, command)], cwd=checkout, text=True)


def restoring(data: Path, baseline: Path) -> Rows:
    """Each checkout has a process of its own, and they take turns."""
    yield ["seconds for 1024² in colour", "no kernel", "21-pixel motion"]
    z, kernel = megapixel(data / "cc15" / "noisy"), load_kernel("motion:21,30")
    for dtype in (torch.float32, torch.bfloat16):
        ffdnet = peers.ffdnet(data / "ffdnet" / "colour.npz", dtype)
        yield [f"FFDNet, {str(dtype).removeprefix('torch.')}", seconds(ffdnet, z.to(dtype), 0.05), ""]
    runs = (baseline, "auto"), (HERE, "auto"), (HERE, "fast")
    with tempfile.NamedTemporaryFile() as file:
        torch.save([(z, None), (degrade(z, kernel, 0.01), kernel)], file.name)
        rounds = [
            [run_python(checkout, "-c", _TIME_RESTORE, file.name, method).split() for checkout, method in runs]
            for _ in range(_TURNS)
        ]
    old, new, fast = np.array(rounds, float).min(0)
    yield ["baseline", *old]
    yield ["`restore`", *new]
    yield ["times as fast as the baseline", *(old / new)]
    yield ['`method="fast"`', *fast]
    yield ["times as fast again", *(new / fast)]


@torch.no_grad()
def precision() -> Rows:
    yield ["seconds for `LearnedTNTF`, 512² in colour", "float32", "bfloat16", "times as fast"]
    z = torch.rand(1, 3, 512, 512)
    for backend in ("conv", "numba"):
        full, half = (LearnedTNTF.pretrained(backend=backend) for _ in range(2))
        store_in_half(half, torch.bfloat16)
        first, second = np.min([[seconds(layer, z, 0.05) for layer in (full, half)] for _ in range(_TURNS)], 0)
        yield [f'`"{backend}"`', first, second, first / second]


def time_training_step(checkout: Path, data: Path) -> float:
    """With the making of its samples and the optimiser. A short run takes the start-up out of a longer one."""
    options, spent = ("--from", "shipped", "--batch-size", _BATCH, "--patch", _PATCH, "--denoising", 0.5), []
    for steps in (1, _FEW_STEPS, _MANY_STEPS):  # The first compiles the kernels.
        with tempfile.TemporaryDirectory() as output:
            command = "-m", "tntf_torch", "train", data.resolve() / "train-colour", "-o", output, "--steps", steps
            spent.append(timed(run_python, checkout, *command, *options)[1])
    return (spent[2] - spent[1]) / (_MANY_STEPS - _FEW_STEPS)


def training(data: Path, baseline: Path) -> Rows:
    yield ["seconds", "baseline", "`tntf train`", "times as fast"]
    old, new = (time_training_step(checkout, data) for checkout in (baseline, HERE))
    yield [f"a step of {_BATCH} crops of {_PATCH}²", old, new, old / new]

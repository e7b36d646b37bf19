"""Speed of the fused back end, as ratios from one warm run. `--device cuda` measures a GPU."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch

from tntf_torch import TNTF

import peers
from common import BOX, arguments, degrade, levin, psnr, seconds, seven_pictures, table, timed

Rows = Iterator[list[Any]]


def noisy(batch: int, side: int, device: str) -> torch.Tensor:
    return degrade(torch.rand(batch, 1, side, side), BOX, 0.02).to(device)


def compared(label: str, slow: Callable[[], Any], fast: Callable[[], Any], rounds: int = 3) -> list[Any]:
    """The two take turns, so that a busy moment on the machine does not favour either."""
    times = torch.tensor([[timed(run)[1] for run in (slow, fast)] for _ in range(rounds)]).amin(0).tolist()
    return [label, *(f"{time:.3f}" for time in times), f"{times[0] / times[1]:.1f}×"]


def training_step(layer: TNTF, z: torch.Tensor) -> None:
    layer(z.clone().requires_grad_(), 0.02).square().mean().backward()


def against_conv(device: str) -> Rows:
    for batch, side in [(8, 256), (1, 256)] + [(16, 512)] * (device != "cpu"):
        z = noisy(batch, side, device)
        plain, fused = (partial(TNTF.paper(BOX, backend=name).to(device), z, 0.02) for name in ("conv", "auto"))
        fused()
        yield compared(f"TNTF.paper, {batch}×{side}²: conv, fused", plain, fused, rounds=2)
    z = noisy(8, 128, device)
    steps = (partial(training_step, TNTF(BOX, backend=name).to(device), z) for name in ("conv", "auto"))
    yield compared("training step of TNTF, 8×128²: conv, fused", *steps)


def settings(data: Path, device: str) -> Rows:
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


def main() -> None:
    options = arguments(__doc__, device="cpu")
    data, device = options.data, options.device
    parts = (
        against_conv(device),
        bandwidth_floor(device),
        settings(data, device),
        race_with_deepinv(data) if device == "cpu" else (),
    )
    table(("first, second", "first (s)", "second (s)", "ratio"), (row for part in parts for row in part))
    waited = seconds(lambda: subprocess.run([sys.executable, "-m", "tntf_torch", "--help"], capture_output=True))
    print(f"\ntntf --help: {waited:.2f} s")


if __name__ == "__main__":
    main()

"""Quality against time beside deepinv, scikit-image and BM3D, on periodic pictures and on crops.

Each peer's setting is searched on the first picture of each condition, with its clean original.
"""

from collections.abc import Callable
from functools import cache
from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import Tensor

from tntf_torch import TNTF, LearnedTNTF
from tntf_torch._physics.grid import Grid, follow_slope

import peers
from common import (
    Condition,
    Rows,
    degrade,
    five_conditions,
    inner,
    psnr,
    search,
    seven_pictures,
    timed,
)

Method = Callable[[Tensor, float], Tensor]


def methods(condition: Condition, cropped: bool) -> dict[str, tuple[Method, float | None]]:
    """Each as a function of the images and its setting, with where to start the search for that."""
    _, kernel, sigma = condition
    boundary, padding = ("unknown", "valid") if cropped else ("circular", "circular")
    weight = 2.4 * sigma**1.5 * (1 if kernel is None else float(kernel.norm())) ** 0.75

    def periodic(method: Method) -> Method:
        """A method that assumes a periodic picture gets a crop with its opposite edges smoothly joined."""

        def padded(z: Tensor, setting: float) -> Tensor:
            grid = Grid.around(z.shape[2:], torch.empty(33, 33), boundary)
            return grid.crop(method(grid.extend(z, follow_slope), setting))

        return padded

    layers = {"TNTF": TNTF(kernel, boundary=boundary), "LearnedTNTF": LearnedTNTF.pretrained(kernel, boundary=boundary)}
    mode = "symmetric" if cropped else "wrap"
    return {
        "Wiener": (periodic(lambda z, balance: peers.wiener(z, kernel, sigma, balance)), 30 * sigma**2),
        "Richardson–Lucy": (lambda z, count: peers.richardson_lucy(z, kernel, sigma, max(round(count), 1), mode), 10),
        "deepinv wavelet": (lambda z, lam: peers.deepinv_pgd(z, kernel, "wavelet", lam, 60, padding), 10 * weight),
        "deepinv TV": (lambda z, lam: peers.deepinv_pgd(z, kernel, "tuned tv", lam, 60, padding), weight),
        # Its setting scales σ, to which it is so sensitive that the search needs finer steps.
        "BM3D": (periodic(lambda z, factor: peers.bm3d(z, kernel, sigma, factor**0.3)), 1.0),
        "TNTF.paper": (periodic(lambda z, _: TNTF.paper(kernel)(z, sigma)), None),
    } | {name: (lambda z, _, layer=layer: layer(z, sigma), None) for name, layer in layers.items()}


def measure(method: Method, start: float | None, z: Tensor, clean: Tensor) -> tuple[float, float]:
    """PSNR, and seconds for each picture."""
    run = cache(lambda index, setting: timed(method, z[index, None], setting))
    setting = 0.0 if start is None else search(lambda value: psnr(run(0, value)[0], clean[:1]), start, 1.5)
    restored, times = zip(*(run(index, setting) for index in range(len(z))), strict=True)
    return psnr(torch.cat(restored), clean), float(np.median(times))


def plot(results: dict[str, dict[str, list[tuple[float, float]]]], path: Path) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for axis, (title, by_method) in zip(axes, results.items(), strict=True):
        for name, measured in by_method.items():
            quality, time = np.mean(measured, 0)
            axis.scatter(time, quality, color="crimson" if "TNTF" in name else "slategrey")
            axis.annotate(name, (time, quality), xytext=(0, 6), textcoords="offset points", ha="center", fontsize=9)
        axis.set(title=title, xscale="log", xlabel="seconds per picture")
        axis.margins(0.12)
        axis.grid(alpha=0.25)
    axes[0].set_ylabel("mean PSNR over five conditions (dB)")
    figure.savefig(path, dpi=100)


def deblurring(data: Path, output: Path) -> Rows:
    scenes, conditions = seven_pictures(data), five_conditions(data)
    results: dict[str, dict[str, list[tuple[float, float]]]] = {"periodic": {}, "crops": {}}
    yield ["", *methods(conditions[0], False)]
    for title, condition in product(results, conditions):
        cut, cells = inner if title == "crops" else torch.clone, []
        z = cut(degrade(scenes, condition.kernel, condition.sigma))
        for name, (method, start) in methods(condition, title == "crops").items():
            quality, time = measure(method, start, z, cut(scenes))
            results[title].setdefault(name, []).append((quality, time))
            cells.append(f"{quality:.2f} ({time:.2g})")
        yield [f"{title}: {condition.name}", *cells]
    plot(results, output / "comparison.png")

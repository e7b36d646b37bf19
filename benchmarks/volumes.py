"""Volumes, beside Richardson–Lucy at its best step: quality, time, tiles and memory. It draws the real ones."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import tifffile
import torch
import zarr
from torch import Tensor

from tntf_torch import restore
from tntf_torch._backends.conv import Ascent, Conv
from tntf_torch._backends.volumes import FusedVolumes
from tntf_torch._files.volumes.kernels import prepare_kernel
from tntf_torch._filters.groups import VOLUME_BANK
from tntf_torch._layers.unrolling.volume import make_volume_grid
from tntf_torch._physics.convolution import Convolution
from tntf_torch._physics.grid import Grid
from tntf_torch._training.simulate.volumes.microscopes import simulate_volume

from common import Rows, seconds

WITH_TRUTH, MOST_STEPS = ("bars", "filaments-lattice", "nuclei-widefield"), 500
CONFOCAL = "confocal:na=1.4,wavelength=520,index=1.515"


def score(volume: Any, truth: np.ndarray) -> float:
    return float(10 * np.log10(truth.max() ** 2 / np.square(np.asarray(volume) - truth).mean()))


def richardson_lucy(image: np.ndarray, kernel: np.ndarray, grid: Grid, steps: int) -> Iterator[Tensor]:
    """Each step's result. It solves for the voxels beyond the faces too (Bertero and Boccacci, 2005)."""
    z, blur = (
        torch.from_numpy(image).relu()[None, None],
        Convolution(torch.from_numpy(kernel / kernel.sum())[None, None], grid),
    )
    seen = blur.adjoint(torch.ones_like(z))
    u, factor = torch.full_like(seen, float(z.mean())), torch.where(seen > 1e-3, 1 / seen, 0)
    torch.set_flush_denormal(True)  # They would slow it down.
    for _ in range(steps):
        u *= blur.adjoint(z / blur.forward(u).clamp_min(1e-6 * float(z.max()))).relu_().mul_(factor)
        yield grid.crop(u)[0, 0]
    torch.set_flush_denormal(False)


def quality(data: Path) -> Rows:
    yield ["", "input", "Richardson–Lucy (step)", "with our kernel", '`method="tntf"`', "`restore`", "its lead"]
    for name in WITH_TRUTH:
        image, kernel, truth = (np.load(data / "volumes" / f"{name}.npz")[key] for key in ("image", "kernel", "truth"))
        grid = Grid.around(image.shape, torch.from_numpy(kernel), "unknown")
        theirs = [
            [score(u, truth) for u in richardson_lucy(image, taps, grid, MOST_STEPS)]
            for taps in (kernel, prepare_kernel(kernel).taps.numpy())
        ]
        classical, learned = (
            score(restore(image, kernel, dims=3, method=method), truth) for method in ("tntf", "auto")
        )
        best = [f"{max(scores):.2f} ({np.argmax(scores) + 1})" for scores in theirs]
        yield [name, score(image, truth), *best, classical, learned, f"{learned - np.max(theirs):+.2f}"]


def times(data: Path) -> Rows:
    yield ["seconds", "first", "second", "ratio"]
    for name in WITH_TRUTH:
        image, kernel = (np.load(data / "volumes" / f"{name}.npz")[key] for key in ("image", "kernel"))
        grid = make_volume_grid(image.shape, kernel.shape)
        theirs = seconds(lambda *given: sum(1 for _ in richardson_lucy(*given, 100)), image, kernel, grid, repeats=2)
        ours = seconds(lambda *given: restore(*given, dims=3), image, kernel)
        yield [f"{name}: 100 steps of Richardson–Lucy, and restore", theirs, ours, theirs / ours]
    x, s = torch.rand(1, 1, 48, 128, 128), torch.rand(1, 1, len(VOLUME_BANK.taps), 48, 128, 128)
    given = Ascent(x, x, x, s, step := torch.ones(1, 1, 1, 1, 1)), s.clone(), step
    plain, fused = (
        seconds(each.dual_descent, *given) for each in (Conv(VOLUME_BANK), FusedVolumes(may_overwrite=True))
    )
    yield ['a dual step on 48×128×128: "conv", and Numba', plain, fused, plain / fused]


def tiles() -> Rows:
    yield ["", "whole", "`tile=64`", "change"]
    for seed in range(4):
        truth, image, kernel = simulate_volume(np.random.default_rng([9, seed]), (32, 128, 128))
        whole, tiled = (score(restore(image, kernel, dims=3, tile=tile), truth) for tile in (None, 64))
        yield [f"drawn volume {seed}", whole, tiled, f"{tiled - whole:+.2f}"]


def measure_peak(*command: object) -> float:
    """In GB. A child's peak starts at its parent's size, so a small process stands between them."""
    program = "import os, sys; print(os.wait4(os.spawnv(os.P_NOWAIT, sys.executable, sys.argv[1:]), 0)[2].ru_maxrss)"
    printed = subprocess.check_output([sys.executable, "-c", program, sys.executable, *map(str, command)], text=True)
    return int(printed.split()[-1]) / 1e6


def write_zarr(path: Path, values: np.ndarray) -> None:
    group = zarr.create_group(path)
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 1, 1]}]}
    group.attrs["ome"] = {"multiscales": [{"axes": [{"name": axis} for axis in "zyx"], "datasets": [level]}]}
    group["0"] = values


def memory() -> Rows:
    yield ["the command", "GB above the import"]
    _, block, kernel = simulate_volume(np.random.default_rng([9, 0]), (64, 128, 128), cropped_axes=0)
    floor = measure_peak("-c", "import tntf_torch._cli.volumes")
    with tempfile.TemporaryDirectory() as name:
        np.save((folder := Path(name)) / "kernel.npy", kernel)
        # Sides of 432 and 968 give twice and ten times the voxels of one tile's budget.
        alike = [(side, ".zarr", "--tile", 144) for side in (432, 968)]
        for side, suffix, *more in ((432, ".zarr"), (968, ".zarr"), (1024, ".tif"), *alike):
            source, values = (
                folder / f"{side}-{len(more)}{suffix}",
                np.tile(block.clip(0).astype(np.uint16), (1, 8, 8))[:, :side, :side],
            )
            (write_zarr if suffix == ".zarr" else tifffile.imwrite)(source, values)
            options = "-o", source.with_stem("out" + source.stem), "--dims", 3, "--kernel", folder / "kernel.npy"
            peak = measure_peak("-m", "tntf_torch", "restore", source, *options, *more)
            yield [" ".join(map(str, [f"64×{side}×{side},", suffix, *more])), peak - floor]


def measure_depth(volume: np.ndarray) -> float:
    """The number of planes in which the brightest column is above half its height."""
    column = volume.reshape(len(volume), -1)[:, volume.sum(0).argmax()] - np.median(volume)
    return float((np.interp(np.arange(0, len(column), 0.1), range(len(column)), column) > column.max() / 2).sum() / 10)


def real(data: Path, output: Path) -> Rows:
    yield ["", "depth", "restored", "change in light", "above the darkest level", "warnings"]
    names = "bead-widefield", "bead-lattice", "bead-confocal", "grid-confocal"
    figure, axes = plt.subplots(4, len(names), figsize=(12, 9), layout="constrained")
    for name, column in zip(names, axes.T, strict=True):
        stored = np.load(data / "volumes" / f"{name}.npz")
        image = stored["image"].astype(np.float32)
        # The lattice's bead is its own kernel.
        kernel = CONFOCAL if "confocal" in name else stored.get("kernel", image)
        result, info = restore(image, kernel, dims=3, spacing=stored.get("spacing"), return_info=True)
        for axis, (volume, along) in zip(
            column, [(each, along) for along in (0, 1) for each in (image, result)], strict=True
        ):
            axis.imshow(np.sqrt((volume.max(along) - np.median(image)).clip(0)), cmap="gray")
            axis.axis("off")
        levels, codes = (0, np.quantile(image.mean(0), 0.02)), ", ".join(each.code for each in info.warnings)
        lights = [f"{(result - dark).sum() / (image - dark).sum() - 1:+.1%}" for dark in levels]
        yield [name, measure_depth(image), measure_depth(result), *lights, codes]
    figure.savefig(output / "volumes.png")

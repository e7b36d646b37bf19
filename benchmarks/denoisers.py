"""Quality against time beside other denoisers, on real camera noise and on white noise."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.ticker import LogLocator
from skimage import restoration
from torch import Tensor

from tntf_torch import restore

import peers
from common import Rows, degrade, psnr, read_folder, search, seven_pictures, timed

Denoiser = Callable[[Tensor, float], Tensor]
Pairs = list[tuple[Tensor, Tensor]]
_WHITE_SIGMA, _REAL_SIGMA_GUESS, _SEARCH_SIDE = 25 / 255, 0.04, 160


class Point(NamedTuple):
    name: str
    decibels: float
    seconds: float
    """For a megapixel."""


def from_scikit_image(function: Callable[..., np.ndarray], options: Callable[[float], dict[str, object]]) -> Denoiser:
    def denoised(z: Tensor, sigma: float) -> Tensor:
        is_colour = z.shape[1] == 3
        picture = z[0].permute(1, 2, 0).squeeze(2).numpy()
        colour = {"convert2ycbcr": True} if is_colour and function is restoration.denoise_wavelet else {}
        result = function(picture, channel_axis=2 if is_colour else None, **options(sigma), **colour)
        return torch.from_numpy(np.atleast_3d(result)).permute(2, 0, 1)[None].float()

    return denoised


def other_denoisers(data: Path, kind: str) -> dict[str, Denoiser]:
    return {
        "wavelets": from_scikit_image(restoration.denoise_wavelet, lambda sigma: {"sigma": sigma, "wavelet": "db4"}),
        "total variation": from_scikit_image(restoration.denoise_tv_chambolle, lambda sigma: {"weight": sigma}),
        "non-local means": from_scikit_image(
            restoration.denoise_nl_means,
            lambda sigma: {"h": 0.7 * sigma, "sigma": sigma, "patch_size": 5, "patch_distance": 6},
        ),
        "FFDNet": peers.ffdnet(data / "ffdnet" / f"{kind}.npz"),
    }


def scored(name: str, denoiser: Denoiser, sigma: float, pairs: Pairs) -> Point:
    denoiser(pairs[0][0][..., :64, :64], sigma)
    runs = [(*timed(denoiser, z, sigma), clean) for z, clean in pairs]
    seconds = np.median([1e6 * time / clean[0, 0].numel() for _, time, clean in runs])
    return Point(name, float(np.mean([psnr(result, clean) for result, _, clean in runs])), float(seconds))


def best_sigma(denoiser: Denoiser, pairs: Pairs, start: float) -> float:
    """One for the whole set, searched against the originals of a corner of each picture."""
    z, clean = (
        torch.cat([each[..., :_SEARCH_SIDE, :_SEARCH_SIDE] for each in side]) for side in zip(*pairs, strict=True)
    )
    return search(lambda sigma: psnr(torch.cat([denoiser(one[None], sigma) for one in z]), clean), start, ratio=1.2)


def points(pairs: Pairs, others: dict[str, Denoiser], start: float) -> list[Point]:
    """`restore` is told nothing."""
    found = [scored(name, denoiser, best_sigma(denoiser, pairs, start), pairs) for name, denoiser in others.items()]
    found.append(scored('restore, method="tntf"', lambda z, _: restore(z, method="tntf"), 0, pairs))
    return [*found, scored("restore", lambda z, _: restore(z), 0, pairs)]


def has_room_on_the_left(point: Point, found: list[Point]) -> bool:
    """A label can only run into a point of about its own height, so it goes on the side away from the nearest."""
    nearest = min((other for other in found if other != point), key=lambda other: abs(other.decibels - point.decibels))
    return nearest.seconds > point.seconds


def plot(panels: dict[str, list[Point]], path: Path) -> None:
    figure, axes = plt.subplots(1, len(panels), figsize=(9, 3.4), dpi=100, layout="constrained")
    for axis, (title, found) in zip(axes, panels.items(), strict=True):
        for point in found:
            name, decibels, seconds = point
            colour = "#0969da" if name.startswith("restore") else "#57606a"
            axis.scatter(seconds, decibels, color=colour, zorder=2)
            offset, side = ((-6, -3), "right") if has_room_on_the_left(point, found) else ((6, -3), "left")
            place = {"xytext": offset, "textcoords": "offset points", "ha": side}
            axis.annotate(name.removeprefix("restore, "), (seconds, decibels), color=colour, fontsize=9, **place)
        axis.set(title=title, xscale="log", xlabel="seconds a megapixel, on two CPU cores", ylabel="PSNR (dB)")
        axis.margins(0.7, 0.15)
        least, most = axis.get_xlim()
        axis.xaxis.set_major_locator(LogLocator(subs=(1, 3) if most < 1000 * least else (1,)))
        axis.xaxis.set_major_formatter("{x:g}")
        axis.xaxis.set_minor_formatter("")
        axis.grid(alpha=0.25)
    figure.savefig(path)


def quality_and_time(data: Path, output: Path) -> Rows:
    noisy, truths = (read_folder(data / "cc15" / name, "RGB") for name in ("noisy", "truth"))
    pairs = [(z[None], clean[None]) for z, clean in zip(noisy, truths, strict=True)]
    real = points(pairs, other_denoisers(data, "colour"), _REAL_SIGMA_GUESS)
    pairs = [(degrade(x, None, _WHITE_SIGMA, seed), x) for seed, x in enumerate(seven_pictures(data).split(1))]
    # BM3D is too slow to be searched, and is made for the true σ.
    white = [scored("BM3D", lambda z, sigma: peers.bm3d(z, None, sigma), _WHITE_SIGMA, pairs)]
    white += points(pairs, other_denoisers(data, "grey"), _WHITE_SIGMA)
    plot({"Real camera noise (cc15)": real, "White noise, σ 25/255 (Set12)": white}, output / "overview.png")
    yield ["", "camera noise: PSNR", "seconds a megapixel", "white noise: PSNR", "seconds a megapixel"]
    on_real = {name: (decibels, f"{seconds:.2g}") for name, decibels, seconds in real}
    for name, decibels, seconds in white:
        yield [name, *on_real.get(name, ("", "")), decibels, f"{seconds:.2g}"]

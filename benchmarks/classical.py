"""Picture quality of the default `TNTF`, and of what `restore` adds: borders, σ, colour, tiles and other data terms."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from scipy.interpolate import griddata
from torch import Tensor

from tntf_torch import TNTF, LinearOperator, restore

from common import BOX, arguments, degrade, five_conditions, inner, levin, psnr, read_folder, seven_pictures, table

Rows = Iterator[list[Any]]


def conditions(data: Path) -> Rows:
    clean = seven_pictures(data)
    for name, kernel, sigma in five_conditions(data):
        z = degrade(clean, kernel, sigma)
        yield [
            name,
            *(psnr(x, clean) for x in (z, TNTF.paper(kernel)(z, sigma), TNTF(kernel, boundary="circular")(z, sigma))),
        ]


def borders(data: Path) -> Rows:
    scenes = seven_pictures(data)
    for name, kernel in (("box 5×5", BOX), ("levin2", levin(data, 2))):
        clean, cropped, periodic = (
            inner(scenes),
            inner(degrade(scenes, kernel, 0.01)),
            TNTF(kernel, boundary="circular"),
        )
        results = periodic(degrade(clean, kernel, 0.01), 0.01), TNTF(kernel)(cropped, 0.01), periodic(cropped, 0.01)
        yield [name, *(psnr(result, clean) for result in results)]


def estimated_noise(data: Path, method: str, every: int) -> Rows:
    """The pictures take the four blurs in turn."""
    kernels = [condition.kernel for condition in five_conditions(data)[:4]]
    for folder in ("set12", "bsd68"):
        pictures = read_folder(data / folder)[::every]
        for blurred, sigmas in ((True, (0.005, 0.02, 0.05, 0.1)), (False, (0.04, 0.1))):
            losses = []
            for sigma in sigmas:
                differences = []
                for index, picture in enumerate(pictures):
                    kernel = kernels[index % 4] if blurred else None
                    z = degrade(picture[None], kernel, sigma, index, "reflect")
                    given, estimated = (
                        psnr(restore(z, kernel, sigma=s, method=method), picture[None]) for s in (sigma, None)
                    )
                    differences.append(given - estimated)
                losses.append(f"{np.mean(differences):.2f} (σ {sigma})")
            yield [method, f"{folder}, {len(pictures)} pictures", "blurred" if blurred else "sharp", ", ".join(losses)]


def colour(data: Path) -> Rows:
    clean, kernel = torch.stack(read_folder(data / "set3c", "RGB")), levin(data, 4)
    z = degrade(clean, kernel, 0.03)
    yield [psnr(TNTF(kernel, boundary="circular", colour=joint)(z, 0.03), clean) for joint in (False, True)]


def tiling(data: Path) -> Rows:
    clean, kernel = torch.stack(read_folder(data / "set12")[7:9]), levin(data, 4)
    z = degrade(clean, kernel, 0.01, boundary="reflect")
    for method in ("tntf", "learned"):
        yield [method, *(f"{psnr(restore(z, kernel, method=method, tile=tile), clean):.3f}" for tile in (None, 128))]


def interpolated(z: Tensor, known: Tensor) -> Tensor:
    places, everywhere = np.nonzero(known[0].numpy()), tuple(np.indices(z.shape[1:]))
    linear, nearest = (griddata(places, z[known], everywhere, method) for method in ("linear", "nearest"))
    return torch.from_numpy(np.where(np.isnan(linear), nearest, linear)).float()[None]


def gaps(data: Path) -> Rows:
    clean, layers = seven_pictures(data), (TNTF(), TNTF(regularizer="dct"))
    for share in (0.2, 0.5):
        known = torch.rand(clean.shape, generator=torch.Generator().manual_seed(1)) > share
        z = degrade(clean, None, 0.01) * known
        results = (
            torch.stack(list(map(interpolated, z, known))),
            *(layer(z, 0.01, data_weights=known) for layer in layers),
        )
        yield [f"{share:.0%} of pixels dead, σ .01 (linear)", *(psnr(result, clean) for result in results)]
    z = degrade(F.avg_pool2d(clean, 2), None, 0.005)
    enlarged = (layer(z, 0.005, operator=LinearOperator.downsampling(2)) for layer in layers)
    results = F.interpolate(z, scale_factor=2, mode="bicubic"), *enlarged
    yield ["2× super-resolution, σ .005 (bicubic)", *(psnr(result, clean) for result in results)]


def main() -> None:
    options = arguments(__doc__, every=1)
    data = options.data
    table(("periodic, σ given", "input", "TNTF.paper", "TNTF"), conditions(data))
    table(("σ .01", "periodic data", "crops, unknown border", "crops, periodic solver"), borders(data))
    table(("set3c, levin4, σ .03: separate channels", "luma/chroma"), colour(data))
    table(("levin4, σ .01", "whole", "tiles of 128"), tiling(data))
    table(("task (baseline)", "interpolation", "TNTF", 'regularizer="dct"'), gaps(data))
    rows = (
        row
        for method, every in (("tntf", 1), ("learned", 9))
        for row in estimated_noise(data, method, every * options.every)
    )
    table(("method", "pictures", "input", "dB lost by leaving σ out"), rows)


if __name__ == "__main__":
    main()

"""`LearnedTNTF` beside BM3D and the classical layer."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torchvision.utils import save_image

from tntf_torch import TNTF, LearnedTNTF, load_kernel

import drawings
import peers
from common import BOX, arguments, degrade, five_conditions, levin, psnr, read_folder, seven_pictures, table, timed

Rows = Iterator[list[Any]]


def beside_bm3d(data: Path) -> Rows:
    clean = seven_pictures(data)
    for name, kernel, sigma in five_conditions(data):
        z, layer = degrade(clean, kernel, sigma), LearnedTNTF.pretrained(kernel, boundary="circular")
        layer(z[:1], sigma)
        ours, our_time = timed(lambda: torch.cat([layer(image[None], sigma) for image in z]))  # noqa: B023
        theirs, their_time = timed(peers.bm3d, z, kernel, sigma)
        scores = psnr(theirs, clean), psnr(ours, clean)
        yield [name, *scores, scores[1] - scores[0], f"{their_time / our_time:.0f}×"]


def denoising(data: Path) -> Rows:
    for folder in ("set12", "bsd68"):
        scores = []
        for seed, picture in enumerate(read_folder(data / folder)):
            z = degrade(picture[None], None, 25 / 255, seed)
            scores.append([psnr(layer(z, 25 / 255), picture[None]) for layer in (TNTF(), LearnedTNTF.pretrained())])
        yield [folder, *np.mean(scores, 0)]


def colour(data: Path) -> Rows:
    clean, kernel = torch.stack(read_folder(data / "set3c", "RGB")), levin(data, 4)
    layers = TNTF(kernel, boundary="circular", colour=True), LearnedTNTF.pretrained(kernel, boundary="circular")
    results = [layer(degrade(clean, kernel, 0.03), 0.03) for layer in layers]
    for name, chosen in (("set3c", slice(None)), ("Leaves", slice(1, 2))):
        yield [name, *(psnr(result[chosen], clean[chosen]) for result in results)]


def breadth(data: Path, output: Path) -> Rows:
    """Each cell is the least gain over the classical layer, among the kernels, and the kernel that has it.

    A second figure leaves out the kernels for which `method="auto"` takes the classical layer.
    """
    kernels = {"none": None, "box 5": BOX, "levin4": levin(data, 4), "Gaussian 51×51": load_kernel("gaussian:6.2")}
    kernels |= {name: load_kernel(name) for name in ("gaussian:0.6", "disk:8", "motion:51,45")}
    pictures = {
        "photograph": seven_pictures(data)[:1],
        "text": drawings.text(),
        "drawing": drawings.square_circle(),
        "microscopy (drawn)": drawings.fluorescence(),
    }
    shown = []
    for name, clean in pictures.items():
        cells = []
        for sigma in (0.002, 0.01, 0.05, 0.2):
            gains = {}
            for label, kernel in kernels.items():
                z = degrade(clean, kernel, sigma, boundary="reflect")
                classical, learned = (layer(z, sigma) for layer in (TNTF(kernel), LearnedTNTF.pretrained(kernel)))
                gains[label] = psnr(learned, clean) - psnr(classical, clean)
                if (label, sigma) in (("levin4", 0.01), ("none", 0.2)):
                    shown += [z, classical, learned]
            worst = min(gains, key=gains.__getitem__)
            cells.append(f"{gains[worst]:+.2f} ({worst})")
        yield [name, *cells]
    output.mkdir(parents=True, exist_ok=True)
    save_image(torch.cat(shown), output / "breadth.png", nrow=6)


def main() -> None:
    options = arguments(__doc__)
    table(("periodic, σ given", "BM3D", "LearnedTNTF", "gain", "faster by"), beside_bm3d(options.data))
    table(("σ 25/255", "TNTF", "LearnedTNTF"), denoising(options.data))
    table(("levin4, σ .03", "TNTF, luma/chroma", "LearnedTNTF"), colour(options.data))
    table(("least gain over TNTF", "σ .002", "σ .01", "σ .05", "σ .2"), breadth(options.data, options.output))


if __name__ == "__main__":
    main()

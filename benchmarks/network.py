"""The shipped network beside published ones, on JPEGs, and on pictures unlike those that it was trained on."""

import io
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torchvision.utils import save_image

from tntf_torch import TNTF, LearnedTNTF, load_kernel, restore

import drawings
import peers
from common import BOX, Rows, degrade, five_conditions, levin, psnr, read, read_folder, seven_pictures

# Zhang, Van Gool and Timofte's USRNet-tiny (2020), run under the same protocol.
_USRNET_TINY = (32.79, 28.70, 32.51, 28.39, 30.53)


def white_noise(data: Path) -> Rows:
    yield ["σ 15, 25 and 50 of 255", "FFDNet", "`LearnedTNTF`"]
    for folder, mode, kind in (("set12", "L", "grey"), ("bsd68", "L", "grey"), ("set3c", "RGB", "colour")):
        methods = peers.ffdnet(data / "ffdnet" / f"{kind}.npz"), LearnedTNTF.pretrained()
        pictures, sigmas = [each[None] for each in read_folder(data / folder, mode)], np.array([15, 25, 50]) / 255
        scores = [
            [[psnr(method(degrade(clean, None, sigma, seed), sigma), clean) for sigma in sigmas] for method in methods]
            for seed, clean in enumerate(pictures)
        ]
        yield [folder, *(", ".join(f"{score:.2f}" for score in each) for each in np.mean(scores, 0))]


def colour_deblurring(data: Path) -> Rows:
    """The blur is periodic, the noise is not clipped, σ is given, and the result is rounded to 8 bits."""
    clean, shakes = torch.stack(read_folder(data / "set3c", "RGB")), {f"levin{n}": levin(data, n) for n in (2, 4)}
    conditions = [(name, kernel, sigma) for name, kernel in shakes.items() for sigma in (0.01, 0.03)]
    conditions.append(("Gaussian 1.6", load_kernel("gaussian:1.6"), 0.01))
    yield ["set3c", *(f"{name}, σ {sigma}" for name, _, sigma in conditions), "mean"]
    yield ["USRNet-tiny", *_USRNET_TINY, np.mean(_USRNET_TINY)]
    for label, layer in (
        ("`LearnedTNTF`", LearnedTNTF.pretrained(boundary="circular")),
        ("`TNTF(colour=True)`", TNTF(boundary="circular", colour=True)),
        ("`TNTF`", TNTF(boundary="circular")),
    ):
        results = (layer(degrade(clean, kernel, sigma), sigma, kernel=kernel) for _, kernel, sigma in conditions)
        scores = [psnr((255 * result).round() / 255, clean) for result in results]
        yield [label, *scores, np.mean(scores)]


def jpeg(data: Path) -> Rows:
    def measure_gain(path: Path, mode: str, quality: int) -> float:
        with Image.open(path) as picture:
            picture.convert(mode).save(file := io.BytesIO(), "JPEG", quality=quality)
        clean, z = read(path, mode)[None], read(file, mode)[None]
        return psnr(restore((255 * z).round().byte()) / 255, clean) - psnr(z, clean)

    qualities = (10, 30, 60)
    yield ["gain of `restore`", *(f"quality {quality}" for quality in qualities)]
    for folder, mode in (("set12", "L"), ("set3c", "RGB")):
        paths = sorted((data / folder).glob("*.png"))
        yield [folder, *(np.mean([measure_gain(path, mode, quality) for path in paths]) for quality in qualities)]


def fast_method(data: Path) -> Rows:
    sets = {"set12": seven_pictures(data), "set3c": torch.stack(read_folder(data / "set3c", "RGB"))}
    yield ['dB lost by `method="fast"`', *sets]
    for name, kernel, sigma in five_conditions(data):
        pairs = [(degrade(clean, kernel, sigma, boundary="reflect"), clean) for clean in sets.values()]
        yield [name, *(psnr(restore(z, kernel), x) - psnr(restore(z, kernel, method="fast"), x) for z, x in pairs)]


def wrong_sigma(data: Path) -> Rows:
    clean, layer, sigma = seven_pictures(data), LearnedTNTF.pretrained(), 25 / 255
    z, factors = degrade(clean, None, sigma), (0.7, 1, 1.4)
    yield ["σ given, over the true one", *map(str, factors)]
    yield ["PSNR", *(psnr(layer(z, factor * sigma), clean) for factor in factors)]


def other_scenes(data: Path, output: Path) -> Rows:
    """Each cell is the least gain over the classical layer, among the kernels, and the kernel that has it."""
    kernels = {"none": None, "box 5": BOX, "levin4": levin(data, 4), "Gaussian 51×51": load_kernel("gaussian:6.2")}
    kernels |= {name: load_kernel(name) for name in ("gaussian:0.6", "disk:8", "motion:51,45")}
    pictures = {
        "photograph": seven_pictures(data)[:1],
        "text": drawings.text(),
        "drawing": drawings.square_circle(),
        "microscopy": drawings.fluorescence(),
    }
    shown, sigmas = [], (0.002, 0.01, 0.05, 0.2)
    yield ["least gain over `TNTF`", *(f"σ {sigma}" for sigma in sigmas)]
    for name, clean in pictures.items():
        cells = []
        for sigma in sigmas:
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
    save_image(torch.cat(shown), output / "other-scenes.png", nrow=6)

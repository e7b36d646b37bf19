"""The shipped network beside FFDNet and the weights of release 0.1.0: time, white noise, blur and borders."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tntf_torch import TNTF, LearnedTNTF, load_kernel, restore

import peers
from common import arguments, degrade, five_conditions, inner, psnr, read, read_folder, seven_pictures, table, timed

Rows = Iterator[list[Any]]
FIRST_WEIGHTS = Path(__file__).parents[1] / "tests" / "stored" / "shipped-weights-1.npz"
_ROUNDS = 3


def times(data: Path, weights: Path | None) -> Rows:
    """The least of a few rounds, in each of which every method takes its turn."""
    tiles = [read(path, "RGB")[None] for path in sorted((data / "cc15" / "noisy").glob("*.png"))[:4]]
    noisy = torch.cat([torch.cat(tiles[:2], 3), torch.cat(tiles[2:], 3)], 2)
    for name, channels in (("colour", 3), ("grey", 1)):
        for kernel in (None, load_kernel("motion:21,30")):
            z = noisy[:, :channels] if kernel is None else degrade(noisy[:, :channels], kernel, 0.01)
            methods = [partial(restore, z, kernel, weights=path) for path in (FIRST_WEIGHTS, weights)]
            methods += [partial(peers.ffdnet(data / "ffdnet" / f"{name}.npz"), z, 0.05)] * (kernel is None)
            least = (
                np.min([[timed(method)[1] for method in methods] for _ in range(_ROUNDS)], 0) * 1e6 / z[0, 0].numel()
            )
            label = f"{name}, {'no kernel' if kernel is None else '21-pixel motion'}"
            yield [label, least[2] if kernel is None else "", least[0], least[1], least[1] / least[0]]


def white_noise(data: Path, weights: Path | None) -> Rows:
    for folder, mode, name in (("set12", "L", "grey"), ("bsd68", "L", "grey"), ("set3c", "RGB", "colour")):
        methods = [peers.ffdnet(data / "ffdnet" / f"{name}.npz")]
        methods += [LearnedTNTF.pretrained(weights=path) for path in (FIRST_WEIGHTS, weights)]
        for level in (15, 25, 50):
            scores = []
            for seed, clean in enumerate(read_folder(data / folder, mode)):
                z = degrade(clean[None], None, level / 255, seed)
                scores.append([psnr(method(z, level / 255), clean[None]) for method in methods])
            means = np.mean(scores, 0)
            yield [f"{folder}, σ {level}", *means, f"{means[2] - means[0]:+.2f}"]


def blurs(data: Path, weights: Path | None) -> Rows:
    """The cost of a border is the loss on crops of a blurred scene, against the same crops blurred periodically."""
    scenes = seven_pictures(data)
    for name, kernel, sigma in five_conditions(data)[:4]:
        z, crops = degrade(scenes, kernel, sigma), inner(scenes)
        first, shipped = (
            psnr(LearnedTNTF.pretrained(kernel, boundary="circular", weights=path)(z, sigma), scenes)
            for path in (FIRST_WEIGHTS, weights)
        )
        costs = [
            psnr(make(kernel, boundary="circular")(degrade(crops, kernel, sigma), sigma), crops)
            - psnr(make(kernel)(inner(z), sigma), crops)
            for make in (TNTF, partial(LearnedTNTF.pretrained, weights=weights))
        ]
        yield [name, first, shipped, f"{shipped - first:+.2f}", *costs]


def main() -> None:
    options = arguments(__doc__, parts="times,white,blurs", weights="")
    given = options.data, Path(options.weights) if options.weights else None
    warnings.simplefilter("ignore")
    if "times" in options.parts:
        table(("seconds a megapixel", "FFDNet", "0.1.0", "shipped", "share of 0.1.0"), times(*given))
    if "white" in options.parts:
        table(("white noise", "FFDNet", "0.1.0", "shipped", "against FFDNet"), white_noise(*given))
    if "blurs" in options.parts:
        table(("periodic blur", "0.1.0", "shipped", "gain", "border's cost, TNTF", "and shipped"), blurs(*given))


if __name__ == "__main__":
    main()

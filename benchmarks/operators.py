"""Degradations other than blur: missing pixels, super-resolution, and MRI beside deepinv's TV."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import deepinv
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from tntf_torch import TNTF, DeepinvReconstructor, LearnedTNTF, LinearOperator

from common import arguments, degrade, psnr, read_folder, search, seven_pictures, table, timed

Rows = Iterator[list[Any]]
_TV_STEPS = (25, 50, 100)


def missing_and_enlarged(data: Path) -> Rows:
    layers, halve = (TNTF(regularizer="dct"), LearnedTNTF.pretrained()), LinearOperator.downsampling(2)
    filled, enlarged = [], []
    for seed, picture in enumerate(read_folder(data / "set12")):
        clean = picture[None]
        alive = torch.rand(clean.shape, generator=torch.Generator().manual_seed(seed)) > 0.5
        z = degrade(clean, None, 0.01, seed) * alive
        filled.append([psnr(layer(z, 0.01, data_weights=alive), clean) for layer in layers])
        z = degrade(halve.forward(clean), None, 0.005, seed)
        results = (
            F.interpolate(z, scale_factor=2, mode="bicubic"),
            *(layer(z, 0.005, operator=halve) for layer in layers),
        )
        enlarged.append([psnr(result, clean) for result in results])
    yield ["half the pixels missing, σ .01", "", *np.mean(filled, 0)]
    yield ["2× super-resolution, σ .005", *np.mean(enlarged, 0)]


def magnetic_resonance(data: Path) -> Rows:
    """A quarter of the lines, and σ .01. TV's weight is searched on the first picture, against its original."""
    scenes, random = seven_pictures(data), torch.Generator().manual_seed(0)
    mask = deepinv.physics.generator.RandomMaskGenerator((2, 256, 256), acceleration=4, rng=random).step()["mask"]
    physics = deepinv.physics.MRI(mask=mask, noise_model=deepinv.physics.GaussianNoise(0.01, rng=random))
    y = physics(torch.cat([scenes, 0 * scenes], 1))

    @torch.no_grad()
    def total_variation(y: Tensor, weight: float, steps: int) -> Tensor:
        prior = deepinv.optim.TVPrior()
        prior.TVModel = deepinv.models.TVDenoiser(tau=0.5, n_it_max=5)
        model = deepinv.optim.FISTA(
            prior=prior, data_fidelity=deepinv.optim.L2(), stepsize=1.0, lambda_reg=weight, max_iter=steps
        )
        return model(y, physics)

    def row(name: str, method: Any) -> list[Any]:
        method(y[:1])
        result, seconds = timed(lambda: torch.cat([method(each[None]) for each in y]))
        return [name, psnr(result.norm(dim=1, keepdim=True), scenes), seconds / len(y)]

    def score(steps: int, weight: float) -> float:
        return psnr(total_variation(y[:1], weight, steps).norm(dim=1, keepdim=True), scenes[:1])

    for steps in _TV_STEPS:
        weight = search(partial(score, steps), 0.004, 1.5)
        yield row(f"deepinv TV, {steps} steps", partial(total_variation, weight=weight, steps=steps))
    for name, layer in (("TNTF", TNTF()), ("LearnedTNTF", LearnedTNTF.pretrained())):
        yield row(name, partial(DeepinvReconstructor(layer), physics=physics))


def main() -> None:
    options = arguments(__doc__)
    table(("Set12", "bicubic", 'TNTF, "dct"', "LearnedTNTF"), missing_and_enlarged(options.data))
    table(("MRI", "PSNR", "seconds a picture"), magnetic_resonance(options.data))


if __name__ == "__main__":
    main()

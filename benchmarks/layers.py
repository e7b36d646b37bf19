"""Degradations other than blur: missing pixels, super-resolution, and MRI beside deepinv's TV."""

from functools import partial
from pathlib import Path
from typing import Any

import deepinv
import numpy as np
import torch
import torch.nn.functional as F
from scipy.interpolate import griddata
from torch import Tensor

from tntf_torch import TNTF, DeepinvReconstructor, LearnedTNTF, LinearOperator

from common import Rows, degrade, psnr, search, seven_pictures, timed

_TV_STEPS = (25, 50, 100)


def interpolate_linearly(z: Tensor, known: Tensor) -> Tensor:
    places, everywhere = np.nonzero(known[0, 0].numpy()), tuple(np.indices(z.shape[2:]))
    linear, nearest = (griddata(places, z[known], everywhere, method) for method in ("linear", "nearest"))
    return torch.from_numpy(np.where(np.isnan(linear), nearest, linear)).float()[None, None]


def gaps_and_downsampling(data: Path) -> Rows:
    yield ["", "linear or bicubic", "`TNTF`", '`regularizer="dct"`', "`LearnedTNTF`"]
    clean, layers = seven_pictures(data), (TNTF(), TNTF(regularizer="dct"), LearnedTNTF.pretrained())
    for share in (0.2, 0.5):
        known = torch.rand(clean.shape, generator=torch.Generator().manual_seed(1)) > share
        z = degrade(clean, None, 0.01) * known
        results = [torch.cat(list(map(interpolate_linearly, z.split(1), known.split(1))))]
        results += [layer(z, 0.01, data_weights=known) for layer in layers]
        yield [f"{share:.0%} of the pixels missing, σ .01", *(psnr(result, clean) for result in results)]
    halve = LinearOperator.downsampling(2)
    z = degrade(halve.forward(clean), None, 0.005)
    results = [F.interpolate(z, scale_factor=2, mode="bicubic"), *(layer(z, 0.005, operator=halve) for layer in layers)]
    yield ["2× super-resolution, σ .005", *(psnr(result, clean) for result in results)]


def magnetic_resonance(data: Path) -> Rows:
    """A quarter of the lines, and σ .01. TV's weight is searched on the first picture, against its original."""
    yield ["MRI", "PSNR", "seconds a picture"]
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
    for name, layer in (("`TNTF`", TNTF()), ("`LearnedTNTF`", LearnedTNTF.pretrained())):
        yield row(name, partial(DeepinvReconstructor(layer), physics=physics))

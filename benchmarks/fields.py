"""Blur that varies across the frame: a given field beside even blur, and a field measured on stars."""

from pathlib import Path

import numpy as np
import torch

from tntf_torch import KernelField, estimate_kernel, restore
from tntf_torch._physics import kernels

from common import Rows, degrade, psnr, read, read_folder, seconds
from shake import draw_path, draw_turning_field, trace_softly

_SKY, _APERTURE = 100, 5


def make_fields() -> dict[str, KernelField]:
    random = np.random.default_rng(0)
    widening = [kernels.gaussian(1 + 0.5 * (down**2 + across**2)) for down in (-1, 0, 1) for across in (-1, 0, 1)]
    unrelated = [trace_softly(draw_path(random, 19)).double() for _ in range(9)]
    stacks = (kernels.stack_centred(each)[:, 0].unflatten(0, (3, 3)).float() for each in (widening, unrelated))
    fields = [draw_turning_field(random, 19, 3), *(KernelField(k / k.sum((2, 3), keepdim=True)) for k in stacks)]
    return dict(
        zip(("a turning camera", "a lens, softer in the corners", "nine unrelated shakes"), fields, strict=True)
    )


def given(data: Path) -> Rows:
    """Even blur has the mean score of a corner's kernel, an edge's and the centre's, weighted by how many there are."""
    yield ["3×3 field", "even blur", "the field", "its time, grey", "and colour"]
    grey, colour = (
        torch.stack(read_folder(data / "set12")[7:10]),
        read(next((data / "cc15" / "truth").iterdir()), "RGB"),
    )
    for name, field in make_fields().items():
        scores = [
            psnr(restore(degrade(grey, each, 0.01, boundary="reflect"), each), grey)
            for each in (field, field.kernels[0, 0], field.kernels[1, 2], field.kernels[1, 1])
        ]
        ratios = [
            np.divide(
                *(seconds(restore, degrade(x, k, 0.01, boundary="reflect"), k) for k in (field, field.kernels[1, 1]))
            )
            for x in (grey[:1], colour[None])
        ]
        yield [name, np.average(scores[1:], weights=(4, 4, 1)), scores[0], *ratios]


def draw_stars(seed: int, side: int = 384, count: int = 10) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Counts, and the places and the light of their stars, whose deviation grows from 1.1 to 2.6 in the corners."""
    random, pixels = np.random.default_rng(seed), np.indices((side, side))
    places = (np.indices((count, count)).reshape(2, -1).T + random.uniform(0.35, 0.65, (count**2, 2))) * side / count
    fluxes, sky = np.exp(random.uniform(np.log(1e4), np.log(2e5), count**2)), np.full((side, side), float(_SKY))
    for place, flux in zip(places, fluxes, strict=True):
        variance = (1.1 + 3 * np.square(place / side - 0.5).sum()) ** 2
        sky += flux / (2 * np.pi * variance) * np.exp(-np.square(pixels - place[:, None, None]).sum(0) / 2 / variance)
    return random.poisson(sky).astype(np.float32), places, fluxes


def stars() -> Rows:
    yield ["error in a star's light", "least", "median", "greatest"]
    counts, places, fluxes = draw_stars(0)
    apertures = [np.hypot(*(np.indices(counts.shape) - place[:, None, None])) < _APERTURE for place in places]
    results = {
        "input": counts,
        "one kernel": restore(counts, estimate_kernel(counts)),
        "a field": restore(counts, estimate_kernel(counts, field=True)),
    }
    for name, result in results.items():
        errors = np.array([(result[inside] - _SKY).sum() for inside in apertures]) / fluxes - 1
        yield [name, *(f"{each:+.1%}" for each in np.quantile(errors, (0, 0.5, 1)))]

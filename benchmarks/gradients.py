"""The size of the gradient, ‖Jᵀw‖ / ‖w‖ for a random w, and how well the implicit one agrees with the unrolled one."""

from collections.abc import Callable
from pathlib import Path
from unittest import mock

import torch
from torch import Tensor

from tntf_torch import TNTF
from tntf_torch._layers.unrolling import classical

from common import BOX, Rows, degrade, seven_pictures

COUNTS = 10, 60, 200, 400


def pullback(layer: TNTF, z: Tensor) -> Tensor:
    z, direction = z.clone().requires_grad_(), torch.randn(z.shape, generator=torch.Generator().manual_seed(1))
    return torch.autograd.grad(layer(z, 0.02), z, direction / direction.norm())[0].double().flatten()


def blur_crop(data: Path) -> Tensor:
    return degrade(seven_pictures(data)[:1, :, 32:128, 80:176], BOX, 0.02)


def sizes(data: Path) -> Rows:
    z = blur_crop(data)

    def row(name: str, make: Callable[..., TNTF], **options: bool) -> list[str]:
        layers = (make(BOX, iterations=count, **options) for count in COUNTS)
        return [name, *(f"{pullback(layer, z).norm():.2g}" for layer in layers)]

    yield ["iterations", *COUNTS]
    yield row("`TNTF`", TNTF)
    yield row("`TNTF.paper`", TNTF.paper)
    yield row("`TNTF.paper`, true gradient", TNTF.paper, hold_weights=False)
    with mock.patch.multiple(classical, ESTIMATES=range(1, 401), PAPER_ESTIMATES=range(1, 401)):
        yield row("the paper's weights, estimated at every step", TNTF.paper, hold_weights=False)
        yield row("the default's weights, estimated at every step", TNTF)


def implicit(data: Path) -> Rows:
    z = blur_crop(data)

    def cosine(count: int) -> str:
        layers = (TNTF(BOX, iterations=count, differentiation=way) for way in ("unrolled", "implicit"))
        return f"{torch.cosine_similarity(*(pullback(layer, z) for layer in layers), dim=0):.3f}"

    counts = 100, 400, 1000
    yield ["iterations", *counts]
    yield ["cosine of the implicit and the unrolled gradient", *map(cosine, counts)]

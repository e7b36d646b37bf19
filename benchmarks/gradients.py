"""The size of the gradient, ‖Jᵀw‖ / ‖w‖ for a random w, and how well the implicit one agrees with the unrolled one."""

from collections.abc import Callable
from unittest import mock

import torch
from torch import Tensor

from tntf_torch import TNTF
from tntf_torch._layers.unrolling import classical

from common import BOX, arguments, degrade, seven_pictures, table

COUNTS = 10, 60, 200, 400


def pullback(layer: TNTF, z: Tensor) -> Tensor:
    z, direction = z.clone().requires_grad_(), torch.randn(z.shape, generator=torch.Generator().manual_seed(1))
    return torch.autograd.grad(layer(z, 0.02), z, direction / direction.norm())[0].double().flatten()


def main() -> None:
    z = degrade(seven_pictures(arguments(__doc__).data)[:1, :, 32:128, 80:176], BOX, 0.02)

    def row(name: str, make: Callable[..., TNTF], **options: bool) -> list[str]:
        layers = (make(BOX, iterations=count, **options) for count in COUNTS)
        return [name, *(f"{pullback(layer, z).norm():.2g}" for layer in layers)]

    rows = [
        row("TNTF", TNTF),
        row("TNTF.paper", TNTF.paper),
        row("TNTF.paper, true gradient", TNTF.paper, hold_weights=False),
    ]
    with mock.patch.multiple(classical, ESTIMATES=range(1, 401), PAPER_ESTIMATES=range(1, 401)):
        rows += [row("the paper's weights, estimated at every step", TNTF.paper, hold_weights=False)]
        rows += [row("the default's weights, estimated at every step", TNTF)]
    table(("iterations", *map(str, COUNTS)), rows)

    def cosine(count: int) -> str:
        pair = (pullback(TNTF(BOX, iterations=count, differentiation=way), z) for way in ("unrolled", "implicit"))
        return f"{torch.cosine_similarity(*pair, dim=0):.4f}"

    table(("iterations", "cosine of implicit and unrolled"), ([count, cosine(count)] for count in (100, 400, 1000)))


if __name__ == "__main__":
    main()

"""Fit a table of the default `TNTF` setting on the training pictures, from its present values, and print it.

`--table` is "blur", "gaps" (other operators and data weights) or "inpainting" (gaps with the direct DCT).
"""

from unittest import mock

import torch
import torch.nn.functional as F
from torch import Tensor

from tntf_torch import TNTF, LinearOperator, blur
from tntf_torch._model import weights
from tntf_torch._training.samples import Batch, Samples

from common import arguments, read_folder


def deblurred(batch: Batch, step: int) -> Tensor:
    # Some longer runs, so that more iterations do no harm.
    layer = TNTF(batch.kernel, boundary=batch.boundary, iterations=80 if step % 6 == 0 else None)
    return layer(batch.degraded.requires_grad_(), batch.sigma)


def filled(batch: Batch, step: int, regularizer: str = "tntf") -> Tensor:
    """Inpainting, super-resolution and blur as an operator, in turn."""
    clean, sigma = batch.clean, torch.empty(len(batch.clean), 1, 1, 1).uniform_(-6.5, -2.5).exp()
    if step % 2:
        z, given = clean, {"data_weights": torch.rand_like(clean) > 0.8 * torch.rand_like(sigma)}
    else:
        if step % 4 or batch.kernel is None:
            factor = 2 + step % 3 // 2
            pair = lambda x: F.avg_pool2d(x, factor), lambda y: F.interpolate(y, scale_factor=factor) / factor**2
        else:
            kernel = batch.kernel
            pair = lambda x: blur(x, kernel, "circular"), lambda y: blur(y, kernel.flip(2, 3), "circular")
        z, given = pair[0](clean), {"operator": LinearOperator(*pair)}
    return TNTF(regularizer=regularizer)((z + sigma * torch.randn_like(z)).requires_grad_(), sigma, **given)


def main() -> None:
    options = arguments(__doc__, steps=450, table="blur")
    torch.manual_seed(0)
    restore, start, patch = {
        "blur": (deblurred, weights.FITTED, 64),
        "gaps": (filled, weights.FITTED_FOR_GAPS, 48),
        "inpainting": (lambda batch, _: filled(batch, 1, "dct"), weights.FITTED_FOR_INPAINTING, 36),
    }[options.table]
    samples = Samples(read_folder(options.data / "train-grey"), seed=0, batch_size=4, patch=patch, plain=True)
    table = torch.tensor(start)
    # The higher terms take larger values, so their coefficients must move more slowly.
    pace, change = (
        torch.tensor([1, 0.4, 0.5, 0.2, 0.15, 1, 0.4, 0.4])[: table.shape[1]],
        torch.zeros_like(table, requires_grad=True),
    )
    optimiser = torch.optim.Adam([change])
    for step in range(options.steps):
        optimiser.param_groups[0]["lr"] = 0.06 * (1 - step / options.steps)
        optimiser.zero_grad()
        batch = samples.batch(step)
        with mock.patch.object(weights, "constant", lambda *_: table + pace * change):
            restored = restore(batch, step)
        errors = (restored - batch.clean).square().mean((1, 2, 3))
        # A whole picture's PSNR is set by its detailed parts, so those crops count for more.
        detail = (batch.clean.diff().square().mean((1, 2, 3)) / 0.004).clamp_max(2)
        (detail * (errors + 1e-5).log()).mean().backward()
        torch.nn.utils.clip_grad_norm_([change], 0.3)
        optimiser.step()
    for row in (table + pace * change).tolist():
        print(tuple(round(value, 3) for value in row))


if __name__ == "__main__":
    main()

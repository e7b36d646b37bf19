"""Fit the constants of the default `TNTF` setting on the training pictures, and print the table."""

from unittest import mock

import torch
from common import arguments, read_folder

from tntf_torch import TNTF
from tntf_torch._model import weights
from tntf_torch._training.samples import Samples


def main() -> None:
    options = arguments(__doc__, steps=1200)
    samples = Samples(read_folder(options.data / "train-grey"), seed=0, batch_size=4, patch=64)
    table = torch.tensor(weights.FITTED, requires_grad=True)
    # The higher terms take larger values, so their coefficients must move more slowly.
    pace, change = torch.tensor([1, 0.4, 0.5, 0.2, 0.15]), torch.zeros_like(table, requires_grad=True)
    optimiser = torch.optim.Adam([change], 0.04)
    for step in range(options.steps):
        optimiser.param_groups[0]["lr"] = 0.04 * (1 - step / options.steps)
        optimiser.zero_grad()
        batch = samples.batch(step)
        # Some longer runs, so that more iterations do no harm.
        layer = TNTF(batch.kernel, boundary=batch.boundary, iterations=80 if step % 6 == 0 else None)
        with mock.patch.object(weights, "constant", lambda *_: table + pace * change):
            restored = layer(batch.degraded.requires_grad_(), batch.sigma)
        errors = (restored - batch.clean).square().mean((1, 2, 3))
        (errors + (0.1 * batch.sigma) ** 2 + 1e-5).log().mean().backward()
        torch.nn.utils.clip_grad_norm_([change], 0.3)
        optimiser.step()
    for row in (table + pace * change).tolist():
        print(tuple(round(value, 3) for value in row))


if __name__ == "__main__":
    main()

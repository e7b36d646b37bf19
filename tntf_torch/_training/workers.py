"""Makes training batches ahead in other processes, since a GPU learns from them faster than one core can."""

import os
import signal
from collections.abc import Iterator
from itertools import count

from torch.utils.data import DataLoader, Dataset

from .._ranks import Ranks
from .examples import Batch
from .real_pairs import RealSamples
from .simulate.batches import Samples

# Some batches take ten times as long as others, and they must come in order.
_BATCHES_AHEAD = 4


class _Batches(Dataset[Batch]):
    def __init__(self, samples: Samples | RealSamples, rank: int) -> None:
        self.samples, self.rank = samples, rank

    def __getitem__(self, step: int) -> Batch:
        return self.samples.batch(step, self.rank)


def _end_quietly_on_sigterm(worker: int) -> None:
    """A job scheduler signals every process, and torch would report the workers as failed."""
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))


def prefetch_batches(samples: Samples | RealSamples, ranks: Ranks, first_step: int, workers: int) -> Iterator[Batch]:
    """Without end. The workers take the steps in turn, and stop when the iterator is dropped."""
    loader = DataLoader(
        _Batches(samples, ranks.rank),
        batch_size=None,
        sampler=count(first_step),
        num_workers=workers,
        worker_init_fn=_end_quietly_on_sigterm,
        pin_memory=ranks.device.type == "cuda",
        prefetch_factor=_BATCHES_AHEAD if workers else None,
    )
    return iter(loader)

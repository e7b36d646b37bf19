"""This process's place among those that `torchrun` started."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from ._checks import as_device
from ._tensors.default_device import default_device

# Gloo's threads need the GIL to free the last exchange's tensors. Torch 2.6 holds it while it joins them, and so
# would hang if they had not yet had a turn.
_SETTLING_SECONDS = 0.25


class Ranks(NamedTuple):
    rank: int
    size: int
    device: torch.device

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, on every rank."""
        if self.size == 1:
            return [value]
        values = [None] * self.size
        dist.all_gather_object(values, value)
        return values

    def average_gradients(self, parameters: list[torch.Tensor]) -> None:
        """In one exchange. A parameter that no rank used gets a gradient of None, so that optimisers leave it alone."""
        if self.size == 1:
            return
        grads = [(torch.zeros_like(each) if each.grad is None else each.grad).flatten() for each in parameters]
        total = torch.cat([*grads, torch.stack([grad.any() for grad in grads])])
        dist.all_reduce(total)
        *means, used = (total / self.size).split([*map(len, grads), len(grads)])
        for parameter, mean, share in zip(parameters, means, used.tolist(), strict=True):
            parameter.grad = mean.view(parameter.shape) if share else None


@contextmanager
def join_process_group(device: str | None, *, exchange_tensors: bool = False) -> Iterator[Ranks]:
    """Join the group if there is one. Each rank takes its own GPU, unless `device` names one."""
    rank, size = int(os.environ.get("RANK", "0")), int(os.environ.get("WORLD_SIZE", "1"))
    local_rank = int(os.environ.get("LOCAL_RANK", "0"))
    chosen = default_device(local_rank) if device is None else as_device(device)
    has_own_gpu = False
    if chosen.type == "cuda":
        is_named = device is not None and torch.device(device).index is not None
        has_own_gpu = not is_named and int(os.environ.get("LOCAL_WORLD_SIZE", "1")) <= torch.cuda.device_count()
        if chosen.index is None:
            chosen = torch.device("cuda", local_rank % torch.cuda.device_count())
        torch.cuda.set_device(chosen)
    if size == 1:
        yield Ranks(0, 1, chosen)
        return
    # NCCL refuses ranks that share a GPU.
    backend = "nccl" if exchange_tensors and has_own_gpu else "gloo"
    # A rank with a light share may wait long for the others.
    dist.init_process_group(backend, timeout=timedelta(days=7))
    try:
        yield Ranks(rank, size, chosen)
    finally:
        time.sleep(_SETTLING_SECONDS)
        dist.destroy_process_group()

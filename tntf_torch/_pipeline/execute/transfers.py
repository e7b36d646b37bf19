"""Pictures to and from a device. With CUDA they go beside the solving, through pinned memory on other streams."""

from collections.abc import Callable, Sequence
from functools import cache

import torch
from torch import Tensor


@cache
def _stream(device: torch.device, direction: str) -> torch.cuda.Stream:
    """One for each direction, so that the next batch does not queue behind the results of this one."""
    return torch.cuda.Stream(device)


def _pinned_like(tensor: Tensor) -> Tensor:
    return torch.empty_like(tensor, device="cpu", pin_memory=True)


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """In its own type and layout. The host does not wait."""
    if device.type != "cuda" or not tensor.is_cpu:
        return tensor.to(device)
    stream, solving = _stream(device, "up"), torch.cuda.current_stream(device)
    with torch.cuda.stream(stream):
        moved = _pinned_like(tensor).copy_(tensor).to(device, non_blocking=True)
    solving.wait_stream(stream)
    moved.record_stream(solving)  # Or its memory could be handed to the next upload while it is still read.
    return moved


def download(tensors: Sequence[Tensor]) -> Callable[[], list[Tensor]]:
    """Starts to copy tensors of one device to the host. Any thread may call the result, to wait for them."""
    if not tensors or not tensors[0].is_cuda:
        return lambda: [tensor.cpu() for tensor in tensors]
    stream = _stream(tensors[0].device, "down")
    stream.wait_stream(torch.cuda.current_stream(tensors[0].device))
    with torch.cuda.stream(stream):
        pinned = [_pinned_like(tensor).copy_(tensor, non_blocking=True) for tensor in tensors]
    for tensor in tensors:
        tensor.record_stream(stream)
    arrival = stream.record_event()

    def wait() -> list[Tensor]:
        with torch.cuda.device(stream.device):  # A new thread starts on GPU 0, and would open a context there.
            arrival.synchronize()
        return [tensor.clone() for tensor in pinned]  # Pinned memory is scarce, and results may be held for long.

    return wait

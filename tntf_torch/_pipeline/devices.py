"""How much a device can take at once, and what to do when that was too much."""

import numpy as np
import torch
from torch import Tensor

# A generous bound on what any method needs for one value of a picture.
_BYTES_PER_VALUE = 1024
# Beyond this, a CPU gains nothing from more at once, and its caches serve it less.
_CPU_VALUES = 2**20


def capacity(device: torch.device) -> int:
    """How many values (pixels × channels) to solve at once."""
    if device.type != "cuda":
        return _CPU_VALUES
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return max(int(0.7 * (torch.cuda.mem_get_info(device)[0] + cached)) // _BYTES_PER_VALUE, 2**16)


def is_out_of_memory(error: BaseException) -> bool:
    # The CPU allocator, cuFFT and MPS raise plain RuntimeErrors.
    phrases = ("out of memory", "can't allocate memory", "not enough memory", "alloc_failed")
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or any(p in str(error).lower() for p in phrases)


def upload(array: np.ndarray, device: torch.device) -> Tensor:
    tensor = torch.from_numpy(array)
    return tensor.pin_memory().to(device, non_blocking=True) if device.type == "cuda" else tensor.to(device)

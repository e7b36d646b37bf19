"""How much a device can take at once, and what to do when that was too much."""

import torch

# A generous bound on what any method needs for one value of a picture.
_BYTES_PER_VALUE = 1024
# Beyond this, a CPU gains nothing from more at once, and its caches serve it less.
_CPU_VALUES = 2**20
# Measuring and finishing a whole picture needs this many times less memory for a value than solving does.
_ROOM_FOR_MEASURING = 32
# Measuring takes thousands of operations. Up to this many values, each should cost the host less than a launch.
_MOST_HOST_VALUES = 2**16
# The CPU allocator, cuFFT, cuBLAS, cuDNN and MPS raise plain RuntimeErrors. cuDNN finds no way when it has no room.
_OUT_OF_MEMORY = (
    "out of memory",
    "can't allocate memory",
    "not enough memory",
    "alloc_failed",
    "allocation_failed",
    "cufft_internal_error",
    "unable to find an engine",
    "unable to find a valid cudnn algorithm",
)


def capacity(device: torch.device) -> int:
    """How many values (pixels × channels) to solve at once."""
    if device.type != "cuda":
        return _CPU_VALUES
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return max(int(0.7 * (torch.cuda.mem_get_info(device)[0] + cached)) // _BYTES_PER_VALUE, 2**16)


def can_measure(device: torch.device, values: int, capacity: int) -> bool:
    """Otherwise the picture stays on the host, and only its tiles go to the device. MPS has no float64."""
    return device.type != "mps" and values <= _ROOM_FOR_MEASURING * capacity


def choose_measuring_device(device: torch.device, values: int, capacity: int) -> torch.device:
    """For a batch that is solved on `device`."""
    return device if values > _MOST_HOST_VALUES and can_measure(device, values, capacity) else torch.device("cpu")


def is_out_of_memory(error: BaseException) -> bool:
    message = str(error).lower()
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or any(p in message for p in _OUT_OF_MEMORY)

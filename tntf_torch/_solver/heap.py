"""When glibc hands freed memory back to the system.

With checkpointing, the graph's small nodes settle between the freed buffers, and glibc then cannot reuse those. Left
alone, a checkpointed run can grow almost as large as an unrolled one. A run over many files has the opposite trouble.
"""

import ctypes
import mmap
import os
import sys

from torch import Tensor

from .._tensors.modes import can_read

_SIZES = "/proc/self/statm"
_LIBC = ctypes.CDLL(None) if sys.platform == "linux" and os.path.exists(_SIZES) else None
_TRIM = getattr(_LIBC, "malloc_trim", None)
# M_TRIM_THRESHOLD and M_MMAP_THRESHOLD of malloc.h, in bytes.
_KEEPING = {-1: 2**28, -3: 2**25}
# Each release is paid for in page faults, so the process may first grow by this many buffers, or bytes.
_SPARE_BUFFERS, _SPARE_BYTES = 12, 2**25
_least_resident = sys.maxsize


def _resident() -> int:
    with open(_SIZES) as sizes:
        return int(sizes.read().split()[1]) * mmap.PAGESIZE


def release_freed(buffer: Tensor) -> None:
    """Hand the heap's holes back to the system, if the process has grown much since the last time."""
    global _least_resident
    if not can_read(buffer) or _TRIM is None:
        return
    resident = _resident()
    _least_resident = min(_least_resident, resident)
    if resident - _least_resident > max(_SPARE_BUFFERS * buffer.nbytes, _SPARE_BYTES):
        _TRIM(0)
        _least_resident = _resident()


def keep_freed() -> None:
    """Have each picture reuse the pages of the last, which spares their faults. It holds for the whole process."""
    if _LIBC is not None and _TRIM is not None:  # Only glibc has both calls.
        for option, value in _KEEPING.items():
            _LIBC.mallopt(option, value)

"""Refuses a file from its header if restoring it cannot fit in this machine's memory."""

import math
import os
from contextlib import suppress
from pathlib import Path

from .picture import UnreadableError

# A restored picture is held about three times in its own type and once in float32, beside what a tile needs.
_COPIES, _FLOAT_BYTES = 3, 4
_CONTAINER_LIMITS = Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLargeError(UnreadableError):
    pass


def measure_memory() -> float:
    """In bytes: the machine's, or its container's if that is less. Infinite where neither can be read."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # It says "max" if there is no limit.
            limits.append(int(path.read_text()))
    return min(limits)


def check_memory(*pages: tuple[int, int]) -> None:
    """Each page is given as its number of values, and the bits of one."""
    needed = sum(values * (_COPIES * math.ceil(bits / 8) + _FLOAT_BYTES) for values, bits in pages)
    if needed > (memory := measure_memory()):
        raise TooLargeError(f"it would need about {needed / 1e9:.1f} GB of memory, and there are {memory / 1e9:.1f} GB")

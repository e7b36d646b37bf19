"""Keeps the planes of a volume that is too large for memory in temporary files, which the system pages in and out."""

import math
import os
import tempfile
from pathlib import Path

import numpy as np

# Each mapped file holds a descriptor, so many planes share one.
_SLAB_BYTES = 2**28


class Spool:
    """Its files have no names, and vanish with the last of its arrays."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._free = folder, np.empty(0, np.uint8)

    def allocate(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        size = math.prod(shape) * dtype.itemsize
        if size > len(self._free):
            self._folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self._folder) as file:
                length = max(size, _SLAB_BYTES)
                # A mapped file that outgrew the disk would end the process, and not raise.
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(file.fileno(), 0, length)
                self._free = np.asarray(np.memmap(file, np.uint8, "w+", shape=length))
        taken, self._free = self._free[:size], self._free[size + -size % 64 :]
        return taken.view(dtype).reshape(shape)

    def keep(self, values: np.ndarray) -> np.ndarray:
        kept = self.allocate(values.shape, values.dtype)
        kept[...] = values
        return kept

"""Kernels as files that `load_kernel` reads."""

from pathlib import Path

import numpy as np
from PIL import Image

from ..._atomic import atomic_write
from .fields import write_field

SUFFIXES = (".png", ".npy", ".txt", ".csv", ".npz")
_IN_FOLDER = ".kernel.png"


def kernel_path(destination: Path, name: str, page: int | None = None) -> Path:
    """`destination` is a folder, or the file name for one picture. `name` is the picture's."""
    number = "" if page is None else f".page{page}"
    if destination.suffix.lower() in SUFFIXES and not destination.is_dir():
        return destination.with_name(destination.stem + number + destination.suffix)
    return destination / (name + number + _IN_FOLDER)


def write_kernel(path: Path, kernel: np.ndarray) -> None:
    """`kernel` is (h, w), or for NPZ also (rows, columns, h, w). A PNG has 16 bits, and the peak as white."""
    suffix = path.suffix.lower()
    with atomic_write(path) as file:
        if suffix == ".png":
            Image.fromarray((kernel.clip(0) / kernel.max() * 65535).round().astype(np.uint16)).save(file, "PNG")
        elif suffix == ".npz":
            write_field(file, kernel[(None,) * (4 - kernel.ndim)])
        elif suffix == ".npy":
            np.save(file, kernel.astype(np.float32))
        else:
            np.savetxt(file, kernel, "%.8f", "," if suffix == ".csv" else " ")

"""Kernel fields as NPZ files, with the arrays `kernel_field`, of shape (rows, columns, h, w), and `format`."""

import math
import zipfile
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..._physics.kernels import check_side

FORMAT, _NAME = 1, "kernel_field"


def read_field(path: Path, most_values: int) -> np.ndarray:
    with zipfile.ZipFile(path) as archive:
        if f"{_NAME}.npy" not in archive.namelist():
            raise ValueError(f"an NPZ file must hold an array called {_NAME}; save a single kernel as NPY")
        # The headers come first, since a small file can unpack to any size.
        if (unpacked := sum(member.file_size for member in archive.infolist())) > 16 * most_values:
            raise ValueError(f"it unpacks to {unpacked:,} bytes, and the limit is {16 * most_values:,}")
    with np.load(path, allow_pickle=False) as arrays:
        if (version := int(arrays.get("format", FORMAT))) > FORMAT:
            raise ValueError(f"it has format {version}, and this release reads up to {FORMAT}: upgrade")
        kernels = arrays[_NAME]
    if kernels.ndim != 4 or math.prod(kernels.shape) > most_values:
        raise ValueError(
            f"{_NAME} must have shape (rows, columns, h, w), with at most {most_values:,} values; got {kernels.shape}"
        )
    check_side(max(kernels.shape[2:]))
    return kernels


def write_field(file: BinaryIO, kernels: np.ndarray) -> None:
    np.savez_compressed(file, kernel_field=kernels.astype(np.float32), format=FORMAT)

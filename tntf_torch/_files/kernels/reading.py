"""Blur kernels from pictures and from NPY, NPZ, MAT and text files."""

import math
from pathlib import Path

import numpy as np

from ..._physics.kernels import check_side
from ..._physics.kernels.field import KernelField
from ..conversion import plain_page
from ..picture import Page, optional_library
from ..registry import SUFFIXES, read_picture, suffix_of
from ..unsupported import unsupported_by_name
from .fields import read_field
from .text import parse_matrix

_LARGEST_FILE = 64 * 2**20
_MOST_UNNAMED_CHANNELS = 4


def _only_matrix(variables: list[tuple[str, tuple[int, ...], str]]) -> str:
    """From each variable's name, shape and MATLAB class."""
    numeric = ("double", "single", "logical", "int", "uint")
    found = {name: shape for name, shape, kind in variables if kind.startswith(numeric) and math.prod(shape) > 1}
    if len(found) != 1:
        raise ValueError(f"it must hold exactly one numeric matrix; got {', '.join(found) or 'none'}")
    ((name, shape),) = found.items()
    check_side(max(shape))
    if math.prod(shape) > _LARGEST_FILE // 8:
        raise ValueError(f"it has {math.prod(shape):,} values, and the limit is {_LARGEST_FILE // 8:,}")
    return name


def _from_hdf5_mat(path: Path) -> np.ndarray:
    with optional_library("h5py", "h5py", "a version 7.3 MAT file").File(path, "r") as file:
        stored = [
            (name, item) for name, item in file.items() if hasattr(item, "shape") and "MATLAB_empty" not in item.attrs
        ]
        name = _only_matrix(
            [(name, item.shape, bytes(item.attrs.get("MATLAB_class", b"")).decode()) for name, item in stored]
        )
        return np.asarray(file[name]).T  # MATLAB stores its columns first.


def _from_mat(path: Path) -> np.ndarray:
    from scipy.io import loadmat, whosmat  # Slow to import.

    try:
        name = _only_matrix(whosmat(path))
    except NotImplementedError:
        return _from_hdf5_mat(path)
    return np.asarray(loadmat(path, variable_names=[name])[name])


def _to_planes(stored: Page) -> np.ndarray:
    page = plain_page(stored)
    planes = page.planes().astype(np.float64) * (page.pixels[..., -1] if page.alphas else 1)
    return planes[:1] if (planes == planes[0]).all() else planes


def _from_picture(path: Path) -> np.ndarray:
    pages = read_picture(path, _LARGEST_FILE // 8).main_pages()
    # Other pages are probably the planes of a volume.
    are_channels = pages[0].channel[1] == len(pages) if pages[0].channel else len(pages) <= _MOST_UNNAMED_CHANNELS
    if len(pages) > 1 and not (are_channels and len({page.pixels.shape for page in pages}) == 1):
        raise ValueError(f"it has {len(pages)} pages, and a kernel is one picture, or one for each channel")
    check_side(max(pages[0].pixels.shape[:2]))
    planes = np.concatenate([_to_planes(page) for page in pages])
    return planes[0] if len(planes) == 1 else planes[None]


def _channels_first(array: np.ndarray) -> np.ndarray:
    """Per-channel kernels come as (h, w, C) or (C, h, w), where C is the odd size out."""
    first, middle, last = array.shape
    if last == 1 or (first > 1 and (first == middle != last or (last <= 4 < first and middle != last))):
        return np.moveaxis(array, 2, 0)[None]
    if first == 1 or first != middle == last or first <= 4 < last:
        return array[None]
    raise ValueError(f"its shape {array.shape} could be (C, h, w) or (h, w, C); save it as (1, C, h, w)")


def read_kernel(path: Path) -> np.ndarray | KernelField:
    if not path.is_file():
        raise ValueError("there is no such file, and it is not box:5, gaussian:1.6, disk:3, motion:15,30 or the like")
    if path.stat().st_size > _LARGEST_FILE:
        raise ValueError(f"the file has {path.stat().st_size:,} bytes, and the limit is {_LARGEST_FILE:,}")
    data = path.read_bytes()
    if path.suffix.lower() == ".npz":
        return KernelField(read_field(path, _LARGEST_FILE // 8))
    if data.startswith(b"\x93NUMPY"):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    elif path.suffix.lower() == ".mat" and b"\0" in data:
        array = _from_mat(path)
    else:
        array = _from_picture(path) if suffix_of(path) in SUFFIXES or unsupported_by_name(path) else parse_matrix(data)
    check_side(max(array.shape, default=1))
    return _channels_first(array) if array.ndim == 3 else np.atleast_2d(array)

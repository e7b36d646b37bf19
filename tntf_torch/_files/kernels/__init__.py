"""Blur kernels from a short description or from a file."""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import Tensor

from ..._checks import normalise_kernel
from ..._physics import kernels
from ..._physics.kernels.field import KernelField
from ..._physics.models import ForwardModel, make_model

# For each shape: how to build it, its side for a first number of 1, and its form.
_SHAPES: dict[str, tuple[Callable[..., Tensor], int, str]] = {
    "box": (kernels.box, 1, "box:SIDE or box:WIDTH,HEIGHT in whole pixels"),
    "gaussian": (kernels.gaussian, 8, "gaussian:DEVIATION"),
    "disk": (kernels.disk, 2, "disk:RADIUS"),
    "motion": (kernels.motion, 1, "motion:LENGTH,ANGLE"),
}


def _from_shape(name: str, arguments: str) -> Tensor:
    build, side, form = _SHAPES[name]
    try:
        numbers: list[Any] = [(int if name == "box" else float)(text) for text in arguments.split(",")]
    except ValueError:
        numbers = []
    sizes = numbers[:1] if name == "motion" else numbers
    if not 1 <= len(numbers) <= (2 if side == 1 else 1) or min(sizes) <= 0 or not math.isfinite(sum(numbers)):
        raise ValueError(f"expected {form}, with a positive size")
    kernels.check_side(side * max(sizes))
    return build(*numbers)


def _from_file(path: Path) -> Any:
    from .reading import read_kernel  # Late, so that a named shape needs no library of file formats.

    return read_kernel(path)


def load_kernel(source: str | os.PathLike[str]) -> Any:
    """A float32 kernel with sum 1: (h, w), or (1, C, h, w) if the channels differ, or a `KernelField`.

    `source` is "box:5", "gaussian:1.6", "disk:3", "motion:15,30", or a picture, FITS, NPY, MAT or text file. An NPZ
    file holds a field.

    Examples:
        >>> load_kernel("box:2")
        tensor([[0.2500, 0.2500],
                [0.2500, 0.2500]])
    """
    text = os.fspath(source)
    name, _, arguments = text.strip().lower().partition(":")
    if name == "auto" and not Path(text).is_file():
        raise ValueError("the kernel 'auto' is found from a blurred picture, so it is only for restoring one")
    try:
        is_shape = name in _SHAPES and not Path(text).is_file()
        found = _from_shape(name, arguments) if is_shape else _from_file(Path(text))
        kernel = normalise_kernel(found.kernels if isinstance(found, KernelField) else found).float()
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise ValueError(f"kernel {text!r} cannot be used: {error}") from error
    if isinstance(found, KernelField):
        return KernelField(kernel)
    return kernel[0, 0] if kernel.shape[:2] == (1, 1) else kernel


def load_model(kernel: Any, boundary: str | None = None) -> ForwardModel:
    """From a kernel, a field, a name or a file. Each kernel is on the host, and has sum 1."""
    given = load_kernel(kernel) if isinstance(kernel, str | os.PathLike) else kernel
    return make_model(given, boundary).map_kernels(normalise_kernel)

"""The file that holds a trained network: a NumPy archive with a format version, and no pickles."""

import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._atomic import atomic_write

WEIGHTS_FORMAT = 4


def format_for(shape: dict[str, Any]) -> int:
    """The lowest version of a weights file or a state dict that holds a network with these arguments."""
    if shape.get("design") == "equivariant":
        return 4
    return 3 if "enlarger" in shape else 2 if "design" in shape else 1


def write_half_precision(path: Path, tensors: dict[str, Tensor], **settings: Any) -> None:
    arrays: dict[str, Any] = settings | {name: value.detach().half().cpu().numpy() for name, value in tensors.items()}
    with atomic_write(path) as file:
        np.savez_compressed(file, **arrays)


def write_weights(path: Path, shape: dict[str, Any], parameters: dict[str, Tensor]) -> None:
    settings = {"format": format_for(shape)} | {f"shape/{name}": value for name, value in shape.items()}
    write_half_precision(path, {f"parameter/{name}": value for name, value in parameters.items()}, **settings)


def check_finite_weights(tensors: dict[str, Tensor], path: Path) -> None:
    if broken := [name for name, tensor in tensors.items() if not tensor.isfinite().all()]:
        raise ValueError(f"{path} has NaN or infinite weights, as in {broken[0]}; the training that made it diverged")


def read_weights(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The constructor's arguments and the parameters."""
    try:
        with np.load(path, allow_pickle=False) as archive:
            version, arrays = int(archive["format"]), dict(archive)
    except (ValueError, KeyError, TypeError, EOFError, NotImplementedError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"weights must be a file from LearnedTNTF.save or `tntf train`, undamaged; got {path}"
        ) from error
    if version > WEIGHTS_FORMAT:
        raise ValueError(f"{path} has format {version}, and this release reads up to {WEIGHTS_FORMAT}: upgrade")

    def under(prefix: str) -> dict[str, np.ndarray]:
        return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}

    shape = {name: array.item() for name, array in under("shape/").items()}
    parameters = {name: torch.from_numpy(array) for name, array in under("parameter/").items()}
    check_finite_weights(parameters, path)
    return shape, parameters

"""`estimate_kernel`: the blur of a picture, from the picture alone."""

import os
import warnings
from typing import Any

import torch
from torch import Tensor

from ._axes import ChannelAxis
from ._checks import as_device, check_count, normalise_kernel
from ._containers import unpack
from ._estimation.kernel.search.coarse_to_fine import LARGEST_WINDOW
from ._files.kernels import load_kernel
from ._pipeline.analyse.blind import find_blur
from ._pipeline.analyse.screening import Screening
from ._pipeline.execute import devices
from ._pipeline.jobs import Findings


def estimate_kernel(
    image: Any,
    *,
    size: int | None = None,
    start: Any = None,
    mask: Any = None,
    channel_axis: ChannelAxis = "auto",
    device: str | torch.device | None = None,
) -> Tensor:
    """Find the kernel of one picture: camera shake, straight motion, defocus or softness.

    The result is a float32 (h, w) tensor of sum 1, centred on its centroid, and on the device of `image` if that is a
    tensor. It is [[1]] for a sharp picture, and with a warning where no single kernel explains the picture.

    Args:
        image: one picture, as `restore` takes it.
        size: the greatest side that the kernel may have. None allows for about 100 pixels, or a fifth of the picture.
        start: a rough kernel to improve, as an array, a name or a file. The result keeps its centroid.
        mask: true where a pixel is invalid.
        channel_axis: as for `restore`.
        device: where to compute. None is a tensor's own device, and otherwise the GPU if there is one.
    """
    if size is not None:
        check_count("size", size, minimum=3)
        if size > LARGEST_WINDOW:
            raise ValueError(f"size must be at most {LARGEST_WINDOW}; got {size}. Reduce the picture first")
    pictures, masks, _ = unpack(image, mask, channel_axis)
    if len(pictures) != 1:
        raise ValueError(f"image must be one picture, since each has a kernel of its own; got {len(pictures)}")
    if start is not None:
        start = normalise_kernel(load_kernel(start) if isinstance(start, str | os.PathLike) else start)
    device, findings = as_device(device or (image.device if isinstance(image, Tensor) else None)), Findings()
    analysis_device = device if devices.can_measure(device, pictures.numel(), devices.capacity(device)) else "cpu"
    screening = Screening.of(
        pictures.to(analysis_device).contiguous(), None if masks is None else masks.to(analysis_device)
    )
    find_blur(screening, screening.nominal_ranges()[0], findings, size=size, start=start, device=device)
    for warning in findings.warnings:
        warnings.warn(warning.about("the picture"), stacklevel=2)
    assert findings.model is not None
    kernel = findings.model.kernel
    return (torch.ones(1, 1) if kernel is None else kernel.mean((0, 1))).to(pictures.device, torch.float32)

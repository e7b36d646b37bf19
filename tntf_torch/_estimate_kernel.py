"""`estimate_kernel`: the blur of a picture, from the picture alone."""

import warnings
from typing import Any

import torch
from torch import Tensor

from ._axes import ChannelAxis
from ._checks import as_device
from ._containers import unpack
from ._files.kernels import load_model
from ._physics.kernels.field import KernelField
from ._physics.models import VaryingBlur
from ._pipeline.analyse.blind import find_blur
from ._pipeline.analyse.screening import Screening
from ._pipeline.execute import devices
from ._pipeline.jobs import Findings
from ._pipeline.settings import SearchOptions


def estimate_kernel(
    image: Any,
    *,
    size: int | None = None,
    field: bool = False,
    region: tuple[int, int, int, int] | None = None,
    start: Any = None,
    mask: Any = None,
    channel_axis: ChannelAxis = "auto",
    device: str | torch.device | None = None,
) -> Any:
    """Find the kernel of one picture: camera shake, straight motion, defocus or softness.

    The result is a float32 (h, w) tensor of sum 1, centred on its centroid, and on the device of `image` if that is a
    tensor. It is [[1]] for a sharp picture, and with a warning where no single kernel explains the picture.

    Args:
        image: one picture, as `restore` takes it.
        size: the greatest side that the kernel may have. None allows for about 150 pixels, or a fifth of the picture.
        field: give a `KernelField`: measured on the stars or beads of such a frame, and otherwise that of a camera that
            turns. It has one kernel if the blur is even.
        region: (left, top, width, height) in pixels: where to look. None is the whole picture.
        start: a rough kernel to improve, as an array, a name or a file. The result keeps its centroid.
        mask: true where a pixel is invalid.
        channel_axis: as for `restore`.
        device: where to compute. None is a tensor's own device, and otherwise the GPU if there is one.
    """
    search = SearchOptions(size, region, field)
    pictures, masks, _ = unpack(image, mask, channel_axis)
    if len(pictures) != 1:
        raise ValueError(f"image must be one picture, since each has a kernel of its own; got {len(pictures)}")
    rough = load_model(start)
    device, findings = as_device(device or (image.device if isinstance(image, Tensor) else None)), Findings()
    analysis_device = device if devices.can_measure(device, pictures.numel(), devices.capacity(device)) else "cpu"
    screening = Screening.of(
        pictures.to(analysis_device).contiguous(), None if masks is None else masks.to(analysis_device)
    )
    model = find_blur(screening, screening.nominal_ranges()[0], findings, search, rough, device).model
    for warning in findings.warnings:
        warnings.warn(warning.about("the picture"), stacklevel=2)
    kernel = torch.ones(1, 1) if model.kernel is None else model.kernels.mean((0, 1, 2))
    if field:
        kernel = model.field if isinstance(model, VaryingBlur) else kernel[None, None]
    kernel = kernel.to(pictures.device, torch.float32)
    return KernelField(kernel) if field else kernel

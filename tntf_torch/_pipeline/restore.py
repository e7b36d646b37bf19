"""`restore`: for people with pictures."""

import os
from typing import Any, TypeVar

import numpy as np
import torch
from PIL import Image
from rich.console import Console
from rich.progress import Progress
from torch import Tensor

from .._checks import as_device, check_broadcast, per_image
from .._model.grid import Boundary
from .containers import unpack
from .restorer import Method, Restorer, normalised

Picture = TypeVar("Picture", Tensor, np.ndarray, Image.Image)


def restore(
    image: Picture,
    kernel: Any = None,
    *,
    sigma: Any = None,
    method: Method = "auto",
    boundary: Boundary = "unknown",
    strength: float = 1.0,
    data_range: float | None = None,
    device: str | torch.device | None = None,
    tile: int | None = None,
    progress: bool = False,
    clip: bool | None = None,
    weights: str | os.PathLike[str] | None = None,
) -> Picture:
    """Deblur and denoise a picture, and return the same kind, dtype and scale. No gradients are kept.

    Args:
        image: a tensor (HW, CHW, BCHW), a NumPy array (HW, HWC) or a PIL image; integer or float.
        kernel: (h, w) or (B or 1, C or 1, h, w), normalised to sum 1; see `load_kernel`. None denoises.
        sigma: the noise as a fraction of the data range, one number or one per image. None estimates it.
        method: "auto" (the best for the case), "learned", "tntf" or "paper" (which is always periodic).
        boundary: "unknown" (the scene goes on beyond the frame), "circular" or "reflect".
        strength: multiplies σ. Above 1 is smoother, below 1 is sharper and noisier.
        data_range: the value of white. None infers 1, 255, 4095 or 65535 from the type and the values.
        device: where to compute. None is a tensor's own device, and otherwise the GPU if there is one.
        tile: the side of a tile in pixels. None tiles only what does not fit at once.
        progress: show a progress bar.
        clip: keep the result within 0..data_range. None does so only if the input lies within it.
        weights: a file from `tntf train`, in place of the shipped network.

    >>> noisy = np.random.default_rng(0).normal(128, 10, (64, 64, 3)).astype(np.uint8)
    >>> restored = restore(noisy)
    >>> restored.shape, restored.dtype.name, bool(restored.std() < 3)
    ((64, 64, 3), 'uint8', True)
    """
    pictures, pack = unpack(image)
    restorer = Restorer(
        as_device(image.device if device is None and isinstance(image, Tensor) else device),
        method=method,
        boundary=boundary,
        strength=strength,
        data_range=data_range,
        tile=tile,
        clip=clip,
        weights=weights,
    )
    count = len(pictures)
    kernels: list[Any] = [None] * count
    sigmas: list[Any] = [None] * count
    if kernel is not None and pictures:
        kernel = normalised(kernel)
        check_broadcast("kernel", kernel, (count, len(pictures[0])))
        kernels = [kernel] * count if len(kernel) == 1 else list(kernel.split(1))
    if sigma is not None:
        sigmas = per_image("sigma", sigma, torch.empty(count, dtype=torch.float64)).flatten().expand(count).tolist()
        if max(sigmas, default=0) > 1:
            raise ValueError(
                f"sigma must be a fraction of the data range, such as 0.02 or 5 / 255; got {max(sigmas):g}"
            )
    jobs = [restorer.prepare(*arguments) for arguments in zip(pictures, kernels, sigmas, strict=True)]
    with Progress(console=Console(stderr=True), disable=not progress) as bar:
        task = bar.add_task("Restoring", total=sum(picture.size for picture in pictures))
        restorer.advance = lambda values: bar.advance(task, values)
        results = restorer.run(jobs)
        bar.update(task, completed=bar.tasks[0].total)
    return pack(results)

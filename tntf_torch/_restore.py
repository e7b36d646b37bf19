"""`restore`: for people with pictures."""

import math
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, TypeVar, overload

import numpy as np
import torch
from PIL import Image
from rich.console import Console
from rich.progress import Progress
from torch import Tensor

from ._axes import ChannelAxis
from ._backends import Backend
from ._checks import as_device, check_broadcast, check_dims, per_image
from ._containers import unpack
from ._estimation.kernel.repair import repair_model
from ._estimation.noise.algebra import rescale_noise, select_noise
from ._estimation.noise.model import NoiseModel
from ._files.kernels import load_model
from ._layers.half_precision import Precision
from ._physics.grid import Boundary
from ._physics.models import ForwardModel, Identity
from ._physics.tone import Gamma
from ._pipeline.analyse.preparation import Request
from ._pipeline.analyse.screening import Screening
from ._pipeline.info import describe_result
from ._pipeline.restorer import Restorer
from ._pipeline.settings import Method, Noise, check_noise, check_refinement, is_auto
from ._pipeline.volumes.restorer import VolumeRestorer
from ._restore_volumes import refuse_for_volumes, restore_volumes
from ._warnings import RestorationWarning

Picture = TypeVar("Picture", Tensor, np.ndarray, Image.Image)


def _fractions(sigma: Any, image: Any, pictures: Tensor, masks: Tensor | None, data_range: float | None) -> list[float]:
    """Each picture's σ as a fraction of its range. One with a unit, as astropy gives it, is in the picture's values."""
    has_unit = bool(str(getattr(sigma, "unit", "")))
    if has_unit and not hasattr(image, "unit"):
        raise ValueError(f"sigma has a unit, so the image must have one too; got {sigma}")
    given = np.asarray(sigma.to_value(image.unit)) if has_unit else sigma
    count = len(pictures)
    sigmas = per_image("sigma", given, torch.empty(count, dtype=torch.float64)).flatten().expand(count).tolist()
    if has_unit:
        ranges = [data_range] * count if data_range or not count else Screening.of(pictures, masks).nominal_ranges()
        return [level / (white or 1) for level, white in zip(sigmas, ranges, strict=True)]
    if max(sigmas, default=0) > 1:
        raise ValueError(f"sigma must be a fraction of the data range, such as 0.02 or 5 / 255; got {max(sigmas):g}")
    return sigmas


def _read_models(kernel: Any, pictures: Tensor, faults: list[RestorationWarning]) -> list[Any]:
    """A forward model, or "auto", for each picture. Any warnings about the kernel are added to `faults`."""
    count = len(pictures)
    if is_auto(kernel):
        return ["auto"] * count
    if kernel is None or count == 0:
        return [Identity()] * count
    model = kernel
    if not isinstance(model, ForwardModel):
        model, found = repair_model(load_model(kernel))
        faults.extend(fault.about("the kernel") for fault in found)
    if model.kernel is None:
        return [model] * count
    check_broadcast("kernel", model.kernel, pictures.shape[:2])
    return [model if len(model.kernel) == 1 else model.select(slice(n, n + 1), slice(None)) for n in range(count)]


@contextmanager
def _show_progress(is_shown: bool, total: int) -> Iterator[Callable[[int], None]]:
    with Progress(console=Console(stderr=True), disable=not is_shown) as bar:
        task = bar.add_task("Restoring", total=total)
        yield lambda values: bar.advance(task, values)
        bar.update(task, completed=total)


@overload
def restore(image: Picture, kernel: Any = None, *, return_info: Literal[False] = False, **options: Any) -> Picture: ...
@overload
def restore(
    image: Picture, kernel: Any = None, *, return_info: Literal[True], **options: Any
) -> tuple[Picture, Any]: ...
def restore(  # type: ignore[misc]
    image: Picture,
    kernel: Any = None,
    *,
    sigma: Any = None,
    noise: Noise = "auto",
    mask: Any = None,
    channel_axis: ChannelAxis = "auto",
    refine_kernel: bool = False,
    kernel_size: int | None = None,
    region: tuple[int, int, int, int] | None = None,
    gamma: Gamma | None = None,
    method: Method = "auto",
    boundary: Boundary = "unknown",
    strength: float = 1.0,
    data_range: float | None = None,
    device: str | torch.device | None = None,
    tile: int | None = None,
    progress: bool = False,
    clip: bool | None = None,
    weights: str | os.PathLike[str] | None = None,
    backend: Backend = "auto",
    precision: Precision = "auto",
    dims: int = 2,
    spacing: Sequence[float] | None = None,
    return_info: bool = False,
) -> Any:
    """Deblur and denoise a picture, and return the same kind, dtype and scale. No gradients are kept.

    Where the result may be poor, a `RestorationWarning` names the cause.

    Args:
        image: a tensor or a NumPy array (one picture, a stack or a batch), or a PIL image; integer or float.
        kernel: (h, w), (C or 1, h, w) or (B or 1, C or 1, h, w), a `KernelField`, or a name or a file for
            `load_kernel`. "auto" finds each picture's own, as `estimate_kernel` does. None denoises.
        sigma: white noise of this level, as a fraction of the data range; one number or one per image.
        noise: with no `sigma`, "auto" measures the noise, "white" measures only a level, and a `NoiseModel` gives it.
        mask: true where a pixel is invalid. Such pixels come back as they were, as do NaN and infinity.
        channel_axis: the axis of the channels, or None if every plane is a grey picture. "auto" reads the shape.
        refine_kernel: take `kernel` as a rough guess, and improve it on each picture.
        kernel_size: the greatest side of a kernel that is searched for.
        region: (left, top, width, height) in pixels: where to search for the kernel. The whole picture is restored.
        gamma: "srgb" or a power, such as 2.2, that turns the values into light, where the blur is then undone. None
            is 1, except that with the kernel "auto" the picture decides.
        method: "auto" (the best for the case), "fast" (the same, with only the network's first stages), "learned",
            "tntf" or "paper" (which is always periodic).
        boundary: "unknown" (the scene goes on beyond the frame), "circular" or "reflect".
        strength: multiplies σ. Above 1 is smoother, below 1 is sharper and noisier.
        data_range: the value of white. None infers 1, 255, 4095 or 65535 from the type and the values.
        device: where to compute. None is a tensor's own device, and otherwise the GPU if there is one.
        tile: the side of a tile in pixels. None tiles only what does not fit at once.
        progress: show a progress bar.
        clip: keep the result within 0..data_range. None does so only if the input lies within it.
        weights: a file from `tntf train`, in place of the shipped network.
        backend: as for the layers.
        precision: "auto" lets the network use 16 bits inside, where the device is faster so. "full" keeps to float32.
        dims: with 3, the last three axes are z, y and x, and each volume before them is restored by itself. `kernel`
            is then (..., d, h, w), a stack of beads, a file of either, or optics such as
            "widefield:na=1.4,wavelength=520,index=1.515".
        spacing: a voxel's size along z, y and x, in micrometres. Optics need it, and a file is resampled to it.
        return_info: give `(result, info)`. `info` has the picture's `noise`, `kernel`, `invalid` pixels, `method`,
            `warnings`, expected `error` and `notes`. For a batch or a stack it is a list, with one for each picture.

    Examples:
        >>> noisy = np.random.default_rng(0).normal(128, 10, (64, 64, 3)).astype(np.uint8)
        >>> restored = restore(noisy)
        >>> restored.shape, restored.dtype.name, bool(restored.std() < 3)
        ((64, 64, 3), 'uint8', True)
    """
    check_noise(noise, sigma)
    check_dims(dims)
    device = as_device(image.device if device is None and isinstance(image, Tensor) else device)
    if dims == 3:
        refuse_for_volumes(
            channel_axis=channel_axis not in ("auto", None),
            refine_kernel=refine_kernel,
            kernel_size=kernel_size,
            region=region,
            gamma=gamma,
            clip=clip,
            weights=weights,
        )
        known = {"sigma": sigma, "noise": noise, "mask": mask, "spacing": spacing}
        with _show_progress(progress, math.prod(getattr(image, "shape", ()))) as advance:
            volumes = VolumeRestorer(device, method, boundary, strength, tile, backend)
            restored, infos = restore_volumes(volumes, image, kernel, advance, data_range=data_range, **known)
        return (restored, infos if image.ndim > 3 else infos[0]) if return_info else restored  # type: ignore[attr-defined]
    if spacing is not None:
        raise ValueError("spacing is for volumes, so it needs dims=3")
    pictures, masks, pack = unpack(image, mask, channel_axis)
    restorer = Restorer(
        device,
        method=method,
        boundary=boundary,
        strength=strength,
        data_range=data_range,
        tile=tile,
        clip=clip,
        weights=weights,
        backend=backend,
        precision=precision,
        refine_kernel=refine_kernel,
        kernel_size=kernel_size,
        region=region,
        gamma=gamma,
        maps_error=return_info,
    )
    check_refinement(restorer.settings, kernel)
    count, faults = len(pictures), list[RestorationWarning]()
    models = _read_models(kernel, pictures, faults)
    for fault in faults:
        warnings.warn(fault, stacklevel=2)
    sigmas: list[Any] = [None] * count
    if sigma is not None:
        sigmas = _fractions(sigma, image, pictures, masks, data_range)
    noises = [noise] * count
    if isinstance(noise, NoiseModel) and count:
        check_broadcast("noise", noise.levels, pictures.shape[:2])
        on_host = rescale_noise(noise, 0, 1)
        noises = [select_noise(on_host, slice(index, index + 1)) for index in range(count)]
    requests = [
        Request(pixels, None if masks is None else masks[n], models[n], sigmas[n], noises[n])
        for n, pixels in enumerate(pictures)
    ]
    with _show_progress(progress, pictures.numel()) as advance:
        results = restorer.run(requests, advance)()
    for index, result in enumerate(results):
        for warning in result.findings.warnings:
            warnings.warn(warning.about("the picture" if count == 1 else f"picture {index}"), stacklevel=2)
    restored = pack([result.pixels for result in results])
    if not return_info:
        return restored
    convert = (lambda x: x) if isinstance(image, Tensor) else Tensor.numpy
    infos = [
        describe_result(result, request.model, faults, convert)
        for result, request in zip(results, requests, strict=True)
    ]
    return restored, infos if count != 1 or getattr(image, "ndim", 0) == 4 else infos[0]

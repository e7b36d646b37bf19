"""Argument checks. Each error names the argument, what came and what is expected."""

import math
import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._tensors.constants import move_setting
from ._tensors.default_device import default_device
from ._tensors.modes import can_read


def check_option(name: str, value: object, options: Iterable[str]) -> None:
    options = tuple(options)
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")


def check_count(name: str, value: object, minimum: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}; got {value!r}")


def check_dims(dims: object) -> None:
    if dims not in (2, 3):
        raise ValueError(f"dims must be 2 for pictures or 3 for volumes; got {dims!r}")


def check_finite(name: str, tensor: Tensor) -> None:
    # A finite sum settles it in one pass; only an overflowing sum needs the second look.
    if can_read(tensor) and not tensor.detach().sum().isfinite() and not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite; got {int((~tensor.isfinite()).sum())} NaN or infinite values")


def check_sign(name: str, value: object, *, allow_zero: bool = True) -> None:
    """Require a number, or a tensor of numbers, to be finite and not negative."""
    if isinstance(value, Tensor):
        if not can_read(value) or value.numel() == 0:
            return
        check_finite(name, value)
        lowest = float(value.detach().min())
    elif isinstance(value, Real):
        lowest = float(value)
    else:
        raise TypeError(f"{name} must be a number or a tensor; got {type(value).__name__}")
    if not 0 <= lowest < math.inf or (lowest == 0 and not allow_zero):
        raise ValueError(f"{name} must be finite and {'non-negative' if allow_zero else 'positive'}; got {lowest:g}")


def check_type_and_shape(name: str, images: object, *, allow_complex: bool, dims: int = 2) -> None:
    if not isinstance(images, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor; got {type(images).__name__}. restore() takes other kinds")
    if images.ndim != 2 + dims or 0 in images.shape[1:]:
        sizes = "C, H, W" if dims == 2 else "C, D, H, W"
        raise ValueError(f"{name} must have shape (B, {sizes}) with {sizes} >= 1; got {tuple(images.shape)}")
    if not (images.is_floating_point() or (allow_complex and images.is_complex())):
        raise TypeError(
            f"{name} must be a floating-point tensor on the scale [0, 1]; got {images.dtype}. restore() takes integers"
        )


def check_images(name: str, images: Any, *, allow_complex: bool = False, dims: int = 2) -> None:
    check_type_and_shape(name, images, allow_complex=allow_complex, dims=dims)
    check_finite(name, images)


def as_kernel(kernel: Any, dims: int = 2) -> Tensor:
    """A checked floating-point tensor with `dims` spatial axes, and up to two before them for B and C."""
    if not isinstance(kernel, Tensor):
        array = np.asarray(kernel)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"kernel must be a tensor or an array of real numbers; got {kernel!r:.60}")
        kernel = torch.from_numpy(np.array(array, dtype=np.float64, order="C"))
    if kernel.is_complex():
        raise TypeError(f"kernel must be real; got {kernel.dtype}")
    if not kernel.is_floating_point():
        kernel = kernel.to(torch.get_default_dtype())
    if not dims <= kernel.ndim <= dims + 2:
        sizes, given = "h, w" if dims == 2 else "d, h, w", tuple(kernel.shape)
        raise ValueError(
            f"kernel must have shape ({sizes}), (C or 1, {sizes}) or (B or 1, C or 1, {sizes}); got {given}"
        )
    if 0 in kernel.shape[-dims:]:
        raise ValueError(f"kernel must not be empty; got shape {tuple(kernel.shape)}")
    check_finite("kernel", kernel)
    if can_read(kernel) and not kernel.flatten(-dims).any(-1).all():
        raise ValueError("kernel must have a non-zero entry for every image and channel; got one that is all zero")
    return kernel


def normalise_kernel(kernel: Any) -> Tensor:
    """As (B or 1, C or 1, h, w), each with sum 1."""
    kernel = as_kernel(kernel).detach().cpu().double()
    kernel = kernel[(None,) * (4 - kernel.ndim)]
    total = kernel.sum((2, 3), keepdim=True)
    if (total.abs() <= 1e-6 * kernel.abs().sum((2, 3), keepdim=True)).any():
        raise ValueError("kernel must have a non-zero sum, since it is normalised to 1; got one that sums to 0")
    return kernel / total


def kernel_like(kernel: Any, images: Tensor) -> Tensor:
    """The kernel as (B or 1, C or 1, h, w), with the precision and device of `images`."""
    checked = as_kernel(kernel, images.ndim - 2)
    checked = checked[(None,) * (images.ndim - checked.ndim)]
    check_broadcast("kernel", checked, images.shape[:2])
    return move_setting(checked, images)


def check_broadcast(name: str, tensor: Tensor, leading: Iterable[int]) -> None:
    leading = tuple(leading)
    if tensor.ndim < len(leading) or any(
        n not in (1, m) for n, m in zip(tensor.shape[: len(leading)], leading, strict=True)
    ):
        raise ValueError(f"{name} must have leading sizes {leading}, or 1 in their place; got {tuple(tensor.shape)}")


def _as_setting(name: str, value: Any, like: Tensor, allow_zero: bool) -> Tensor:
    dtype = like.real.dtype
    if isinstance(value, np.ndarray):  # Whatever its class, strides and byte order.
        value = torch.from_numpy(
            np.ma.filled(np.ma.array(np.array(value, np.float64), mask=np.ma.getmask(value)), np.nan)
        )
    if isinstance(value, list | tuple):
        value = torch.tensor(value, dtype=dtype)
    check_sign(name, value, allow_zero=allow_zero)
    return move_setting(value, like) if isinstance(value, Tensor) else like.new_full((), float(value), dtype=dtype)


def _is_per_image(name: str, shape: torch.Size, like: Tensor) -> bool:
    """With all the axes of `like`, a shape is never in doubt. With fewer, one value for each image comes first."""
    if shape.numel() == 1:
        return True
    if shape.numel() != len(like) or (len(shape) == like.ndim > 2 and shape[0] == 1):
        return False
    if len(shape) == like.ndim - 1 > 1 and shape[0] == like.shape[1] == len(like):
        warnings.warn(
            f"{name} of shape {tuple(shape)} is read as one for each image; give it {like.ndim} axes to say so, or to "
            "make it one for each channel",
            stacklevel=2,
        )
    return True


def broadcast_setting(name: str, value: Any, like: Tensor, varying_axes: int, *, allow_zero: bool = True) -> Tensor:
    """Non-negative values with as many axes as `like`, of which only the first `varying_axes` may be longer than 1."""
    value = _as_setting(name, value, like, allow_zero)
    if _is_per_image(name, value.shape, like):
        return value.reshape(value.numel(), *[1] * (like.ndim - 1))
    given, value = tuple(value.shape), value[(None,) * (like.ndim - value.ndim)]
    largest = (*like.shape[:varying_axes], *[1] * (like.ndim - varying_axes))
    # A plain list is never one for each column.
    if (
        len(given) == 1
        or value.ndim > like.ndim
        or any(n not in (1, m) for n, m in zip(value.shape, largest, strict=True))
    ):
        more = f", or broadcast to shape {largest}" * (varying_axes > 1)
        raise ValueError(f"{name} must be one number or one per image ({len(like)}){more}; got shape {given}")
    return value


def per_image(name: str, value: Any, like: Tensor, *, allow_zero: bool = True, dims: int = 2) -> Tensor:
    """One non-negative number, or one for each image, as (B or 1, 1, 1, 1)."""
    return broadcast_setting(name, value, like, 1, allow_zero=allow_zero).reshape(-1, 1, *[1] * dims)


def weight_map(name: str, weights: object, like: Tensor, groups: int | None = None) -> Tensor:
    """Non-negative weights that broadcast to `like`; with `groups`, with that many on one more axis, the third."""
    if not isinstance(weights, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor; got {type(weights).__name__}")
    given, shape = tuple(weights.shape), tuple(like.shape)
    weights = move_setting(weights, like)[(None,) * (like.ndim - weights.ndim)]
    if groups is not None:
        weights, shape = weights[:, :, None] if weights.ndim == like.ndim else weights, (*shape[:2], groups, *shape[2:])
    if weights.ndim != len(shape) or any(n not in (1, m) for n, m in zip(weights.shape, shape, strict=True)):
        raise ValueError(f"{name} must broadcast to shape {shape}; got {given}")
    check_sign(name, weights)
    return weights if groups is not None else weights.expand(*weights.shape[:2], *shape[2:])


def as_device(device: str | torch.device | None) -> torch.device:
    """A device that works here. None is the GPU if there is one."""
    if device is None:
        return default_device()
    try:
        torch.empty(0, device=device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(f"device must be one that this machine has, such as 'cpu'; got {device!r}") from error
    return torch.device(device)

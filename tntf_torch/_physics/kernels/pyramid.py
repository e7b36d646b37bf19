"""How wide a kernel is, and at which resolutions its picture is best solved."""

import torch
from torch import Tensor

from .interpolation import cubic_weights

# The network sees too little of a wider blur to mend its low frequencies.
_WIDEST = 64
# A kernel that keeps this share of its energy at an eighth of the resolution passes no detail of a pixel or two.
_SMOOTH_SHARE = 0.7


def measure_widths(kernel: Tensor) -> list[float]:
    """The sides of a box with the same spread as a (B, C, h, w) kernel."""
    widths = []
    for profile in (kernel.mean((0, 1)).sum(1), kernel.mean((0, 1)).sum(0)):
        places = torch.arange(len(profile)).to(profile)
        widths.append(float(12 * profile @ (places - profile @ places).square().relu()) ** 0.5)
    return widths


def halve_kernels(kernels: Tensor) -> Tensor:
    """Along the last two axes, by cubic weights. The sum and the centre stay as they are."""
    for size in kernels.shape[:-3:-1]:
        reach = 0 if size == 1 else size // 4 + 2
        sources = torch.arange(size, dtype=kernels.dtype, device=kernels.device) - size // 2
        targets = torch.arange(-reach, reach + 1, dtype=kernels.dtype, device=kernels.device)
        kernels = (kernels @ cubic_weights((sources[:, None] / 2 - targets).abs())).mT
    return kernels


def plan_levels(kernel: Tensor) -> tuple[bool, ...]:
    """For each resolution that is halved, from the finest: whether it holds detail that must be solved too."""
    levels = []
    while max(measure_widths(kernel)) > _WIDEST:
        eighth = halve_kernels(halve_kernels(half := halve_kernels(kernel)))
        levels.append(bool(eighth.square().sum() < _SMOOTH_SHARE * 8**2 * kernel.square().sum()))
        kernel = half
    return tuple(levels)

"""How wide a kernel is, and what it is at half the resolution."""

import torch
from torch import Tensor

from .interpolation import cubic_weights


def measure_widths(kernel: Tensor) -> list[float]:
    """The sides of a box with the same spread as a (B, C, h, w) kernel."""
    widths = []
    for profile in (kernel.mean((0, 1)).sum(1), kernel.mean((0, 1)).sum(0)):
        places = torch.arange(len(profile)).to(profile)
        widths.append(float(12 * profile @ (places - profile @ places).square().relu()) ** 0.5)
    return widths


def measure_core(kernel: Tensor) -> float:
    """The greater width of its squared taps, which a faint halo or an empty margin does not widen."""
    return max(measure_widths(kernel.square() / kernel.square().sum((2, 3), keepdim=True)))


def halve_kernels(kernels: Tensor) -> Tensor:
    """Along the last two axes, by cubic weights. The sum and the centre stay as they are."""
    for size in kernels.shape[:-3:-1]:
        reach = 0 if size == 1 else size // 4 + 2
        sources = torch.arange(size, dtype=kernels.dtype, device=kernels.device) - size // 2
        targets = torch.arange(-reach, reach + 1, dtype=kernels.dtype, device=kernels.device)
        kernels = (kernels @ cubic_weights((sources[:, None] / 2 - targets).abs())).mT
    return kernels

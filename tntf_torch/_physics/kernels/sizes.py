"""How wide a kernel is, and what it is at a lower resolution."""

import math

import torch
from torch import Tensor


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


def shrink_kernels(kernels: Tensor, factor: int = 2) -> Tensor:
    """The blur between pixels that lie `factor` apart. Each tap is shared among the nearest of those."""
    for _ in range(2):
        size = kernels.shape[-2]
        reach = math.ceil(size // 2 / factor)
        sources = torch.arange(size, dtype=kernels.dtype, device=kernels.device) - size // 2
        targets = torch.arange(-reach, reach + 1, dtype=kernels.dtype, device=kernels.device)
        kernels = ((1 - (sources / factor - targets[:, None]).abs()).relu() @ kernels).mT
    return kernels

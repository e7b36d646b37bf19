"""Asks a network how good a deblurred picture is, place by place."""

import torch.nn.functional as F
from torch import Tensor

from ..._networks.estimation.deblurring_check import CELL, Judgement
from ..._networks.shipped import load_deblurring_check_network
from ..._tensors.modes import full_precision
from .result_check import clear_rim

# The network was fitted on kernels of about this many pixels at most.
_WIDEST_KERNEL = 56
# The network hedges, since many kernels that it was fitted on were wrong. In use they are mostly right, so the
# input is kept at the first of these shares, and the result is taken whole from the second.
_SHARE_FOR_INPUT, _SHARE_FOR_RESULT = 0.1, 0.5


def choose_reduction(side: float) -> int:
    """For a kernel of this side: the factor by which its picture is judged smaller."""
    return 1 if side <= _WIDEST_KERNEL else 2 * choose_reduction(side / 2)


def judge_result(z: Tensor, u: Tensor, reblurred: Tensor, *, is_given: bool = False) -> Judgement:
    """For grey (B, 1, H, W) values with a range of about 1."""
    with full_precision(z):
        return load_deblurring_check_network(z.device, is_given)(z, u, reblurred)


def choose_shares(z: Tensor, u: Tensor, reblurred: Tensor, kernel: Tensor, *, is_given: bool) -> Tensor:
    """As `judge_result`, at any size of kernel: how far to go from the input to the result at each pixel."""
    factor, (height, width) = min(choose_reduction(max(kernel.shape[2:])), *z.shape[2:]), z.shape[2:]
    reblurred = z - clear_rim(z - reblurred, kernel)
    reduced = [F.avg_pool2d(each, factor, ceil_mode=True) if factor > 1 else each for each in (z, u, reblurred)]
    shares = judge_result(*reduced, is_given=is_given).share
    shares = ((shares - _SHARE_FOR_INPUT) / (_SHARE_FOR_RESULT - _SHARE_FOR_INPUT)).clamp(0, 1)
    return F.interpolate(shares, scale_factor=CELL * factor, mode="bilinear")[..., :height, :width]

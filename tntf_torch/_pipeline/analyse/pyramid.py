"""At which resolutions a picture is solved. The network sees too little to mend the low frequencies of some."""

from torch import Tensor

from ..._estimation.noise.algebra import equivalent_white_sigma
from ..._estimation.noise.model import NoiseModel
from ..._physics.kernels.sizes import measure_core, shrink_kernels

# A picture is halved until its kernel is no wider than this.
_WIDEST = 64
# Above this σ, on the working scale, it is halved at least this many times.
_STRONGEST, _HALVINGS_FOR_NOISE = 0.11, 2
# A kernel that keeps this share of its energy at an eighth of the resolution passes no detail of a pixel or two.
_SMOOTH_SHARE = 0.7


def plan_pyramid(kernel: Tensor | None, noise: NoiseModel) -> tuple[bool, ...]:
    """For each resolution that is halved, from the finest: whether it holds detail that must be solved too."""
    pyramid = []
    while kernel is not None and measure_core(kernel) > _WIDEST:
        pyramid.append(bool(shrink_kernels(kernel, 8).square().sum() < _SMOOTH_SHARE * 8**2 * kernel.square().sum()))
        kernel = shrink_kernels(kernel)
    if equivalent_white_sigma(noise) > _STRONGEST:
        pyramid += [True] * (_HALVINGS_FOR_NOISE - len(pyramid))
    return tuple(pyramid)

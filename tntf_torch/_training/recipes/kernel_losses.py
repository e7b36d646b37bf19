"""How far an estimate of the kernel search is from the truth."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._estimation.kernel.fourier import angular_frequencies, find_peak_shifts, gradient_power, shift_transfers
from ..._estimation.kernel.pyramid import PaddedLevel
from ..._estimation.kernel.search.alternation import AlternationState
from ..._physics.grid import Grid
from ..._tensors.complex import power
from ..simulate.shake import Shot

# The variance of a sharp scene's gradient, in units of its contrast.
_SCENE_POWER = 0.7


def _square(side: int) -> Grid:
    return Grid.periodic((side, side))


def true_transfer(each: Shot, side: int) -> Tensor:
    """On a grid of this side, at the shot's scale."""
    places = (torch.arange(len(each.kernel)) - len(each.kernel) // 2) / each.picture.factor
    down, across = ((-1j * part[:, None] * places).exp() for part in angular_frequencies(_square(side), places))
    return down @ (each.kernel + 0j) @ across.T


def measure_errors(estimate: AlternationState, padded: PaddedLevel, truth: Tensor, scene: Tensor) -> Tensor:
    """(B, 4) logarithms: the errors of the kernel, of a Wiener filter, of the edges, and of the blurred gradient."""
    side = truth.shape[1]
    found, rough = _square(side).transfer_function(estimate.kernel), gradient_power(_square(side), scene)
    # The first column of a half spectrum stands for itself alone.
    counts = F.pad(torch.ones(side // 2), (1, 0), value=0.5)
    weight = counts * (rough + 0.03) ** -0.6
    shift = find_peak_shifts(weight * found * truth.conj())
    truth = truth * shift_transfers(shift, side)
    # An absolute error counts the many faint taps that a squared one overlooks.
    of_kernel = _square(side).ifft((found - truth) * (-0.15 * rough).exp()).abs().sum((1, 2))

    spectrum, variance = _SCENE_POWER / (rough + 0.003), padded.noise[:, None, None].clamp_min(0.04) ** 2

    def wiener_error(assumed: Tensor) -> Tensor:
        inverse = assumed.conj() * (power(assumed) + variance / spectrum).reciprocal()
        return (counts * (spectrum * power(1 - inverse * truth) + variance * power(inverse))).sum((1, 2))

    # A good solver removes most of what the best Wiener filter leaves.
    of_result = wiener_error(found) / wiener_error(truth) - 0.8
    assert estimate.edges is not None
    steps = padded.grid.ifft(scene * shift_transfers(-shift, padded.grid.shape[0])[:, None])
    misses, whole = ((padded.weight * x.square()).sum((1, 2, 3)) for x in (estimate.edges[:, 0] - steps, steps))
    of_edges = (misses + 1) / (whole + 1) + 0.05
    with torch.no_grad():
        wrong = padded.grid.transfer_function(_square(side).ifft(found - truth).roll((side // 2, side // 2), (1, 2)))
        misfit = (padded.weight * padded.grid.ifft(wrong[:, None] * scene).square()).sum((1, 2, 3))
        misfit = (misfit / padded.area.clamp_min(1)).sqrt() + 0.002
    return torch.stack([of_kernel + 0.05, of_result, of_edges, misfit], 1).log()

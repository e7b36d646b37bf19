"""Deblurs a few patches of a picture with each kernel that the search offers, to see which does best."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._estimation.kernel import windows
from ..._estimation.kernel.pyramid import Level, downsample_level
from ..._estimation.kernel.search.patches import select_spread_patches
from ..._estimation.noise.algebra import white_noise_model
from ..._estimation.pixels.scale import Scale
from ..._networks.estimation.deblurring_check import CELL, measure_contrast
from ..._physics.models import Blur
from ..._physics.tone import ToneCurve
from ..._terms.weights import MIN_SIGMA
from ..analyse.linear_light import to_linear_light
from ..execute.pieces import Piece
from ..execute.solving import shipped_layer, solve_batch
from ..jobs import Job
from .deblurring_check import choose_reduction, judge_result
from .result_check import blur_result

_SRGB = ToneCurve("srgb", 1)
_PATCH = 224
# Denoising leaves about this share of the variance, whatever the kernel.
_NOISE_LEFT = 0.15


def solve_patches(
    patches: Level, kernels: Tensor, sigma: float, *, in_light: bool, white: float
) -> tuple[Tensor, Tensor]:
    """Each with its own kernel, just as `restore` would. With `in_light`, black is 0 and white is 1.

    Gives the (P, 1, H, W) results, and the results blurred again.
    """
    planes, device, pieces = patches.planes, patches.planes.device, []
    scale = Scale(low := float(planes.min()), max(float(planes.max()) - low, sigma))
    is_clipped, has_gaps = bool(patches.clipped.any()), not bool(patches.valid.min() > 0.5)
    for plane, valid, kernel in zip(planes, patches.valid, kernels, strict=True):
        job = Job(
            plane[None],
            Blur(kernel[None, None].cpu()),
            scale,
            noise=white_noise_model(sigma / scale.unit),
            method="learned",
            limits=(-math.inf, white),
            floor=scale.zero if in_light else None,
            invalid=valid[None] <= 0.5 if has_gaps else None,
            kept=None,
            clipped_at=white if is_clipped and math.isfinite(white) else None,
        )
        pieces.append(Piece.whole(to_linear_light(job, _SRGB) if in_light else job))
    layer, scale = shipped_layer("learned", None, "unknown", "auto", device, "auto"), pieces[0].job.scale
    u = solve_batch(pieces, layer, device, maps_error=False).planes * scale.unit + scale.offset
    both = torch.stack([u, blur_result(u, Blur(kernels[:, None]))])
    both = (_SRGB.stored(both.relu()) if in_light else both).clamp_max(white)
    return both[0], both[1]


class Trial(NamedTuple):
    """One way to deblur a picture."""

    kernels: Tensor
    """(rows, columns, n, n)"""
    error: float
    """The σ that covers the kernel's error."""
    in_light: bool = False


class Outcome(NamedTuple):
    """Mean squared errors as the network expects them, as shares of the squared contrast."""

    before: float
    after: float

    @property
    def gain(self) -> float:
        """In dB."""
        return 10 * math.log10(self.before / self.after)


class TrialPatches:
    """Patches from all over a picture, at a scale that suits kernels up to this `extent`."""

    def __init__(self, picture: Level, extent: float, white: float) -> None:
        while picture.factor < choose_reduction(extent):
            picture = downsample_level(picture, picture.sigma / 2)
        self.level, self.places = select_spread_patches(picture, _PATCH, count=2)
        self.white, self.rim = white, math.ceil(extent / picture.factor / 3 / CELL)

    def _choose_kernel(self, kernels: Tensor, place: tuple[float, float]) -> Tensor:
        row, column = (int(share * count) for share, count in zip(place, kernels.shape[:2], strict=True))
        kernel, factor = kernels[row, column], self.level.factor
        return kernel if factor == 1 else windows.recentre_kernels([kernel], 1 / factor, math.inf)[0]

    def run(self, trial: Trial) -> Outcome:
        kernels = windows.stack_kernels([self._choose_kernel(trial.kernels, place) for place in self.places])
        z, is_valid = self.level.planes[:, None], self.level.valid[:, None] > 0.5
        sigma = max(self.level.sigma, trial.error, MIN_SIGMA)
        solved = solve_patches(self.level, kernels, sigma, in_light=trial.in_light, white=self.white)
        errors = torch.cat(judge_result(z, *(each.where(is_valid, z) for each in solved))[1:], 1)
        rim = min(self.rim, (min(errors.shape[2:]) - 1) // 2)
        errors = F.pad(errors, [-rim] * 4).mean((2, 3)) + _NOISE_LEFT * self.level.sigma**2
        # Each patch counts alike, or one with a lamp in it would decide alone.
        after, before = (errors / measure_contrast(z)[..., 0, 0] ** 2).log().mean(0).exp().tolist()
        return Outcome(before, after)

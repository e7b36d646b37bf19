"""PD3O on one volume, with the steps and the thresholds that `VolumeNetworks` choose."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._backends import make_backend
from ..._backends.conv import Ascent, Conv
from ..._estimation.volumes.statistics import VolumeStatistics, smooth_volume
from ..._filters.groups import VOLUME_BANK
from ..._networks.volume import STEPS, STEPS_PER_STAGE, VolumeNetworks, VolumeStage
from ..._physics.convolution import Convolution
from ..._physics.grid import MARGIN, Grid, fast_size
from ..._physics.steps.split import SplitFourierStep
from ..._solver.pd3o import PD3O, State
from ..._tensors.complex import power
from ..._terms.splitting import LowerBoundStep

# The kernel's spectrum is read on this grid, whatever the size of a tile, and summed up at these levels.
_SUMMARY_GRID, _SPECTRUM_LEVELS = Grid.periodic((32, 48, 48)), (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
# The darkest voxels are taken to have at least this share of the usual variance.
_LEAST_VARIANCE = 0.01
_NEWTON_STEPS = 6


def make_volume_grid(picture: tuple[int, ...], kernel: tuple[int, ...]) -> Grid:
    """Opposite faces share their margins, since only a kernel's faint rim reaches across half of it."""
    return Grid(
        tuple(fast_size(size + taps // 2 + MARGIN) for size, taps in zip(picture, kernel, strict=True)), picture
    )


def _summarise(passed: Tensor, statistics: VolumeStatistics) -> Tensor:
    """(1, SUMMARY_FEATURES), each about zero with a spread of about one. `passed` is the kernel's power spectrum."""
    shares = [_SUMMARY_GRID.mean_over_frequencies(passed / (passed + level)).sum() for level in _SPECTRUM_LEVELS]
    bands = [passed.amax(others).sqrt().mean() for others in ((0, 1, 3, 4), (0, 1, 2, 4), (0, 1, 2, 3))]
    norm = _SUMMARY_GRID.mean_over_frequencies(passed).sum()
    of_kernel = torch.stack(
        [*(share.log() / 2 + 1.5 for share in shares), *(b.log() + 1.2 for b in bands), norm.log() / 2 + 2.5]
    )
    sigma, contrast = statistics.sigma, statistics.contrast
    ratios = contrast / sigma, statistics.peak / contrast, statistics.median / contrast, statistics.median / sigma
    of_scene = [math.log(ratios[0]) - 1, math.log(ratios[1]) - 1.8, 3 * ratios[2] - 1.5, math.log(ratios[3] + 0.1) / 2]
    growth = math.log(statistics.dark_variance / sigma**2 + _LEAST_VARIANCE) / 1.5 + 1
    return torch.cat([of_kernel, of_kernel.new_tensor([*of_scene, growth])]).clamp(-4, 4)[None]


@dataclass
class _VolumeStages:
    """The dual step. Its `weights` are the thresholds, times γ."""

    backend: Conv
    network: VolumeStage
    gamma: Tensor
    """(STEPS + 1, 1, 1, 1, 1, 1), as are the next two."""
    delta: Tensor
    scale: Tensor
    codes: Tensor
    context: Tensor
    """At half resolution: the logarithm of the local noise, and the share of voxels without data."""
    memory: Tensor | None = None

    def step_sizes(self, iteration: int) -> tuple[Tensor, Tensor]:
        return self.gamma[iteration], self.delta[iteration]

    def penalty(self, u: Tensor, weights: Tensor | None) -> float:
        return 0.0

    def dual_descent(
        self, u: Tensor, w: Tensor, state: State, gamma: Tensor, delta: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        (stage, since), weights = divmod(state.iteration, STEPS_PER_STAGE), state.weights
        if since == 0:
            noise = self.scale[state.iteration] * self.context[:, :1].exp()
            inputs = u, state.v, noise, self.codes[:, stage], self.context, self.memory
            thresholds, correction, self.memory = self.network(*inputs)
            weights, u, w = (thresholds / gamma)[:, None], u - correction, w + correction
        assert weights is not None
        s, v = self.backend.dual_descent(Ascent(u, w, state.w, state.s, delta), weights, gamma)
        return v, w, s, weights


def fill_volume_gaps(z: Tensor, valid: Tensor) -> Tensor:
    """With the mean of their valid neighbours, or far from any with the darkest level."""
    return torch.lerp(smooth_volume(z * valid) / (smooth_volume(valid) + 1e-4), z, valid)


def _cut_off_keeping_light(u: Tensor, z: Tensor, known: Tensor, convolution: Convolution) -> Tensor:
    """The nearest volume to u that is not negative, and whose blurred light is the data's.

    That is u less a constant, cut off at 0. Newton's method finds the constant.
    """
    seen, light, level = convolution.periodic(known, transposed=True), (known * z).sum(), u.new_zeros(())
    for _ in range(_NEWTON_STEPS):
        level = level + (((u - level).relu() * seen).sum() - light) / ((u > level) * seen).sum().clamp_min(1)
    return (u - level).relu()


def solve_volume(
    networks: VolumeNetworks,
    z: Tensor,
    kernel: Tensor,
    statistics: VolumeStatistics,
    valid: Tensor | None,
    grid: Grid,
    backend: str = "auto",
) -> Tensor:
    """z is (1, 1, D, H, W) in units of `statistics.sigma` above `statistics.dark`, as is the result on the grid.

    The (1, 1, d, h, w) kernel sums to 1. `valid` is 1 where there is data, and 0 elsewhere.
    """
    sigma, passed = statistics.sigma, power(_SUMMARY_GRID.transfer_function(kernel))
    steps = make_backend(backend, z, may_overwrite=not torch.is_grad_enabled(), dims=3).for_subbands(VOLUME_BANK)
    plan = networks.planner(_summarise(passed, statistics))
    log_gamma, log_delta, log_scale = plan.steps[0].T[..., None, None, None, None, None]
    weight, relaxation, depth = plan.whole[0]

    # A step passes the frequencies at which the scene is about as strong as the noise.
    norm = _SUMMARY_GRID.mean_over_frequencies(passed).sqrt()
    gamma = log_gamma.exp() * (1 + statistics.contrast / sigma * (1 / norm - 1) / 2)
    amplified = passed * (gamma / (1 + gamma * passed)) ** 2
    scale = log_scale.exp() * _SUMMARY_GRID.mean_over_frequencies(amplified).sqrt()

    extended = grid.extend(z if valid is None else fill_volume_gaps(z, valid))
    variance = statistics.measure_variance(smooth_volume(extended)) + _LEAST_VARIANCE
    known = grid.embed(torch.ones_like(z) if valid is None else valid)
    data = SplitFourierStep(
        extended, known / variance * weight.exp(), Convolution(kernel, grid), steps, 2 * (relaxation + 1).sigmoid()
    )
    # Haze may lift the darkest level far above the scene's own, though not above it by more than all its light.
    floor = -depth.exp() * (0.3 * statistics.median / sigma + 0.05)
    floor = floor if statistics.floor is None else floor.clamp_min(statistics.floor)

    context = F.avg_pool3d(torch.cat([variance.log() / 2, 1 - known], 1), 2)
    stages = _VolumeStages(steps, networks.stage, gamma, (log_delta + 2).sigmoid() / gamma, scale, plan.codes, context)
    problem = PD3O(LowerBoundStep(data, floor), stages)
    state = State(extended, extended, steps.zero_subbands(extended), problem.data.first_carry(extended), None)
    u = problem.image(problem.run(state, STEPS))
    return floor + _cut_off_keeping_light(u - floor, extended - floor, known, data.convolution)

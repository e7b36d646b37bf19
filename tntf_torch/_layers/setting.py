"""Turns `TNTF`'s checked arguments into a PD3O problem and its first state."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backends import choose_backend, operations_for
from .._backends.conv import Conv
from .._model import colour
from .._model.blur import Blur
from .._model.data import Boxed, FirstChannels
from .._model.grid import Grid
from .._model.noise import estimate_noise
from .._model.observation import observe, observe_through
from .._model.operators import LinearOperator
from .._model.regularizers import FAMILIES, Family, Phase, WeightedNorms
from .._model.weights import LEAST_SIGMA, paper_rule, smooth_rule, total_variation_weight, tuning
from .._solver.differentiation import checkpointed, implicit
from .._solver.pd3o import PD3O, State
from .._tensors import can_read, constant, is_tracing, needs_grad

PAPER_ESTIMATES = range(30, 201, 30)
ESTIMATES = range(1, 20, 2)
# Where data is missing, the solver starts as if the noise were this strong, and eases off step by step.
GAP_SIGMA = 0.2
GAP_ESTIMATES = range(1, 62, 3)


class Options(NamedTuple):
    paper: bool
    regularizer: str
    boundary: str
    backend: str
    colour: bool
    differentiation: str
    hold_weights: bool
    iterations: int


class Inputs(NamedTuple):
    """Per-image settings are (B or 1, 1, 1, 1), and `weights` is five-dimensional."""

    z: Tensor
    sigma: Tensor | None = None
    kernel: Tensor | None = None
    lam: Tensor | None = None
    gamma: Tensor | None = None
    delta: Tensor | None = None
    weights: Tensor | None = None
    data_weights: Tensor | None = None


class Setting(NamedTuple):
    problem: PD3O
    state: State
    grid: Grid
    channels: int
    luma_chroma: bool
    advance: Any
    """Takes steps as `PD3O.run` does, in the chosen way of differentiating."""

    def picture(self, u: Tensor) -> Tensor:
        u = self.grid.crop(u[:, : self.channels])
        return colour.to_rgb(u) if self.luma_chroma else u


def default_iterations(paper: bool, regularizer: str, has_gaps: bool) -> int:
    if paper:
        return 400
    return 200 if FAMILIES[regularizer].fixed else 80 if has_gaps else 30


def _operations(options: Options, inputs: Inputs, may_overwrite: bool) -> Conv:
    if options.regularizer != "tntf":
        return FAMILIES[options.regularizer].operations
    in_place = may_overwrite and not needs_grad(*inputs) and not is_tracing() and not inputs.z.is_meta
    return operations_for(choose_backend(options.backend, inputs.z), in_place=in_place)


def _steps(inputs: Inputs, family: Family, gamma: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """The caller's steps, or else `gamma` and nearly the largest δ that converges with it."""
    gamma = gamma if inputs.gamma is None else inputs.gamma
    delta = 0.995 / (family.squared_norm * gamma) if inputs.delta is None else inputs.delta
    if inputs.delta is not None and can_read(delta) and (gamma * delta * family.squared_norm >= 1).any():
        raise ValueError(
            f"gamma * delta must be below {1 / family.squared_norm:g} for PD3O to converge; "
            f"got {float((gamma * delta).detach().max()):g}"
        )
    shape = (*like.shape[:2], 1, 1)
    return gamma.expand(shape).contiguous(), delta.expand(shape).contiguous()


def _paper_phase(inputs: Inputs, family: Family, sigma: Tensor, lipschitz: Tensor) -> Phase:
    if inputs.gamma is not None and can_read(inputs.gamma) and (inputs.gamma * lipschitz >= 2).any():
        raise ValueError(
            f"gamma must be below 2 / ‖K‖² = {2 / float(lipschitz.detach().max()):g} for PD3O to converge; "
            f"got {float(inputs.gamma.detach().max()):g}"
        )
    gamma, delta = _steps(inputs, family, 1.99 / lipschitz, inputs.z)
    lam = 0.1 * sigma**2 if inputs.lam is None else inputs.lam
    return Phase(gamma, delta, paper_rule(family.operations, delta, lam, sigma))


def _default_phase(
    inputs: Inputs, family: Family, sigma: Tensor, assumed: Tensor, sharpness: Tensor, like: Tensor
) -> Phase:
    """The setting for noise of `assumed` in the image, with the data trusted as its real noise deserves."""
    tuned, scale = tuning(assumed, sharpness), (sigma / assumed) ** 2
    gamma = tuned.gamma / scale if inputs.delta is None else 0.995 / (family.squared_norm * inputs.delta)
    if family.fixed and inputs.delta is None:
        gamma = gamma / family.squared_norm**0.5
    gamma, delta = _steps(inputs, family, gamma, like)
    tuned = tuned._replace(lam=tuned.lam * scale if inputs.lam is None else inputs.lam, dct_gain=tuned.dct_gain * scale)
    return Phase(gamma, delta, smooth_rule(family.operations, delta, tuned))


def _fixed_weights(inputs: Inputs, family: Family, grid: Grid, default_lam: Tensor) -> Tensor | None:
    if inputs.weights is not None:
        weights = grid.extend(inputs.weights.expand(-1, -1, -1, *grid.picture))
        return weights if inputs.lam is None else weights * inputs.lam[..., None]
    if family.fixed is None:
        return None
    lam = default_lam if inputs.lam is None else inputs.lam
    return lam[..., None] * constant(family.fixed, lam)[:, None, None]


def arrange(options: Options, inputs: Inputs, operator: LinearOperator | None = None, fresh: bool = True) -> Setting:
    """`fresh` promises that no state from outside will be stepped, so buffers may be overwritten."""
    family, z, kernel = FAMILIES[options.regularizer], inputs.z, inputs.kernel
    operations = _operations(options, inputs, fresh and not (operator and torch.is_grad_enabled()))
    sigma = estimate_noise(z).reshape(-1, 1, 1, 1) if inputs.sigma is None else inputs.sigma
    luma_chroma = options.colour and not operator and colour.applies(z, kernel, inputs.weights, inputs.data_weights)
    z = colour.to_luma_chroma(z) if luma_chroma else z

    data: Any
    if options.paper:
        grid = Grid.around(z.shape, kernel, "circular")
        kernel = z.new_ones(1, 1, 1, 1) if kernel is None else kernel
        blur = Blur(kernel, grid, planes=z.shape[:2] if getattr(operations, "engine", "") == "numba" else None)
        gain, start, carry, estimates = blur.gain, torch.zeros_like(z), None, PAPER_ESTIMATES
        sharpness = kernel.square().sum((-2, -1), keepdim=True).sqrt() / gain
        phases = [_paper_phase(inputs, family, sigma, gain**2)]
        data = Boxed(z, blur, phases[0].gamma)
    else:
        data, grid, start, carry, gain, sharpness = (
            observe_through(z, operator, options.boundary, inputs.data_weights)
            if operator
            else observe(z, kernel, options.boundary, operations, inputs.data_weights)
        )
        level = (sigma / gain).clamp_min(LEAST_SIGMA)
        levels, estimates = [level], ESTIMATES
        if (operator or inputs.data_weights is not None) and inputs.weights is None and not family.fixed:
            estimates, ratio = GAP_ESTIMATES, (GAP_SIGMA / level).clamp_min(1)
            levels = [level * ratio ** (1 - index / (len(estimates) - 1)) for index in range(len(estimates))]
        phases = [_default_phase(inputs, family, level * gain, each, sharpness, start) for each in levels]
        phases = [phase for phase in phases for _ in range(estimates.step)]

    weights = operations.zeros(start, operations.groups)
    fixed = _fixed_weights(
        inputs, family, grid, gain**2 * total_variation_weight((sigma / gain).clamp_min(LEAST_SIGMA), sharpness)
    )
    if fixed is not None:
        weights, estimates = weights + fixed, range(0)
    s, channels = operations.zeros(start, family.bands), start.shape[1]
    if family.fields:
        data, start = FirstChannels(data, channels), torch.cat([start] + [torch.zeros_like(start)] * family.fields, 1)
        phases = [Phase(phase.gamma.repeat(1, 3, 1, 1), phase.delta.repeat(1, 3, 1, 1), None) for phase in phases]

    advance: Any = PD3O.run
    if torch.is_grad_enabled() and options.differentiation != "unrolled" and (operator or needs_grad(*inputs)):
        frozen_from = estimates[-1] if estimates else 0
        advance = (
            checkpointed if options.differentiation == "checkpointed" else partial(implicit, frozen_from=frozen_from)
        )
    problem = PD3O(data, WeightedNorms(operations, phases, estimates, options.hold_weights))
    return Setting(problem, State(start, start, s, carry, weights), grid, channels, luma_chroma, advance)

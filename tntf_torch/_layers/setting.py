"""Turns `TNTF`'s checked arguments into a PD3O problem and its first state."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backends import operations_for
from .._backends.conv import Conv
from .._model import colour
from .._model.data import FirstChannels
from .._model.grid import Grid
from .._model.noise import estimate_noise
from .._model.observation import Observation, observe, observe_boxed, observe_through
from .._model.operators import LinearOperator
from .._model.regularizers import FAMILIES, Family, Phase, WeightedNorms
from .._model.sweeps import in_sweeps
from .._model.weights import LEAST_SIGMA, paper_rule, smooth_rule, total_variation_weight, tuning
from .._solver.differentiation import checkpointed, implicit
from .._solver.pd3o import PD3O, State
from .._tensors import can_read, constant, needs_grad

# The iterations, counted from 1, that estimate the weights.
PAPER_ESTIMATES = range(30, 201, 30)
ESTIMATES = range(1, 20, 2)
GAP_ESTIMATES = range(1, 41, 3)
# Where data is missing, the solver starts as if the noise were this strong, and eases off with each estimate.
GAP_SIGMA = 0.05

Advance = Callable[[PD3O, State, int], State]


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
    advance: Advance
    """Takes steps as `PD3O.run` does, in the chosen way of differentiating."""

    def picture(self, u: Tensor) -> Tensor:
        u = self.grid.crop(u[:, : self.channels])
        return colour.to_rgb(u) if self.luma_chroma else u


def default_iterations(paper: bool, regularizer: str, has_gaps: bool) -> int:
    if paper:
        return 400
    return 200 if FAMILIES[regularizer].fixed else 60 if has_gaps else 30


def _operations(options: Options, z: Tensor, may_overwrite: bool) -> Conv:
    if options.regularizer != "tntf":
        return FAMILIES[options.regularizer].operations
    return operations_for(options.backend, z, may_overwrite=may_overwrite)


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


def _paper_phases(inputs: Inputs, family: Family, sigma: Tensor, seen: Observation) -> tuple[list[Phase], range]:
    lipschitz = seen.gain**2
    if inputs.gamma is not None and can_read(inputs.gamma) and (inputs.gamma * lipschitz >= 2).any():
        raise ValueError(
            f"gamma must be below 2 / ‖K‖² = {2 / float(lipschitz.detach().max()):g} for PD3O to converge; "
            f"got {float(inputs.gamma.detach().max()):g}"
        )
    gamma, delta = _steps(inputs, family, 1.99 / lipschitz, seen.start)
    lam = 0.1 * sigma**2 if inputs.lam is None else inputs.lam
    return [Phase(gamma, delta, paper_rule(family.operations, delta, lam, sigma))], PAPER_ESTIMATES


def _default_phases(inputs: Inputs, family: Family, sigma: Tensor, seen: Observation) -> tuple[list[Phase], range]:
    level = (sigma / seen.gain).clamp_min(LEAST_SIGMA)

    def phase(assumed: Tensor) -> Phase:
        """The setting for noise of `assumed` in the image, with the data trusted as its real noise deserves."""
        tuned = tuning(assumed, seen.sharpness, seen.flatness, family.direct_dct)
        scale = (level * seen.gain / assumed) ** 2
        gamma = tuned.gamma / scale / (family.squared_norm**0.5 if family.fixed else 1)
        if inputs.delta is not None:
            gamma = 0.995 / (family.squared_norm * inputs.delta)
        gamma, delta = _steps(inputs, family, gamma, seen.start)
        lam = tuned.lam * scale if inputs.lam is None else inputs.lam
        tuned = tuned._replace(lam=lam, dct_gain=tuned.dct_gain * scale)
        return Phase(gamma, delta, smooth_rule(family.operations, delta, tuned))

    if not seen.has_gaps or inputs.weights is not None or family.fixed:
        return [phase(level)], ESTIMATES
    ratio, last = (GAP_SIGMA / level).clamp_min(1), len(GAP_ESTIMATES) - 1
    phases = [phase(level * ratio ** (1 - index / last)) for index in range(last + 1)]
    return [each for each in phases for _ in range(GAP_ESTIMATES.step)], GAP_ESTIMATES


def _fixed_weights(inputs: Inputs, family: Family, sigma: Tensor, seen: Observation) -> Tensor | None:
    if inputs.weights is not None:
        weights = seen.grid.extend(inputs.weights.expand(-1, -1, -1, *seen.grid.picture))
        return weights if inputs.lam is None else weights * inputs.lam[..., None]
    if family.fixed is None:
        return None
    lam = inputs.lam
    if lam is None:
        lam = seen.gain**2 * total_variation_weight((sigma / seen.gain).clamp_min(LEAST_SIGMA), seen.sharpness)
    return lam[..., None] * constant(family.fixed, lam)[:, None, None]


def _advance(differentiation: str, estimates: range) -> Advance:
    if differentiation == "implicit":
        return partial(implicit, frozen_from=estimates[-1] if estimates else 0)
    return checkpointed if differentiation == "checkpointed" else PD3O.run


def arrange(options: Options, inputs: Inputs, operator: LinearOperator | None = None, fresh: bool = True) -> Setting:
    """`fresh` promises that no state from outside will be stepped, so buffers may be overwritten."""
    family, z, kernel = FAMILIES[options.regularizer], inputs.z, inputs.kernel
    # An operator may hold parameters of its own.
    differentiated = needs_grad(*inputs) or (operator is not None and needs_grad(operator.adjoint(z)))
    operations = _operations(options, z, fresh and not differentiated)
    sigma = estimate_noise(z).reshape(-1, 1, 1, 1) if inputs.sigma is None else inputs.sigma
    luma_chroma = options.colour and not operator and colour.applies(z, kernel, inputs.weights, inputs.data_weights)
    z = colour.to_luma_chroma(z) if luma_chroma else z

    if options.paper:
        seen = observe_boxed(z, kernel, operations)
    elif operator:
        seen = observe_through(z, operator, options.boundary, inputs.data_weights)
    else:
        seen = observe(z, kernel, options.boundary, operations, inputs.data_weights)
    phases, estimates = (_paper_phases if options.paper else _default_phases)(inputs, family, sigma, seen)

    data: Any = seen.data
    start, channels = seen.start, seen.start.shape[1]
    s, weights = operations.zeros(start, family.bands), operations.zeros(start, operations.groups)
    if (fixed := _fixed_weights(inputs, family, sigma, seen)) is not None:
        weights, estimates = weights + fixed, range(0)
    if family.fields:
        data, start = FirstChannels(data, channels), torch.cat([start] + [torch.zeros_like(start)] * family.fields, 1)
        copies = 1, 1 + family.fields, 1, 1
        phases = [Phase(phase.gamma.repeat(copies), phase.delta.repeat(copies), None) for phase in phases]

    problem = PD3O(data, WeightedNorms(operations, phases, estimates, options.hold_weights))
    advance = _advance(options.differentiation, estimates) if differentiated else in_sweeps
    return Setting(problem, State(start, start, s, seen.carry, weights), seen.grid, channels, luma_chroma, advance)

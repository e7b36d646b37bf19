"""Turns `TNTF`'s checked arguments into a PD3O problem and its first state."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._backends import operations_for, surviving_failure
from .._model import colour
from .._model.conditioning import rms_gain, spectral_flatness
from .._model.data import FirstChannels
from .._model.formulation import Degradation, Formulation, formulate
from .._model.operators import LinearOperator
from .._model.regularizers import FAMILIES, Family, Phase, WeightedNorms
from .._model.weights import (
    FITTED,
    FITTED_FOR_GAPS,
    FITTED_FOR_INPAINTING,
    LEAST_SIGMA,
    paper_rule,
    smooth_rule,
    total_variation_weight,
    tuning,
)
from .._solver.differentiation import checkpointed, implicit
from .._solver.pd3o import PD3O, State
from .._solver.sweeps import in_sweeps
from .._tensors.constants import constant
from .._tensors.modes import can_read, needs_grad
from .unrolling import Advance, Inputs, Unrolling

# The iterations, counted from 1, that estimate the weights.
PAPER_ESTIMATES = range(30, 201, 30)
ESTIMATES = range(1, 20, 2)
GAP_ESTIMATES = range(1, 41, 3)
# Where data is missing, the solver starts as if the noise were this strong, and eases off with each estimate.
GAP_SIGMA = 0.05
# The product γ δ ‖A‖² must stay below 1.
_STEP_PRODUCT = 0.995


class Options(NamedTuple):
    paper: bool
    regularizer: str
    boundary: str
    backend: str
    colour: bool
    differentiation: str
    hold_weights: bool
    iterations: int


def default_iterations(paper: bool, regularizer: str, has_gaps: bool) -> int:
    if paper:
        return 400
    return 200 if FAMILIES[regularizer].fixed else 60 if has_gaps else 30


def _steps(inputs: Inputs, family: Family, gamma: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """The caller's steps, or else `gamma` and nearly the largest δ that converges with it."""
    gamma = gamma if inputs.gamma is None else inputs.gamma
    delta = _STEP_PRODUCT / (family.squared_norm * gamma) if inputs.delta is None else inputs.delta
    if inputs.delta is not None and can_read(delta) and (gamma * delta * family.squared_norm >= 1).any():
        raise ValueError(
            f"gamma * delta must be below {1 / family.squared_norm:g} for PD3O to converge; "
            f"got {float((gamma * delta).detach().max()):g}"
        )
    shape = (*like.shape[:2], 1, 1)
    return gamma.expand(shape).contiguous(), delta.expand(shape).contiguous()


def _paper_phases(
    inputs: Inputs, family: Family, degradation: Degradation, formulation: Formulation
) -> tuple[list[Phase], range]:
    sigma, lipschitz = degradation.sigma, formulation.gain**2
    if inputs.gamma is not None and can_read(inputs.gamma) and (inputs.gamma * lipschitz >= 2).any():
        raise ValueError(
            f"gamma must be below 2 / ‖K‖² = {2 / float(lipschitz.detach().max()):g} for PD3O to converge; "
            f"got {float(inputs.gamma.detach().max()):g}"
        )
    gamma, delta = _steps(inputs, family, 1.99 / lipschitz, formulation.first_guess)
    lam = 0.1 * sigma**2 if inputs.lam is None else inputs.lam
    return [Phase(gamma, delta, paper_rule(family.operations, delta, lam, sigma))], PAPER_ESTIMATES


def _default_phases(
    inputs: Inputs, family: Family, degradation: Degradation, formulation: Formulation
) -> tuple[list[Phase], range]:
    level = (degradation.sigma / formulation.gain).clamp_min(LEAST_SIGMA)
    conditioning = rms_gain(degradation, formulation), spectral_flatness(degradation.kernel, formulation.gain)
    table = FITTED if not degradation.has_gaps else FITTED_FOR_INPAINTING if family.direct_dct else FITTED_FOR_GAPS

    def phase(assumed: Tensor) -> Phase:
        """The setting for noise of `assumed` in the image, with the data trusted as its real noise deserves."""
        tuned = tuning(table, assumed, *conditioning)
        scale = (level * formulation.gain / assumed) ** 2
        gamma = tuned.gamma / scale / (family.squared_norm**0.5 if family.fixed else 1)
        if inputs.delta is not None:
            gamma = _STEP_PRODUCT / (family.squared_norm * inputs.delta)
        gamma, delta = _steps(inputs, family, gamma, formulation.first_guess)
        lam = tuned.lam * scale if inputs.lam is None else inputs.lam
        tuned = tuned._replace(lam=lam, dct_gain=tuned.dct_gain * scale)
        return Phase(gamma, delta, smooth_rule(family.operations, delta, tuned))

    if not degradation.has_gaps or inputs.weights is not None or family.fixed:
        return [phase(level)], ESTIMATES
    ratio, last = (GAP_SIGMA / level).clamp_min(1), len(GAP_ESTIMATES) - 1
    phases = [phase(level * ratio ** (1 - index / last)) for index in range(last + 1)]
    return [each for each in phases for _ in range(GAP_ESTIMATES.step)], GAP_ESTIMATES


def _fixed_weights(inputs: Inputs, family: Family, degradation: Degradation, formulation: Formulation) -> Tensor | None:
    if inputs.weights is not None:
        weights = formulation.grid.extend(inputs.weights.expand(-1, -1, -1, *formulation.grid.picture))
        return weights if inputs.lam is None else weights * inputs.lam[..., None]
    if family.fixed is None:
        return None
    lam = inputs.lam
    if lam is None:
        level = (degradation.sigma / formulation.gain).clamp_min(LEAST_SIGMA)
        lam = formulation.gain**2 * total_variation_weight(level, rms_gain(degradation, formulation))
    return lam[..., None] * constant(family.fixed, lam)[:, None, None]


def _advance(differentiation: str, estimates: range) -> Advance:
    if differentiation == "implicit":
        return partial(implicit, frozen_from=estimates[-1] if estimates else 0)
    return checkpointed if differentiation == "checkpointed" else PD3O.run


def _allows_luma_chroma(options: Options, inputs: Inputs) -> bool:
    return options.colour and (inputs.weights is None or inputs.weights.shape[1] == 1)


def unroll(
    options: Options, inputs: Inputs, operator: LinearOperator | None = None, resuming: bool = False
) -> Unrolling:
    """`resuming` says that a caller's state will be stepped, whose buffers must not be overwritten."""
    family, degradation = FAMILIES[options.regularizer], inputs.degradation(options.boundary, operator)
    # An operator may hold parameters of its own.
    differentiated = needs_grad(*inputs) or (operator is not None and needs_grad(operator.adjoint(inputs.z)))
    operations = family.operations
    if options.regularizer == "tntf":
        operations = operations_for(options.backend, inputs.z, may_overwrite=not (resuming or differentiated))
    allow_luma_chroma = _allows_luma_chroma(options, inputs)
    formulation = formulate(inputs.z, degradation, operations, allow_luma_chroma=allow_luma_chroma, paper=options.paper)
    phases, estimates = (_paper_phases if options.paper else _default_phases)(inputs, family, degradation, formulation)

    data, start = formulation.data, formulation.first_guess
    s, weights = operations.zeros(start, family.bands), operations.zeros(start, operations.groups)
    if (fixed := _fixed_weights(inputs, family, degradation, formulation)) is not None:
        weights, estimates = weights + fixed, range(0)
    if family.fields:
        data = FirstChannels(data, start.shape[1])
        start = torch.cat([start] + [torch.zeros_like(start)] * family.fields, 1)
        copies = 1, 1 + family.fields, 1, 1
        phases = [Phase(phase.gamma.repeat(copies), phase.delta.repeat(copies), None) for phase in phases]

    problem = PD3O(data, WeightedNorms(operations, phases, estimates, options.hold_weights))
    advance = _advance(options.differentiation, estimates) if differentiated else in_sweeps
    return Unrolling(
        formulation, problem, State(v=start, w=start, s=s, carry=formulation.carry, weights=weights), advance
    )


def _run_in_cache(options: Options, inputs: Inputs) -> Tensor:
    """The planes of a large picture share nothing but σ, so each is solved by itself."""
    degradation = inputs.degradation(options.boundary)
    if inputs.plane_sigma is None:
        inputs = inputs._replace(sigma=degradation.sigma)
    if not inputs.outgrows_cache or degradation.has_gaps:
        return unroll(options, inputs).run(options.iterations)
    luma_chroma = _allows_luma_chroma(options, inputs) and degradation.treats_channels_alike(inputs.z)
    inputs = inputs._replace(z=colour.to_luma_chroma(inputs.z)) if luma_chroma else inputs
    planes = [unroll(options, inputs.plane(index)).run(options.iterations) for index in range(inputs.z.shape[1])]
    return colour.to_rgb(torch.cat(planes, 1)) if luma_chroma else torch.cat(planes, 1)


def run(options: Options, inputs: Inputs, operator: LinearOperator | None = None) -> Tensor:
    def solved() -> Tensor:
        if operator or options.backend == "conv" or not can_read(inputs.z) or needs_grad(*inputs):
            return unroll(options, inputs, operator).run(options.iterations)
        return torch.cat([_run_in_cache(options, batch) for batch in inputs.cache_sized_batches()])

    return surviving_failure(options.backend, solved)

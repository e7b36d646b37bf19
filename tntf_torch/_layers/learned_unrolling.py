"""Turns `LearnedTNTF`'s checked arguments into a PD3O problem and its first state."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .._backends import operations_for
from .._backends.conv import Conv
from .._model.decimated import Decimated
from .._model.formulation import Degradation, Formulation, formulate
from .._model.operators import LinearOperator
from .._model.smoothing import trusted_mean
from .._model.terms import Regularizer
from .._model.weights import LEAST_SIGMA
from .._solver.differentiation import checkpointed
from .._solver.pd3o import PD3O, State
from .network import FAINTEST_TRAINED, Passage, Plan, halved
from .stages import CompactStages, JointStages, OwnStages, RestingPD3O, gaps_of, joint_facts, plane_kinds, surroundings
from .unrolling import Inputs, Unrolling

# Trust that varies more slowly than over this width, and is above this share of the greatest, counts as more noise.
_TRUST_WIDTH, _LEAST_TRUST = 2.0, 1 / 64


def _in_local_units(degradation: Degradation) -> tuple[Degradation, Tensor | None]:
    """The degradation without its changes in the noise's level, and those changes as a deviation over σ.

    The network works in units of the local noise. Its data step grows with the local variance as the data's weight
    falls with it, so the two cancel, and only the gaps are left in the data term.
    """
    sigma, trust, deviation = degradation.sigma, degradation.trust, degradation.deviation
    if trust is not None:
        greatest = trust.amax((1, 2, 3), keepdim=True)
        greatest = torch.where(greatest > 0, greatest, 1)
        sigma, trust = sigma / greatest.sqrt(), trust / greatest
        usual = trusted_mean(trust, trust, _TRUST_WIDTH).clamp_min(_LEAST_TRUST)
        trust, deviation = (trust / usual).clamp_max(1), usual.rsqrt() * (1 if deviation is None else deviation)
    return degradation._replace(sigma=sigma, trust=trust, deviation=None, refills_gaps=True), deviation


def _in_dtype(module: nn.Module, dtype: torch.dtype) -> Callable[..., Any]:
    """The module, computing in `dtype` whatever its parameters are stored in."""
    cast = {name: value.to(dtype) for name, value in module.named_parameters() if value.dtype != dtype}
    return (lambda *inputs: torch.func.functional_call(module, cast, inputs)) if cast else module


@dataclass(frozen=True)
class Parts:
    """A layer's networks and settings."""

    planner: nn.Module
    networks: list[nn.Module]
    """One for each stage."""
    briefing: nn.Module | None
    """Only the joint design has it."""
    enlarger: nn.Module | None
    """Takes the last network's place after downsampling."""
    is_built_in: bool
    boundary: str
    backend: str
    differentiation: str

    def _plan(self, degradation: Degradation, formulation: Formulation) -> Plan:
        like, gain, luma_chroma = formulation.first_guess, formulation.gain, formulation.luma_chroma
        is_joint = self.briefing is not None
        if formulation.eigenvalues is not None:
            passage = Passage.of_operator(formulation.eigenvalues)
        else:
            passage = Passage.of_kernel(gain if degradation.kernel is None else degradation.kernel / gain)
        facts = joint_facts(like, degradation, passage, luma_chroma) if is_joint else plane_kinds(like, luma_chroma)
        # What a blur or an operator removes stays uncertain, however faint the noise is.
        is_lossy = degradation.operator is not None or (is_joint and degradation.kernel is not None)
        sigma = (degradation.sigma / gain).clamp_min(FAINTEST_TRAINED if is_lossy else LEAST_SIGMA)
        plan: Plan = _in_dtype(self.planner, like.dtype)(sigma, passage, facts)
        return plan._replace(
            gamma=tuple(gamma / gain**2 for gamma in plan.gamma),
            delta=tuple(delta * gain**2 for delta in plan.delta),
        )

    def _networks_for(self, formulation: Formulation) -> list[nn.Module]:
        if self.enlarger is not None and isinstance(formulation.data, Decimated) and formulation.data.factor > 1:
            return [*self.networks[:-1], self.enlarger]
        return self.networks

    def _regularizer(
        self, operations: Conv, degradation: Degradation, formulation: Formulation, deviation: Tensor | None
    ) -> tuple[Regularizer, Tensor | None]:
        """The stages, and the memory that the first of them starts with."""
        dtype, plan = formulation.first_guess.dtype, self._plan(degradation, formulation)
        networks = [_in_dtype(network, dtype) for network in self._networks_for(formulation)]
        if not self.is_built_in:
            return OwnStages(operations, networks, plan, deviation), None
        if self.briefing is None:
            deviation = None if deviation is None else halved(deviation)
            return CompactStages(operations, networks, plan, formulation.luma_chroma, deviation), None
        planes = 3 if formulation.luma_chroma else 1
        trust = degradation.trust if degradation.operator is None else None  # An operator's is not a picture.
        around = surroundings(formulation, deviation, planes)
        memory = _in_dtype(self.briefing, dtype)(gaps_of(formulation, trust, planes), around.deviation)
        return JointStages(operations, networks, plan, planes, around, in_pairs=degradation.is_only_noise), memory

    def unroll(
        self, inputs: Inputs, colour: bool, operator: LinearOperator | None, resuming: bool = False
    ) -> Unrolling:
        """`resuming` says that a caller's state will be stepped, whose buffers must not be overwritten."""
        z, boundary = inputs.z, "circular" if self.boundary == "circular" else "unknown"
        degradation, deviation = inputs.degradation(boundary, operator), None
        if operator is None:
            degradation, deviation = _in_local_units(degradation)
        # Weights that need gradients may not be among the parameters, as in DataParallel's replicas.
        operations = operations_for(self.backend, z, may_overwrite=not (resuming or torch.is_grad_enabled()))
        formulation = formulate(z, degradation, operations, allow_luma_chroma=colour, few_steps=True)
        start = formulation.first_guess
        if deviation is not None:
            deviation = formulation.grid.extend(deviation).expand_as(start)
        stages, memory = self._regularizer(operations, degradation, formulation, deviation)
        state = State(v=start, w=start, s=operations.zeros(start, 12), carry=formulation.carry, weights=memory)
        advance = checkpointed if self.differentiation == "checkpointed" and torch.is_grad_enabled() else PD3O.run
        return Unrolling(formulation, RestingPD3O(formulation.data, stages), state, advance)

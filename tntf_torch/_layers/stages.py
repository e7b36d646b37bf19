"""The learned regularisers: how each design's networks are called within a PD3O step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._backends.conv import Ascent, Conv
from .._model.formulation import Degradation, Formulation
from .._model.grid import STRIDE
from .._model.noise import spectrum_summary
from .._solver.pd3o import PD3O, State
from .._tensors.constants import constant
from .joint_network import Surroundings
from .network import GROUPS, Passage, Plan, Proposal, halved, thresholds

JOINT_FACTS = 12
Step = tuple[Tensor, Tensor, Tensor, Tensor | None]


def plane_kinds(z: Tensor, luma_chroma: bool) -> Tensor:
    """(B, C, 2): whether each plane is luma, and whether it is chroma."""
    return constant(((1, 0), (0, 1), (0, 1)) if luma_chroma else ((0, 0),), z).expand(*z.shape[:2], 2)


def joint_facts(z: Tensor, degradation: Degradation, passage: Passage, luma_chroma: bool) -> Tensor:
    """(B, C, JOINT_FACTS): also each plane's noise beside the luma's, its spectrum, and the share that is missing."""
    sigma, trust, zero = degradation.sigma[..., 0].clamp_min(1e-12), degradation.trust, z.new_zeros(1, 1, 1)
    missing = zero if trust is None else 1 - trust.mean((2, 3))[..., None]
    parts = [
        plane_kinds(z, luma_chroma),
        (sigma / sigma[:, :1]).log().clamp(-3, 3) if luma_chroma else zero,
        zero.expand(1, 1, 7) if degradation.spectrum is None else spectrum_summary(degradation.spectrum),
        2 * (missing if degradation.operator is None else 1 - passage.shares[..., -1:]),
        zero + degradation.is_only_noise,
    ]
    return torch.cat([part.expand(*z.shape[:2], -1) for part in parts], 2)


@dataclass(frozen=True)
class _Stages:
    operations: Conv
    networks: list[Callable[..., Any]]
    plan: Plan

    def steps(self, iteration: int) -> tuple[Tensor, Tensor]:
        return self.plan.gamma[iteration], self.plan.delta[iteration]

    def _follow(self, proposal: Proposal, ascent: Ascent, gamma: Tensor, scale: Tensor) -> Step:
        """The dual step with the proposed thresholds, and then the correction."""
        u, w = ascent.u, ascent.w
        s, v = self.operations.dual_descent(ascent, thresholds(proposal.logarithms, scale / gamma), gamma)
        if proposal.correction is not None:
            v, w = (torch.addcmul(x, scale, proposal.correction.unflatten(0, u.shape[:2])) for x in (v, w))
        return v, w, s, proposal.memory


@dataclass(frozen=True)
class OwnStages(_Stages):
    """For a user's network, which reads the subbands."""

    deviation: Tensor | None
    """(B, C, H, W): the local noise over σ."""

    def dual_descent(self, u: Tensor, w: Tensor, state: State, gamma: Tensor, delta: Tensor) -> Step:
        network, scale = self.networks[state.iteration], self.plan.scale[state.iteration]
        deviation = None if self.deviation is None else self.deviation.flatten(0, 1)[:, None]
        subbands = (self.operations.ascend(2 * u - state.w, state.s, delta) / (scale / gamma)[..., None]).flatten(0, 1)
        logarithms = network(subbands if deviation is None else subbands / deviation)
        expected = (u.shape[0] * u.shape[1], GROUPS, *u.shape[2:])
        if logarithms.shape != expected:
            raise ValueError(f"network must return shape {expected}; got {tuple(logarithms.shape)}")
        proposal = Proposal(logarithms if deviation is None else logarithms + deviation.log(), None, None)
        return self._follow(proposal, Ascent(u, w, state.w, state.s, delta), gamma, scale)


@dataclass(frozen=True)
class CompactStages(_Stages):
    luma_chroma: bool
    deviation: Tensor | None
    """From `halved`."""

    def dual_descent(self, u: Tensor, w: Tensor, state: State, gamma: Tensor, delta: Tensor) -> Step:
        stage = state.iteration
        scale = self.plan.scale[stage]
        views = torch.stack([u / scale, (u - state.v) / scale, (state.w - state.v) / scale], -1).flatten(0, 1)
        proposal = self.networks[stage](views, self.plan.code[stage], state.weights, self.luma_chroma, self.deviation)
        return self._follow(proposal, Ascent(u, w, state.w, state.s, delta), gamma, scale)


@dataclass(frozen=True)
class JointStages(_Stages):
    planes: int
    """In a group: 3 for luma and chroma, and otherwise 1."""
    around: Surroundings
    in_pairs: bool
    """With no blur the data step adds little, so every other step rests, and the next one runs both networks."""

    def rests(self, stage: int) -> bool:
        return self.in_pairs and (len(self.networks) - stage) % 2 == 0

    def dual_descent(self, u: Tensor, w: Tensor, state: State, gamma: Tensor, delta: Tensor) -> Step:
        stage, memory = state.iteration, state.weights
        first = stage - 1 if stage > 0 and self.rests(stage - 1) else stage
        scale, code = self.plan.scale[stage], self.plan.code[first].unflatten(0, (-1, self.planes)).mean(1)
        views: Tensor | None = (torch.stack([u, u - state.v], 2) / scale[..., None]).reshape(
            len(code), -1, *u.shape[2:]
        )
        if first < stage:
            views, memory = None, self.networks[first](views, code, memory, self.around, None)
        proposal = self.networks[stage](views, code, memory, self.around, (self.planes, *u.shape[2:]))
        return self._follow(proposal, Ascent(u, w, state.w, state.s, delta), gamma, scale)


class RestingPD3O(PD3O):
    """Only counts the steps at which `JointStages` rests."""

    def step(self, state: State) -> State:
        if isinstance(self.regularizer, JointStages) and self.regularizer.rests(state.iteration):
            return state._replace(iteration=state.iteration + 1)
        return super().step(state)


def surroundings(formulation: Formulation, deviation: Tensor | None, planes: int) -> Surroundings:
    """`deviation` is (B, C, H, W), on the solver's grid."""
    top, left = (formulation.grid.margins(dim)[0] // STRIDE % 2 for dim in (-2, -1))
    if deviation is None:
        return Surroundings(None, None, (top, left))
    deviation = halved(deviation)[:, 0].unflatten(0, (-1, planes))
    return Surroundings(deviation, deviation.log().mean(1, keepdim=True).exp(), (top, left))


def gaps_of(formulation: Formulation, trust: Tensor | None, planes: int) -> Tensor | None:
    """(groups, 1, H, W) on the solver's grid: 1 where there is no data, as beyond the frame."""
    grid, like = formulation.grid, formulation.first_guess
    if trust is None and not grid.is_padded:
        return None
    gaps = 1 - grid.embed(like.new_ones(grid.picture) if trust is None else trust.expand(-1, -1, *grid.picture))
    return gaps.expand_as(like)[:, ::planes].flatten(0, 1)[:, None]

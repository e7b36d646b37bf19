"""The learned dual steps: how each design's networks are called within a PD3O step."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..._backends.conv import Ascent, Conv
from ..._networks.blocks import GROUPS, StageOutput, to_thresholds
from ..._networks.joint import StageContext
from ..._networks.planner import Plan
from ..._solver.pd3o import PD3O, State

Step = tuple[Tensor, Tensor, Tensor, Tensor | None]
NETWORK_EXTRAS = ("sigma", "stage", "memory")


def find_extras(network: nn.Module, *, required: bool = True) -> tuple[str, ...]:
    """Which of `NETWORK_EXTRAS` a caller's network names after its input: with no default, or else with one."""
    try:
        _, *parameters = inspect.signature(network.forward).parameters.values()
    except ValueError:  # A scripted module may have no signature.
        return ()
    return tuple(p.name for p in parameters if p.name in NETWORK_EXTRAS and (p.default is p.empty) == required)


@dataclass(frozen=True)
class _Stages:
    backend: Conv
    networks: list[Callable[..., Any]]
    plan: Plan

    def step_sizes(self, iteration: int) -> tuple[Tensor, Tensor]:
        return self.plan.gamma[iteration], self.plan.delta[iteration]

    def penalty(self, u: Tensor, weights: Tensor | None) -> float:
        """The thresholds change with every stage, so there is no fixed one."""
        return 0.0

    def _apply(self, output: StageOutput, ascent: Ascent, gamma: Tensor, scale: Tensor) -> Step:
        """The dual step with the network's thresholds, and then the correction."""
        u, w = ascent.u, ascent.w
        s, v = self.backend.dual_descent(ascent, to_thresholds(output.log_thresholds, scale / gamma), gamma)
        if output.correction is not None:
            v, w = (torch.addcmul(x, scale, output.correction.unflatten(0, u.shape[:2])) for x in (v, w))
        return v, w, s, output.memory


@dataclass(frozen=True)
class CustomStages(_Stages):
    """For a caller's network, which reads the subbands."""

    sigma: Tensor
    """(B or 1, C or 1, 1, 1): the noise in the image."""
    relative_sigma: Tensor | None
    """(B, C, H, W)"""
    extras: tuple[str, ...]

    def dual_descent(self, u: Tensor, w: Tensor, state: State, gamma: Tensor, delta: Tensor) -> Step:
        network, scale = self.networks[state.iteration], self.plan.scale[state.iteration]
        relative = None if self.relative_sigma is None else self.relative_sigma.flatten(0, 1)[:, None]
        subbands = (self.backend.ascend(2 * u - state.w, state.s, delta) / (scale / gamma)[..., None]).flatten(0, 1)
        sigma = self.sigma.expand_as(gamma).flatten(0, 1)[:, None]
        offered = {"sigma": sigma, "stage": state.iteration, "memory": state.weights}
        result = network(
            subbands if relative is None else subbands / relative, **{name: offered[name] for name in self.extras}
        )
        if isinstance(result, tuple) != ("memory" in self.extras):
            raise ValueError("network must return a pair (log thresholds, memory) if, and only if, it takes `memory`")
        log_thresholds, memory = result if isinstance(result, tuple) else (result, None)
        expected = (u.shape[0] * u.shape[1], GROUPS, *u.shape[2:])
        if log_thresholds.shape != expected:
            raise ValueError(f"network must return shape {expected}; got {tuple(log_thresholds.shape)}")
        output = StageOutput(log_thresholds if relative is None else log_thresholds + relative.log(), None, memory)
        return self._apply(output, Ascent(u, w, state.w, state.s, delta), gamma, scale)


@dataclass(frozen=True)
class CompactStages(_Stages):
    luma_chroma: bool
    relative_sigma: Tensor | None
    """From `to_half_resolution`."""

    def dual_descent(self, u: Tensor, w: Tensor, state: State, gamma: Tensor, delta: Tensor) -> Step:
        stage = state.iteration
        scale = self.plan.scale[stage]
        views = torch.stack([u / scale, (u - state.v) / scale, (state.w - state.v) / scale], -1).flatten(0, 1)
        output = self.networks[stage](
            views, self.plan.code[stage], state.weights, self.luma_chroma, self.relative_sigma
        )
        return self._apply(output, Ascent(u, w, state.w, state.s, delta), gamma, scale)


@dataclass(frozen=True)
class JointStages(_Stages):
    planes: int
    """In a group: 3 for luma and chroma, and otherwise 1."""
    context: StageContext
    in_pairs: bool
    """With no blur the data step adds little, so every other step is skipped, and the next one runs both networks."""

    def skips(self, stage: int) -> bool:
        return self.in_pairs and (len(self.networks) - stage) % 2 == 0

    def dual_descent(self, u: Tensor, w: Tensor, state: State, gamma: Tensor, delta: Tensor) -> Step:
        stage, memory = state.iteration, state.weights
        first = stage - 1 if stage > 0 and self.skips(stage - 1) else stage
        scale, code = self.plan.scale[stage], self.plan.code[first].unflatten(0, (-1, self.planes)).mean(1)
        views: Tensor | None = (torch.stack([u, u - state.v], 2) / scale[..., None]).reshape(
            len(code), -1, *u.shape[2:]
        )
        if first < stage:
            views, memory = None, self.networks[first](views, code, memory, self.context, None)
        output = self.networks[stage](views, code, memory, self.context, (self.planes, *u.shape[2:]))
        return self._apply(output, Ascent(u, w, state.w, state.s, delta), gamma, scale)


class SkippingPD3O(PD3O):
    """Only counts the steps that `JointStages` skips."""

    def step(self, state: State) -> State:
        if isinstance(self.dual, JointStages) and self.dual.skips(state.iteration):
            return state._replace(iteration=state.iteration + 1)
        return super().step(state)

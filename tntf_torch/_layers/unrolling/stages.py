"""The learned dual steps: how each design's networks are called within a PD3O step."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..._backends.conv import Ascent, Conv
from ..._networks.blocks import GROUPS, StageOutput, to_thresholds
from ..._networks.operations import Operations, Reading, StageContext, Writing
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
class Stages:
    backend: Conv
    networks: list[Callable[..., Any]]
    plan: Plan

    def locate(self, iteration: int) -> tuple[int, int]:
        """Its stage, and its row of the plan. Steps beyond the stages repeat the last, with the plan's final row."""
        return min(iteration, len(self.networks) - 1), min(iteration, len(self.networks))

    def skips(self, stage: int) -> bool:
        return False

    def step_sizes(self, iteration: int) -> tuple[Tensor, Tensor]:
        row = self.locate(iteration)[1]
        return self.plan.gamma[row], self.plan.delta[row]

    def dual_descent(self, u: Tensor, w: Tensor, state: State, gamma: Tensor, delta: Tensor) -> Step:
        raise NotImplementedError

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
class CustomStages(Stages):
    """For a caller's network, which reads the subbands."""

    sigma: Tensor
    """(B or 1, C or 1, 1, 1): the noise in the image."""
    relative_sigma: Tensor | None
    """(B, C, H, W)"""
    extras: tuple[str, ...]

    def dual_descent(self, u: Tensor, w: Tensor, state: State, gamma: Tensor, delta: Tensor) -> Step:
        stage, row = self.locate(state.iteration)
        network, scale = self.networks[stage], self.plan.scale[row]
        relative = None if self.relative_sigma is None else self.relative_sigma.flatten(0, 1)[:, None]
        subbands = (self.backend.ascend(2 * u - state.w, state.s, delta) / (scale / gamma)[..., None]).flatten(0, 1)
        sigma = self.sigma.expand_as(gamma).flatten(0, 1)[:, None]
        offered = {"sigma": sigma, "stage": stage, "memory": state.weights}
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
class CompactStages(Stages):
    luma_chroma: bool
    relative_sigma: Tensor | None
    """From `to_half_resolution`."""

    def dual_descent(self, u: Tensor, w: Tensor, state: State, gamma: Tensor, delta: Tensor) -> Step:
        stage, row = self.locate(state.iteration)
        scale = self.plan.scale[row]
        views = torch.stack([u / scale, (u - state.v) / scale, (state.w - state.v) / scale], -1).flatten(0, 1)
        output = self.networks[stage](views, self.plan.code[row], state.weights, self.luma_chroma, self.relative_sigma)
        return self._apply(output, Ascent(u, w, state.w, state.s, delta), gamma, scale)


@dataclass(frozen=True)
class JointStages(Stages):
    context: StageContext
    operations: Operations
    in_pairs: bool
    """With no blur the data step adds little, so every other step is skipped, and the next one runs both networks."""
    iterations: int

    def skips(self, stage: int) -> bool:
        return self.in_pairs and (len(self.networks) - stage) % 2 == 0 and stage + 1 < self.iterations

    def dual_descent(self, u: Tensor, w: Tensor, state: State, gamma: Tensor, delta: Tensor) -> Step:
        (stage, row), memory = self.locate(state.iteration), state.weights
        first = stage - 1 if stage > 0 and self.skips(stage - 1) else stage
        scale, code = self.plan.scale[row], self.plan.code[first if row == stage else row]
        reading: Reading | None = Reading(u, state.v, scale, code.unflatten(0, (-1, self.context.planes)).mean(1))
        if first < stage:
            reading, (memory, _) = None, self.networks[first](reading, memory, None, self.context, self.operations)
        writing = Writing(u, w, scale, scale / gamma)
        memory, (u, w, thresholds) = self.networks[stage](reading, memory, writing, self.context, self.operations)
        s, v = self.backend.dual_descent(Ascent(u, w, state.w, state.s, delta), thresholds, gamma)
        return v, w, s, memory


class LearnedPD3O(PD3O):
    """Only counts the steps that the stages skip, and damps those that go beyond them."""

    def step(self, state: State) -> State:
        assert isinstance(self.dual, Stages)
        stage = self.dual.locate(state.iteration)[0]
        if self.dual.skips(stage):
            return state._replace(iteration=state.iteration + 1)
        new, beyond = super().step(state), state.iteration - stage
        if beyond <= 1:
            return new
        # A network need not be a contraction. Steps whose sizes have a finite sum converge whatever it does.
        return State._make(_blend(*pair, beyond**-2) for pair in zip(state, new, strict=True))


def _blend(old: Any, new: Any, share: float) -> Any:
    """The memory of a caller's network need not be a tensor of one shape."""
    is_alike = isinstance(old, Tensor) and isinstance(new, Tensor) and old.shape == new.shape
    return torch.lerp(old, new, share) if is_alike else new

"""`LearnedTNTF`'s plan and stages, and its PD3O problem."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..._backends import make_backend, run_with_fallback
from ..._backends.conv import Conv
from ..._networks.blocks import to_half_resolution
from ..._networks.fused import choose_operations
from ..._networks.operations import StageContext
from ..._networks.planner import MIN_TRAINED_SIGMA, Plan, TransferSummary
from ..._physics.grid import STRIDE
from ..._physics.measurements import Measurements
from ..._physics.noise import spectrum_summary
from ..._physics.observation import Observation
from ..._physics.smoothing import weighted_local_mean
from ..._solver.differentiation import Checkpointed, Unrolled
from ..._solver.pd3o import State
from ..._solver.set_up import SetUp, set_up
from ..._tensors.constants import constant
from ..._tensors.modes import can_read
from ..._terms.weights import MIN_SIGMA
from ..inputs.noise import estimate_missing_sigma
from . import Unrolling, has_plain_kernel, split_for_cache
from .contrast import measure_activity, measure_range
from .stages import CompactStages, CustomStages, JointStages, LearnedPD3O, Stages

# Data weights that vary more slowly than over this width, and are above this share of the greatest, count as noise.
_WEIGHT_WIDTH, _MIN_WEIGHT = 2.0, 1 / 64
# Keeps the units finite for a flat picture with a σ of 0.
_LEAST_RANGE = 1e-12


def _to_local_units(observation: Observation) -> tuple[Observation, Tensor | None]:
    """The observation without its changes in the noise's level, and those changes as a factor of σ.

    The network works in units of the local noise. Its data step grows with the local variance as the data's weight
    falls with it, so the two cancel, and only the gaps are left in the data term. That needs measurements that lie on
    the image.
    """
    model, (z, sigma, weights, relative, spectrum) = observation.model, observation.data
    assert sigma is not None
    if not model.is_channelwise:
        return observation, None
    if weights is not None and model.is_convolution:
        greatest = weights.amax((1, 2, 3), keepdim=True)
        greatest = torch.where(greatest > 0, greatest, 1)
        sigma, weights = sigma / greatest.sqrt(), weights / greatest
        usual = weighted_local_mean(weights, weights, _WEIGHT_WIDTH).clamp_min(_MIN_WEIGHT)
        weights, relative = (weights / usual).clamp_max(1), usual.rsqrt() * (1 if relative is None else relative)
    return observation._replace(data=Measurements(z, sigma, weights, None, spectrum), few_gaps=True), relative


def _describe_colour(like: Tensor, luma_chroma: bool) -> Tensor:
    """(B, C, 2): whether each plane is luma, and whether it is chroma."""
    return constant(((1, 0), (0, 1), (0, 1)) if luma_chroma else ((0, 0),), like).expand(*like.shape[:2], 2)


def _describe_planes(like: Tensor, observation: Observation, transfer: TransferSummary) -> Tensor:
    """(B, C, PLANE_FEATURES): also each plane's noise beside the luma's, its spectrum, and its missing share."""
    _, sigma, weights, _, spectrum = observation.data
    assert sigma is not None
    sigma, zero = sigma[..., 0].clamp_min(1e-12), like.new_zeros(1, 1, 1)
    if observation.model.is_convolution:
        missing = zero if weights is None else 1 - weights.mean((2, 3))[..., None]
    else:  # The noise's spectrum and the gaps are then part of the operator.
        missing, spectrum = 1 - transfer.shares[..., -1:], None
    parts = [
        _describe_colour(like, observation.luma_chroma),
        (sigma / sigma[:, :1]).log().clamp(-3, 3) if observation.luma_chroma else zero,
        zero.expand(1, 1, 7) if spectrum is None else spectrum_summary(spectrum),
        2 * missing,
        zero + observation.is_only_noise,
    ]
    return torch.cat([part.expand(*like.shape[:2], -1) for part in parts], 2)


def _make_context(setting: SetUp, relative_sigma: Tensor | None, planes: int, activity: Tensor | None) -> StageContext:
    """`activity` scales the correction, so that a flat picture stays flat."""
    top, left = (setting.problem.grid.margins(axis)[0] // STRIDE % 2 for axis in (-2, -1))
    correction_scale = None if activity is None else activity[:, 0].unflatten(0, (-1, planes))
    if relative_sigma is None:
        return StageContext(planes, None, None, correction_scale, (top, left))
    relative_sigma = to_half_resolution(relative_sigma)[:, 0].unflatten(0, (-1, planes))
    correction_scale = relative_sigma if correction_scale is None else correction_scale * relative_sigma
    return StageContext(
        planes, relative_sigma, relative_sigma.log().mean(1, keepdim=True).exp(), correction_scale, (top, left)
    )


def _map_gaps(setting: SetUp, planes: int) -> Tensor | None:
    """(groups, 1, H, W) on the solver's grid: 1 where there is no data, as beyond the frame."""
    observation, grid, like = setting.observation, setting.problem.grid, setting.problem.first_guess
    weights = observation.data.data_weights if observation.model.is_convolution else None
    if weights is None and not grid.is_padded:
        return None
    gaps = 1 - grid.embed(like.new_ones(grid.picture) if weights is None else weights.expand(-1, -1, *grid.picture))
    return gaps.expand_as(like)[:, ::planes].flatten(0, 1)[:, None]


@dataclass(frozen=True)
class UnrolledNetwork:
    """A layer's networks and settings."""

    modules: Mapping[str, Any]
    """As `build_networks` gives them."""
    stages: int
    iterations: int
    backend: str
    differentiation: str
    custom_extras: tuple[str, ...] | None = None
    """What a caller's own network takes beside its input. None is for a built-in design."""
    parameters: Mapping[str, Tensor] = field(default_factory=dict)
    """By their names in a state dict, in place of the modules' own."""
    has_unit_range: bool = False
    """Whether the equivariant design takes the range of values to be 1, and does not measure it."""

    @property
    def _is_joint(self) -> bool:
        return "briefing" in self.modules

    @property
    def _is_equivariant(self) -> bool:
        return self.modules["planner"].reads_iterations

    def _bind(self, module: nn.Module, name: str, dtype: torch.dtype) -> Callable[..., Any]:
        """The module, computing in `dtype` whatever its parameters are stored in."""
        replaced = {
            key: self.parameters.get(f"{name}.{key}", value).to(dtype)
            for key, value in module.named_parameters()
            if self.parameters or value.dtype not in (dtype, getattr(module, "inner_dtype", None))
        }
        return (
            (lambda *inputs, **more: torch.func.functional_call(module, replaced, inputs, more)) if replaced else module
        )

    def _bind_stages(self, is_super_resolution: bool, dtype: torch.dtype) -> list[Callable[..., Any]]:
        networks = [self._bind(each, f"networks.{index}", dtype) for index, each in enumerate(self.modules["networks"])]
        networks = networks * (self.stages // len(networks))
        if is_super_resolution and "enlarger" in self.modules:
            networks[-1] = self._bind(self.modules["enlarger"], "enlarger", dtype)
        return networks

    def _plan(self, setting: SetUp) -> tuple[Plan, Tensor]:
        """Also gives the noise in the image."""
        observation, problem = setting
        like, gain, model = problem.first_guess, problem.gain, observation.model
        if problem.eigenvalues is not None:
            transfer = TransferSummary.of_operator(problem.eigenvalues)
        else:
            transfer = TransferSummary.of_kernels(gain[None] if model.kernel is None else model.kernels / gain)
        if self._is_joint:
            features = _describe_planes(like, observation, transfer)
        else:
            features = _describe_colour(like, observation.luma_chroma)
        # What a blur or an operator removes stays uncertain, however faint the noise is.
        is_lossy = not model.is_convolution or (self._is_joint and model.kernel is not None)
        assert observation.data.sigma is not None
        sigma, unit = observation.data.sigma / gain, like.new_ones(())
        if self._is_equivariant and not self.has_unit_range:
            measured = measure_range(problem.grid.crop(like), transfer.mean_power, observation.luma_chroma)
            # An operator may carry one channel's errors into a nearly empty one, such as an imaginary part.
            measured = measured if model.is_channelwise else measured.amax(1, keepdim=True)
            unit = measured.maximum(sigma) + _LEAST_RANGE
        sigma = (sigma / unit).clamp_min(MIN_TRAINED_SIGMA if is_lossy else MIN_SIGMA)
        plan: Plan = self._bind(self.modules["planner"], "planner", like.dtype)(
            sigma, transfer, features, self.iterations
        )
        gammas, deltas = (gamma / gain**2 for gamma in plan.gamma), (delta * gain**2 for delta in plan.delta)
        return plan._replace(
            gamma=tuple(gammas), delta=tuple(deltas), scale=tuple(scale * unit for scale in plan.scale)
        ), sigma * unit

    def _make_stages(
        self, backend: Conv, setting: SetUp, relative_sigma: Tensor | None
    ) -> tuple[Stages, Tensor | None]:
        """Also gives the memory that the first of them starts with."""
        dtype, observation, (plan, sigma) = setting.problem.first_guess.dtype, setting.observation, self._plan(setting)
        networks = self._bind_stages(setting.problem.is_super_resolution, dtype)
        if self.custom_extras is not None:
            return CustomStages(backend, networks, plan, sigma, relative_sigma, self.custom_extras), None
        if not self._is_joint:
            relative_sigma = None if relative_sigma is None else to_half_resolution(relative_sigma)
            return CompactStages(backend, networks, plan, observation.luma_chroma, relative_sigma), None
        planes = 3 if observation.luma_chroma else 1
        activity = measure_activity(setting.problem.first_guess, sigma) if self._is_equivariant else None
        context = _make_context(setting, relative_sigma, planes, activity)
        operations = choose_operations(backend, sigma, self.modules["networks"][0], context)
        encode_context = self._bind(self.modules["briefing"], "briefing", dtype)
        memory = encode_context(_map_gaps(setting, planes), context.relative_sigma)
        return JointStages(
            backend, networks, plan, context, operations, observation.is_only_noise, self.iterations
        ), memory

    def unroll(self, observation: Observation, resuming: bool = False) -> Unrolling:
        """`resuming` says that a caller's state will be stepped, whose buffers must not be overwritten."""
        boundary = "circular" if observation.boundary == "circular" else "unknown"
        observation, relative_sigma = _to_local_units(estimate_missing_sigma(observation._replace(boundary=boundary)))
        # Weights that need gradients may not be among the parameters, as in DataParallel's replicas.
        keeps_states = resuming or torch.is_grad_enabled() or self.iterations > self.stages
        backend = make_backend(self.backend, observation.data.z, may_overwrite=not keeps_states)
        # In so few steps a floor's multiplier overshoots, and adds light. Weights of the other designs rely on it.
        setting = set_up(observation, backend, few_steps=True, floors_each_step=not self._is_equivariant)
        step, grid, start = setting.problem[:3]
        if relative_sigma is not None:
            if relative_sigma.shape[2:] != grid.picture:
                relative_sigma = F.interpolate(relative_sigma, grid.picture)
            relative_sigma = grid.extend(relative_sigma).expand_as(start)
        stages, memory = self._make_stages(backend, setting, relative_sigma)
        state = State(v=start, w=start, s=backend.zero_subbands(start), carry=step.first_carry(start), weights=memory)
        differentiation = Unrolled()
        if self.differentiation == "checkpointed" and torch.is_grad_enabled():
            differentiation = Checkpointed([] if self.custom_extras is None else [self.modules["networks"]])
        return Unrolling(setting, LearnedPD3O(step, stages), state, differentiation)

    def run(self, observation: Observation, may_split: bool) -> Tensor:
        """`may_split` says that no network depends on the batch, as batch norm does in training."""
        z = observation.data.z
        is_split = may_split and has_plain_kernel(observation) and can_read(z)
        batches = [observation.select(some) for some in split_for_cache(z)] if is_split else [observation]
        return run_with_fallback(
            self.backend, lambda: torch.cat([self.unroll(each).run(self.iterations) for each in batches])
        )

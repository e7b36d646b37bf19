"""`LearnedTNTF`: a few PD3O stages whose steps and thresholds are learned."""

import os
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._backends import Backend, operations_for
from .._backends.conv import Ascent, Conv
from .._checks import check_count, check_images, check_option, per_image, weight_map
from .._estimation.noise_model import NoiseModel
from .._model.formulation import Degradation, formulate
from .._model.grid import Boundary
from .._model.smoothing import trusted_mean
from .._model.weights import LEAST_SIGMA
from .._solver.differentiation import checkpointed
from .._solver.pd3o import PD3O, State
from .._tensors.constants import constant
from .._tensors.modes import can_read, full_precision
from . import opaque  # noqa: F401  Importing either layer readies every operator for an exported program.
from .base import Layer, Solution
from .network import GROUPS, Plan, Planner, Proposal, ThresholdNetwork, halved, thresholds
from .noise_inputs import with_floor, with_noise
from .unrolling import Inputs, Unrolling
from .weights_file import read_weights, write_weights

SHIPPED_WEIGHTS = Path(__file__).with_name("pretrained.npz")
# So few stages cannot wait for the data beyond the frame to settle, so each refines its guess again.
_REFILLS = 2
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


class _Stages(NamedTuple):
    """The learned regulariser."""

    operations: Conv
    networks: list[Callable[..., Any]]
    plan: Plan
    luma_chroma: bool
    built_in: bool
    deviation: Tensor | None
    """The local noise over σ, for each plane, at the resolution of the network's output."""

    def steps(self, iteration: int) -> tuple[Tensor, Tensor]:
        return self.plan.gamma[iteration], self.plan.delta[iteration]

    def _propose(self, u: Tensor, state: State, unit: Tensor) -> Proposal:
        stage = state.iteration
        network, scale = self.networks[stage], self.plan.scale[stage]
        if self.built_in:
            views = torch.stack([u / scale, (u - state.v) / scale, (state.w - state.v) / scale], -1).flatten(0, 1)
            return network(views, self.plan.code[stage], state.weights, self.luma_chroma, self.deviation)
        t = self.operations.ascend(2 * u - state.w, state.s, self.plan.delta[stage])
        subbands = (t / unit[..., None]).flatten(0, 1)
        logarithms = network(subbands if self.deviation is None else subbands / self.deviation)
        expected = (u.shape[0] * u.shape[1], GROUPS, *u.shape[2:])
        if logarithms.shape != expected:
            raise ValueError(f"network must return shape {expected}; got {tuple(logarithms.shape)}")
        return Proposal(logarithms if self.deviation is None else logarithms + self.deviation.log(), None, None)

    def dual_descent(
        self, u: Tensor, w: Tensor, state: State, gamma: Tensor, delta: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        scale = self.plan.scale[state.iteration]
        unit = scale / gamma
        logarithms, correction, memory = self._propose(u, state, unit)
        weights = thresholds(logarithms, unit, u.shape[2:], is_halved=self.built_in)
        s, v = self.operations.dual_descent(Ascent(u, w, previous=state.w, s=state.s, delta=delta), weights, gamma)
        if correction is not None:
            v, w = (torch.addcmul(x, scale, correction.unflatten(0, u.shape[:2])) for x in (v, w))
        return v, w, s, memory


class LearnedTNTF(Layer):
    """An unrolled network over the same fixed framelets, solver and back ends as `TNTF`.

    Each stage takes an exact data step, then thresholds the subbands. A small network sets the
    thresholds and adds a correction to the image. The constructor gives an untrained network;
    `pretrained` gives the shipped one.

    Args:
        kernel, boundary, backend: as for `TNTF`. A "reflect" border is solved as an unknown one.
        stages: the number of PD3O steps.
        width: the network's channels at half resolution; it has twice as many at quarter resolution.
        depth: its residual blocks at quarter resolution.
        shared: one network for all stages, or a copy for each.
        network: your own, in place of the built-in one. It maps (N, 12, H, W) subbands, in units of the
            noise, to the logarithms of (N, 10, H, W) thresholds.
        colour: solve three-channel images in a luma/chroma basis where their channels share a kernel.
        differentiation: "unrolled" or "checkpointed".

    >>> layer = LearnedTNTF.pretrained(torch.ones(5, 5) / 25)
    >>> layer(torch.rand(1, 3, 32, 32), sigma=0.02).shape
    torch.Size([1, 3, 32, 32])
    """

    def __init__(
        self,
        kernel: Any = None,
        *,
        boundary: Boundary = "unknown",
        backend: Backend = "auto",
        stages: int = 6,
        width: int = 32,
        depth: int = 1,
        shared: bool = True,
        network: nn.Module | None = None,
        colour: bool = True,
        differentiation: str = "unrolled",
    ) -> None:
        super().__init__(kernel, boundary, backend, colour)
        for name, value in (("stages", stages), ("width", width), ("depth", depth)):
            check_count(name, value)
        check_option("differentiation", differentiation, ("unrolled", "checkpointed"))
        if network is not None and not isinstance(network, nn.Module):
            raise TypeError(f"network must be an nn.Module; got {type(network).__name__}")
        self.stages, self.differentiation = stages, differentiation
        self._shape = {"stages": stages, "width": width, "depth": depth, "shared": shared} if network is None else None
        self.planner = Planner(stages, width if network is None else 0)
        first = ThresholdNetwork(width, depth) if network is None else network
        self.networks = nn.ModuleList([first] + [deepcopy(first) for _ in range(0 if shared else stages - 1)])

    @classmethod
    def pretrained(
        cls,
        kernel: Any = None,
        *,
        boundary: Boundary = "unknown",
        backend: Backend = "auto",
        weights: str | os.PathLike[str] | None = None,
        colour: bool = True,
        trainable: bool = False,
    ) -> "LearnedTNTF":
        """The shipped network, or the one in a `weights` file from `save` or `tntf train`.

        Its parameters are frozen unless `trainable`; gradients reach its inputs either way.
        """
        shape, parameters = read_weights(SHIPPED_WEIGHTS if weights is None else Path(weights))
        with torch.random.fork_rng(devices=[]):  # Loading should not move the caller's random state.
            layer = cls(kernel, boundary=boundary, backend=backend, colour=colour, **shape)
        trained = nn.ModuleDict({"planner": layer.planner, "networks": layer.networks})
        trained.requires_grad_(trainable).load_state_dict(parameters)
        return layer.eval()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the network, without the kernel, as a half-precision file for `pretrained(weights=path)`."""
        if self._shape is None:
            raise ValueError("save needs the built-in network; store a layer with your own by its state_dict()")
        parameters = {name: value.detach() for name, value in self.named_parameters() if name != "kernel"}
        write_weights(Path(path), self._shape, parameters)

    def _prepare(
        self, z: Tensor, sigma: Any, *, kernel: Any, noise: Any, data_weights: Any, floor: Any
    ) -> tuple[Inputs, bool]:
        """The checked inputs, and whether they may be solved in luma and chroma."""
        inputs = Inputs(
            z,
            sigma=None if sigma is None else per_image("sigma", sigma, z),
            kernel=self._kernel(kernel, z),
            data_weights=None if data_weights is None else weight_map("data_weights", data_weights, z),
        )
        inputs = with_floor(inputs, floor)
        return (inputs, self.colour) if noise is None else with_noise(inputs, noise)

    def _unroll(self, inputs: Inputs, colour: bool, resuming: bool = False) -> Unrolling:
        """`resuming` says that a caller's state will be stepped, whose buffers must not be overwritten."""
        z, boundary = inputs.z, "circular" if self.boundary == "circular" else "unknown"
        degradation, deviation = _in_local_units(inputs.degradation(boundary))
        # Weights that need gradients may not be among the parameters, as in DataParallel's replicas.
        operations = operations_for(self.backend, z, may_overwrite=not (resuming or torch.is_grad_enabled()))
        formulation = formulate(z, degradation, operations, allow_luma_chroma=colour, refills=_REFILLS)
        start, gain, luma_chroma = formulation.first_guess, formulation.gain, formulation.luma_chroma

        kinds = constant(((1, 0), (0, 1), (0, 1)) if luma_chroma else ((0, 0),), z).expand(*z.shape[:2], 2)
        unit_kernel = gain if degradation.kernel is None else degradation.kernel / gain
        plan = _in_dtype(self.planner, z.dtype)((degradation.sigma / gain).clamp_min(LEAST_SIGMA), unit_kernel, kinds)
        plan = plan._replace(
            gamma=tuple(gamma / gain**2 for gamma in plan.gamma),
            delta=tuple(delta * gain**2 for delta in plan.delta),
        )
        networks = [_in_dtype(network, z.dtype) for network in self.networks] * (self.stages // len(self.networks))
        built_in = self._shape is not None
        if deviation is not None:
            deviation = formulation.grid.extend(deviation).expand_as(start)
            deviation = halved(deviation) if built_in else deviation.flatten(0, 1)[:, None]
        stages = _Stages(operations, networks, plan, luma_chroma, built_in, deviation)
        state = State(v=start, w=start, s=operations.zeros(start, 12), carry=formulation.carry, weights=None)
        advance = checkpointed if self.differentiation == "checkpointed" and torch.is_grad_enabled() else PD3O.run
        return Unrolling(formulation, PD3O(formulation.data, stages), state, advance)

    def forward(
        self,
        z: Tensor,
        sigma: Any = None,
        *,
        kernel: Any = None,
        noise: NoiseModel | None = None,
        data_weights: Tensor | None = None,
        floor: float | Tensor | None = None,
    ) -> Tensor:
        """Restore (B, C, H, W) images on the scale [0, 1]. The arguments are as for `TNTF`."""
        check_images("z", z)
        if len(z) == 0:
            return z.clone()
        with full_precision(z) as dtype:
            inputs, colour = self._prepare(
                z.to(dtype), sigma, kernel=kernel, noise=noise, data_weights=data_weights, floor=floor
            )
            batches = [inputs] if self.training or not can_read(z) else inputs.cache_sized_batches()
            return torch.cat([self._unroll(batch, colour).run(self.stages) for batch in batches]).to(z.dtype)

    def solve(
        self,
        z: Tensor,
        sigma: Any = None,
        *,
        kernel: Any = None,
        noise: NoiseModel | None = None,
        data_weights: Tensor | None = None,
        floor: float | Tensor | None = None,
        state: State | None = None,
        iterations: int | None = None,
        callback: Callable[[int, Tensor], object] | None = None,
    ) -> Solution:
        """As `TNTF.solve`, over the stages that remain, or the next `iterations` of them."""
        check_images("z", z)
        remaining = self.stages - getattr(state, "iteration", 0)
        iterations = remaining if iterations is None else iterations
        if not 1 <= iterations <= remaining:
            raise ValueError(f"iterations must be from 1 to the {remaining} stages that remain; got {iterations}")
        if len(z) == 0:
            return Solution._of_nothing(z)
        with full_precision(z) as dtype:
            inputs, colour = self._prepare(
                z.to(dtype), sigma, kernel=kernel, noise=noise, data_weights=data_weights, floor=floor
            )
            unrolling = self._unroll(inputs, colour, resuming=state is not None)
            return unrolling.solve(state, iterations, z.dtype, callback)


def _in_dtype(module: nn.Module, dtype: torch.dtype) -> Callable[..., Any]:
    """The module, computing in `dtype` whatever its parameters are stored in."""
    cast = {name: value.to(dtype) for name, value in module.named_parameters() if value.dtype != dtype}
    return (lambda *inputs: torch.func.functional_call(module, cast, inputs)) if cast else module

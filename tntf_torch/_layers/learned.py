"""`LearnedTNTF`: a few PD3O stages whose steps and thresholds are learned."""

import os
import warnings
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path
from typing import Any, Literal, cast

import torch
from torch import Tensor, nn

from .._backends import Backend, surviving_failure
from .._checks import check_count, check_option, per_image, weight_map
from .._estimation.noise_model import NoiseModel
from .._model.grid import Boundary
from .._model.operators import LinearOperator
from .._solver.pd3o import State
from .._tensors.distributed import reaching_all_parameters
from .._tensors.modes import can_read, full_precision, working_dtype
from . import opaque  # noqa: F401  Importing either layer readies every operator for an exported program.
from .base import Layer, Solution
from .joint_network import Briefing, JointStage, enlarger_from, joint_stages
from .learned_unrolling import Parts
from .network import Planner, ThresholdNetwork
from .noise_inputs import with_floor, with_noise
from .operator_inputs import check_data, images_for
from .stages import JOINT_FACTS
from .stored_shapes import stored_shape
from .unrolling import Inputs
from .weights_file import format_for, read_weights, write_weights

Design = Literal["compact", "joint"]
SHIPPED_WEIGHTS = Path(__file__).with_name("pretrained.npz")


class LearnedTNTF(Layer):
    """An unrolled network over the same fixed framelets, solver and back ends as `TNTF`.

    Each stage takes an exact data step, then thresholds the subbands. A small network sets the
    thresholds and adds a correction to the image. The constructor gives an untrained network;
    `pretrained` gives the shipped one.

    Args:
        kernel: as for `TNTF`.
        boundary: as for `TNTF`, except that a "reflect" border is solved as an unknown one.
        backend: as for `TNTF`.
        stages: the number of PD3O steps.
        width: the network's channels at half resolution; it has twice as many at quarter resolution.
        depth: its residual blocks at quarter resolution.
        shared: one network for all stages, or a copy for each.
        network: your own, in place of the built-in one. It maps (N, 12, H, W) subbands, in units of the
            noise, to the logarithms of (N, 10, H, W) thresholds.
        colour: solve three-channel images in a luma/chroma basis where their channels share a kernel.
        differentiation: "unrolled" or "checkpointed".
        design: "compact" is one small U-Net that takes each plane in turn, and learns quickly. "joint" is the
            shipped one: it takes all colours in one pass, and its stages never share their weights.
        enlarger: give the joint design a second, longer last stage, which only `LinearOperator.downsampling` uses.

    Examples:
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
        design: Design = "compact",
        enlarger: bool = False,
    ) -> None:
        super().__init__(kernel, boundary, backend, colour)
        for name, value in (("stages", stages), ("width", width), ("depth", depth)):
            check_count(name, value)
        check_option("differentiation", differentiation, ("unrolled", "checkpointed"))
        if network is not None and not isinstance(network, nn.Module):
            raise TypeError(f"network must be an nn.Module; got {type(network).__name__}")
        check_option("design", design, ("compact", "joint"))
        if network is not None and design == "joint":
            raise ValueError("network takes the place of a built-in design, so design must not be 'joint'; got both")
        if enlarger and design != "joint":
            raise ValueError(f"enlarger needs design='joint'; got {design!r}")
        self.differentiation = differentiation
        self._build(stages, width, depth, shared, design, enlarger, network)

    def _build(
        self,
        stages: int,
        width: int,
        depth: int,
        shared: bool,
        design: str,
        enlarger: bool = False,
        network: nn.Module | None = None,
    ) -> None:
        shape: dict[str, Any] = {"stages": stages, "width": width, "depth": depth}
        shape |= {"design": design} if design == "joint" else {"shared": shared}
        self.stages, self._shape = stages, shape if network is None else None
        if design == "joint":
            self.planner = Planner(stages, width, JOINT_FACTS)
            self.networks = nn.ModuleList(joint_stages(stages, width, depth))
            self.briefing = Briefing(width)
            self._set_enlarger(enlarger)
        else:
            self.planner = Planner(stages, width if network is None else 0)
            first = ThresholdNetwork(width, depth) if network is None else network
            self.networks = nn.ModuleList([first] + [deepcopy(first) for _ in range(0 if shared else stages - 1)])

    @property
    def _is_joint(self) -> bool:
        return self._shape is not None and self._shape.get("design") == "joint"

    @property
    def _has_enlarger(self) -> bool:
        return hasattr(self, "enlarger")

    def _set_enlarger(self, wanted: bool) -> None:
        """Add or remove it in a joint design. A new one gives what the last stage gives."""
        assert self._shape is not None
        if wanted and not self._has_enlarger:
            self.enlarger = enlarger_from(cast(JointStage, self.networks[-1]))
            self._shape = self._shape | {"enlarger": True}
        elif self._has_enlarger and not wanted:
            del self.enlarger
            self._shape = {name: value for name, value in self._shape.items() if name != "enlarger"}
        self.format_version = self.format_version.new_tensor(format_for(self._shape))

    def _trained(self) -> nn.ModuleDict:
        """The parts that a weights file holds."""
        return nn.ModuleDict(dict(self.named_children()))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        shape = None if self._shape is None else stored_shape(state_dict, prefix)
        if shape is not None and (shape["design"] == "joint") != self._is_joint:
            self._warn_of_new_parameters(f"is of the {shape['design']} design")
            self._rebuild(shape)
        elif shape is not None and self._is_joint:
            if shape["enlarger"] and not self._has_enlarger:
                self._warn_of_new_parameters("has an enlarger")
            self._set_enlarger(shape["enlarger"])
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _warn_of_new_parameters(self, cause: str) -> None:
        if self.planner.head.weight.requires_grad:
            warnings.warn(
                f"the state_dict {cause}, so the layer has new parameters; make its optimiser after loading",
                stacklevel=2,
            )

    def _rebuild(self, shape: dict[str, Any]) -> None:
        """Take another design, on the same device and as trainable as before."""
        like = self.planner.head.weight
        for name in list(self._trained()):
            delattr(self, name)
        with torch.random.fork_rng(devices=[]):
            self._build(**shape)
        self._trained().to(like).requires_grad_(like.requires_grad).train(self.training)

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
        layer._trained().requires_grad_(trainable).load_state_dict(parameters)
        return layer.eval()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the network, without the kernel, as a half-precision file for `pretrained(weights=path)`."""
        if self._shape is None:
            raise ValueError("save needs the built-in network; store a layer with your own by its state_dict()")
        parameters = {name: value.detach() for name, value in self.named_parameters() if name != "kernel"}
        write_weights(Path(path), self._shape, parameters)

    def _prepare(
        self,
        z: Tensor,
        sigma: Any,
        *,
        kernel: Any,
        noise: Any,
        data_weights: Any,
        floor: Any,
        operator: LinearOperator | None,
    ) -> tuple[Inputs, bool]:
        """The checked inputs, and whether they may be solved in luma and chroma."""
        if operator is not None:
            has_kernel, has_more = kernel is not None or self.kernel is not None, noise is not None or floor is not None
            images_for(z, operator, sigma, has_kernel=has_kernel, has_noise_or_floor=has_more)
        inputs = Inputs(
            z,
            sigma=None if sigma is None else per_image("sigma", sigma, z),
            kernel=self._kernel(kernel, z),
            data_weights=None if data_weights is None else weight_map("data_weights", data_weights, z),
        )
        inputs = with_floor(inputs, floor)
        return (inputs, self.colour) if noise is None else with_noise(inputs, noise)

    def _parts(self) -> Parts:
        return Parts(
            self.planner,
            list(self.networks) * (self.stages // len(self.networks)),
            self.briefing if self._is_joint else None,
            self.enlarger if self._has_enlarger else None,
            self._shape is not None,
            self.boundary,
            self.backend,
            self.differentiation,
        )

    def forward(
        self,
        z: Tensor,
        sigma: Any = None,
        *,
        kernel: Any = None,
        noise: NoiseModel | None = None,
        data_weights: Tensor | None = None,
        floor: float | Tensor | None = None,
        operator: LinearOperator | None = None,
    ) -> Tensor:
        """Restore (B, C, H, W) images on the scale [0, 1]. The arguments are as for `TNTF`."""
        check_data(z, operator)
        if len(z) == 0:
            return operator.adjoint(z) if operator else z.clone()
        dtype = working_dtype(z)
        with full_precision(z):
            inputs, colour = self._prepare(
                z.to(dtype),
                sigma,
                kernel=kernel,
                noise=noise,
                data_weights=data_weights,
                floor=floor,
                operator=operator,
            )
            batches = [inputs] if self.training or operator or not can_read(z) else inputs.cache_sized_batches()

            def restored() -> Tensor:
                return torch.cat([self._parts().unroll(batch, colour, operator).run(self.stages) for batch in batches])

            return reaching_all_parameters(surviving_failure(self.backend, restored).to(z.dtype), self)

    def solve(
        self,
        z: Tensor,
        sigma: Any = None,
        *,
        kernel: Any = None,
        noise: NoiseModel | None = None,
        data_weights: Tensor | None = None,
        floor: float | Tensor | None = None,
        operator: LinearOperator | None = None,
        state: State | None = None,
        iterations: int | None = None,
        callback: Callable[[int, Tensor], object] | None = None,
    ) -> Solution:
        """As `TNTF.solve`, over the stages that remain, or the next `iterations` of them."""
        check_data(z, operator)
        remaining = self.stages - getattr(state, "iteration", 0)
        iterations = remaining if iterations is None else iterations
        if not 1 <= iterations <= remaining:
            raise ValueError(f"iterations must be from 1 to the {remaining} stages that remain; got {iterations}")
        if len(z) == 0:
            return Solution._of_nothing(z)
        dtype = working_dtype(z)
        with full_precision(z):
            inputs, colour = self._prepare(
                z.to(dtype),
                sigma,
                kernel=kernel,
                noise=noise,
                data_weights=data_weights,
                floor=floor,
                operator=operator,
            )

            def solved() -> Solution:
                unrolling = self._parts().unroll(inputs, colour, operator, resuming=state is not None)
                return unrolling.solve(state, iterations, z.dtype, callback)

            solution = surviving_failure(self.backend, solved)
            return solution._replace(image=reaching_all_parameters(solution.image, self))

"""`LearnedTNTF`: a few PD3O stages whose steps and thresholds are learned."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, cast, get_args

import torch
from torch import Tensor, nn

from .._backends import Backend, run_with_fallback
from .._checks import check_count, check_option
from .._estimation.noise.model import NoiseModel
from .._networks.designs import build_networks
from .._networks.joint import JointStage, make_super_resolution_stage
from .._networks.planner import Planner
from .._networks.shipped import RESTORATION_WEIGHTS
from .._networks.stored_shapes import stored_shape
from .._networks.weights_file import format_for, read_weights, write_weights
from .._physics.grid import Boundary
from .._physics.linear_operator import LinearOperator
from .._solver.pd3o import State
from .._tensors.distributed import touch_all_parameters
from .._tensors.modes import fix_size, full_precision, has_symbolic_size, is_exporting_to_onnx
from .base import Layer, restore_no_images
from .inputs import Arguments, read_inputs
from .solution import Solution, make_empty_solution
from .unrolling import has_plain_kernel, opaque
from .unrolling.learned import UnrolledNetwork
from .unrolling.stages import find_extras

Design = Literal["compact", "joint", "equivariant"]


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
            noise, to the logarithms of (N, 10, H, W) thresholds. Its `forward` also gets any of these that it names
            without a default: `sigma`, (N, 1, 1, 1); `stage`, from 0; and `memory`, which is None at first. With
            `memory` it returns a pair: the logarithms, and the memory for the next stage.
        colour: as for `TNTF`.
        differentiation: "unrolled" or "checkpointed".
        design: "compact" is one small U-Net that takes each plane in turn, and learns quickly. "joint" takes all
            colours in one pass, and its stages never share their weights. "equivariant" is the shipped one: a joint
            design whose result follows a scaling or an offset of its input. It leaves a flat picture flat, and plans
            for the number of `iterations`.
        enlarger: give a joint design a second, longer last stage, which only `LinearOperator.downsampling` uses.
        iterations: the steps to take, if not one for each stage. Fewer use the first stages. More repeat the last,
            with ever shorter steps, so that the result converges.

    Examples:
        >>> layer = LearnedTNTF.pretrained(torch.ones(5, 5) / 25)
        >>> layer(torch.rand(1, 3, 32, 32), sigma=0.02).shape
        torch.Size([1, 3, 32, 32])
    """

    planner: Planner
    networks: nn.ModuleList
    # What a caller's own network takes beside its input.
    _network_extras: tuple[str, ...] = ()
    iterations: int | None = None
    # `restore` scales each picture itself, so that all its tiles share one range.
    _has_unit_range = False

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
        iterations: int | None = None,
    ) -> None:
        super().__init__(kernel, boundary, backend, colour)
        for name, value in (("stages", stages), ("width", width), ("depth", depth)):
            check_count(name, value)
        if iterations is not None:
            check_count("iterations", iterations)
        check_option("differentiation", differentiation, ("unrolled", "checkpointed"))
        if network is not None and not isinstance(network, nn.Module):
            raise TypeError(f"network must be an nn.Module; got {type(network).__name__}")
        check_option("design", design, get_args(Design))
        if network is not None and design != "compact":
            raise ValueError(
                f"network takes the place of a built-in design, so design must not be {design!r}; got both"
            )
        if enlarger and design == "compact":
            raise ValueError(f"enlarger needs design='joint'; got {design!r}")
        if network is not None:
            self._network_extras = find_extras(network)
            if optional := find_extras(network, required=False):
                warnings.warn(
                    f"the network's {' and '.join(optional)} will keep the default; remove that to be given the value",
                    stacklevel=2,
                )
        self.differentiation, self.iterations = differentiation, iterations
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
        shape |= {"shared": shared} if design == "compact" else {"design": design}
        self.stages, self._shape = stages, shape if network is None else None
        for name, module in build_networks(stages, width, depth, shared, design, network=network).items():
            self.add_module(name, module)
        if design != "compact":
            self._set_enlarger(enlarger)

    @property
    def _design(self) -> str:
        return (self._shape or {}).get("design", "compact")

    @property
    def _is_joint(self) -> bool:
        return self._design != "compact"

    @property
    def _has_enlarger(self) -> bool:
        return hasattr(self, "enlarger")

    def _set_enlarger(self, wanted: bool) -> None:
        """Add or remove it in a joint design. A new one gives what the last stage gives."""
        assert self._shape is not None
        if wanted and not self._has_enlarger:
            self.enlarger = make_super_resolution_stage(cast(JointStage, self.networks[-1]))
            self._shape = self._shape | {"enlarger": True}
        elif self._has_enlarger and not wanted:
            del self.enlarger
            self._shape = {name: value for name, value in self._shape.items() if name != "enlarger"}
        self.format_version = self.format_version.new_tensor(format_for(self._shape))

    def _networks_as_dict(self) -> nn.ModuleDict:
        """The parts that a weights file holds."""
        return nn.ModuleDict(dict(self.named_children()))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        shape = None if self._shape is None else stored_shape(state_dict, prefix)
        if shape is not None and shape["design"] != self._design:
            self._warn_of_new_parameters(f"is of the {shape['design']} design")
            self._rebuild(shape)
        elif shape is not None and self._is_joint:
            if shape["enlarger"] and not self._has_enlarger:
                self._warn_of_new_parameters("has a super-resolution stage")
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
        for name in list(self._networks_as_dict()):
            delattr(self, name)
        with torch.random.fork_rng(devices=[]):
            self._build(**shape)
        self._networks_as_dict().to(like).requires_grad_(like.requires_grad).train(self.training)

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
        differentiation: str = "unrolled",
        enlarger: bool | None = None,
        stages: int | None = None,
        width: int | None = None,
        depth: int | None = None,
        shared: bool | None = None,
        design: Design | None = None,
        network: None = None,
        iterations: int | None = None,
    ) -> "LearnedTNTF":
        """The shipped network, or the one in a `weights` file from `save` or `tntf train`.

        Its parameters are frozen unless `trainable`; gradients reach its inputs either way. It takes every option of
        the constructor. `enlarger` adds or removes that stage. The options from `stages` to `network` must be None or
        agree with the weights.
        """
        shape, parameters = read_weights(RESTORATION_WEIGHTS if weights is None else Path(weights))
        asked = {
            "stages": stages,
            "width": width,
            "depth": depth,
            "shared": shared,
            "design": design,
            "network": network,
        }
        stored = {"design": "compact", "shared": False, "network": None} | shape
        if clashes := [
            f"{name}={stored[name]!r}" for name, value in asked.items() if value not in (None, stored[name])
        ]:
            raise ValueError(f"the weights have {', '.join(clashes)}, which cannot be changed")
        if enlarger and stored["design"] == "compact":
            raise ValueError(f"enlarger needs design='joint'; the weights have {stored['design']!r}")
        with torch.random.fork_rng(devices=[]):  # Loading should not move the caller's random state.
            layer = cls(
                kernel,
                boundary=boundary,
                backend=backend,
                colour=colour,
                differentiation=differentiation,
                iterations=iterations,
                **shape,
            )
        layer._networks_as_dict().requires_grad_(trainable).load_state_dict(parameters)
        if enlarger is not None and layer._is_joint:
            layer._set_enlarger(enlarger)
        return layer.eval()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the network, without the kernel, as a half-precision file for `pretrained(weights=path)`."""
        if self._shape is None:
            raise ValueError("save needs the built-in network; store a layer with your own by its state_dict()")
        parameters = {name: value.detach() for name, value in self.named_parameters() if name.split(".")[0] != "kernel"}
        write_weights(Path(path), self._shape, parameters)

    def _unrolled_network(self) -> UnrolledNetwork:
        extras = self._network_extras if self._shape is None else None
        return UnrolledNetwork(
            dict(self.named_children()),
            self.stages,
            self.iterations or self.stages,
            self.backend,
            self.differentiation,
            extras,
            has_unit_range=self._has_unit_range,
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
        initial: Tensor | None = None,
        data_range: float | Tensor = 1,
    ) -> Tensor:
        """Restore real or complex (B, C, H, W) images. The arguments are as for `TNTF`."""
        given = Arguments(sigma, kernel, operator, noise, data_weights, floor, initial, data_range)
        given = self._complete_arguments(z, given)
        if len(z) == 0:
            return restore_no_images(z, given)
        with full_precision(z):
            observation, units, *_ = read_inputs(z, given, self.boundary, self.colour)
            network, shape = self._unrolled_network(), self._shape
            if (
                has_symbolic_size(z)
                and shape is not None
                and has_plain_kernel(observation)
                and not is_exporting_to_onnx()
            ):
                u = opaque.run_learned(network, shape, observation)
            else:
                fix_size(z)
                u = network.run(observation, may_split=not self.training)
            return touch_all_parameters(units.to_output(u), self)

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
        initial: Tensor | None = None,
        data_range: float | Tensor = 1,
        state: State | None = None,
        iterations: int | None = None,
        callback: Callable[[int, Tensor], object] | None = None,
    ) -> Solution:
        """As `TNTF.solve`, over the stages that remain, or the next `iterations` of them."""
        given = Arguments(sigma, kernel, operator, noise, data_weights, floor, initial, data_range)
        given = self._complete_arguments(z, given)
        remaining = (self.iterations or self.stages) - getattr(state, "iteration", 0)
        iterations = remaining if iterations is None else iterations
        if not 1 <= iterations <= remaining:
            raise ValueError(f"iterations must be from 1 to the {remaining} stages that remain; got {iterations}")
        if len(z) == 0:
            return make_empty_solution(restore_no_images(z, given))
        with full_precision(z):
            observation, units, *_ = read_inputs(z, given, self.boundary, self.colour)

            def solve() -> Solution:
                unrolling = self._unrolled_network().unroll(observation, resuming=state is not None)
                return unrolling.solve(state, iterations, units, callback)

            solution = run_with_fallback(self.backend, solve)
            return solution._replace(image=touch_all_parameters(solution.image, self))

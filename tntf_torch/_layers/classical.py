"""`TNTF`: the paper's model as a layer."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._backends import Backend, run_with_fallback
from .._checks import broadcast_setting, check_count, check_option, check_sign, weight_map
from .._estimation.noise.model import NoiseModel
from .._filters.transform import FrameletTransform
from .._physics.grid import Boundary
from .._physics.linear_operator import LinearOperator
from .._physics.models import VaryingBlur
from .._solver.differentiation import DIFFERENTIATIONS, Differentiation
from .._solver.pd3o import State
from .._tensors.modes import fix_size, full_precision, is_exporting_to_onnx
from .._terms.data_terms import DataTerm
from .._terms.group_norms import RegularizerName, find_regularizer, simplify_regularizer
from .._terms.regularizer import Regularizer
from .._terms.weights import Table
from .base import Layer, restore_no_images
from .inputs import Arguments, Inputs, read_inputs
from .inputs.complex import for_both_parts
from .solution import Solution, make_empty_solution
from .unrolling import has_plain_kernel, opaque
from .unrolling.classical import Options, Overrides, default_iterations, run, unroll

Number = float | Tensor
Steps = Number | Sequence[Number] | nn.ParameterList
AnyRegularizer = RegularizerName | FrameletTransform | Regularizer


def _is_schedule(steps: object) -> bool:
    return isinstance(steps, list | tuple | nn.ParameterList)


def _varies_by_channel(setting: object) -> bool:
    """For a setting that broadcasts against (B, C, H, W), or is (B, C, groups, H, W)."""
    return isinstance(setting, Tensor) and setting.ndim >= 3 and setting.shape[min(setting.ndim - 3, 1)] > 1


def _read_steps(name: str, steps: Any, image: Tensor) -> Tensor | None:
    """(B or 1, C or 1, iterations or 1, 1)"""
    if steps is None:
        return None
    if isinstance(steps, Tensor) and steps.ndim == 1 and len(steps) not in (1, len(image)):
        raise ValueError(
            f"{name} must be one number or one per image ({len(image)}); got shape {tuple(steps.shape)}. "
            "For one in each iteration, give a list or an nn.ParameterList"
        )
    values = [
        broadcast_setting(name, each, image, 2, allow_zero=False)
        for each in (steps if _is_schedule(steps) else [steps])
    ]
    return values[0] if len(values) == 1 else torch.cat(torch.broadcast_tensors(*values), 2)


class TNTF(Layer):
    """Deblur or denoise by unrolling PD3O on  ½ ‖k ∗ u − z‖² + Σ weight · ‖group of A u‖.

    A holds the directional Haar subbands of u and the DCT subbands of its low-pass image, and the weights adapt to the
    image. Everything is differentiable. `kernel`, `lam`, `sigma`, `gamma` and `delta` may each be an `nn.Parameter`.
    All but the kernel may be one number, one for each image, or (B or 1, C, 1, 1) for each channel.

    Args:
        kernel: (h, w), (C or 1, h, w) or (B or 1, C or 1, h, w), or a `KernelField`; used as given. None denoises.
        lam: the paper's λ, the gain of the finest level's weights. Where the weights do not adapt, it is the weight
            itself. None derives it from σ and the kernel.
        iterations: None takes 30; 60 with an operator, data weights or a data term; 200 where the regulariser's
            weights do not adapt, as for TV.
        boundary: "unknown" (the scene goes on beyond the frame), "circular" or "reflect".
        regularizer: "tntf", "dct", "dhf", "dhf+dct", "tv", "tv-anisotropic" or "tgv"; any `FrameletTransform`; or your
            own `Regularizer`.
        backend: "auto", "conv", "numba" or "triton". Only "tntf" has fused kernels; the others need "conv".
        sigma: the noise level for calls that give none. None estimates it.
        gamma: PD3O's primal step. None derives it. A list or an `nn.ParameterList` has one for each iteration, and its
            last holds from there on.
        delta: its dual step, likewise, with γ δ ‖A‖² < 1.
        colour: solve three-channel images in a luma/chroma basis, unless there is a floor, or the channels differ in
            their kernels or weights, or in σ under a blur with unknown borders.
        differentiation: "unrolled", "checkpointed" (the same gradient in less memory) or "implicit"
            (the gradient of the fixed point, in memory that does not grow with `iterations`).
        hold_weights: treat the image's part in the adaptive weights as constant in the backward pass.
            The gradient is then not the true one.
        data_term: `Poisson`, `L1` or your own `DataTerm`, in place of the squared error.
        dims: 3 takes real (B, C, D, H, W) volumes and (d, h, w) kernels, with the regularisers "tntf", "dct" and
            "tv-anisotropic", a transform with `dims=3`, or your own. It takes no operator, noise model or colour.

    Examples:
        >>> layer = TNTF(torch.ones(5, 5) / 25)
        >>> layer(torch.rand(2, 3, 32, 32), sigma=0.02).shape
        torch.Size([2, 3, 32, 32])
    """

    lam: Number | None
    sigma: Number | None
    gamma: Steps | None
    delta: Steps | None
    # `restore` sets this, since it leaves out few pixels. See `StepOptions`.
    _few_gaps = False
    # The recipe for the default weights sets this, to fit them.
    _table: Table | None = None

    def __init__(
        self,
        kernel: Any = None,
        *,
        lam: Number | None = None,
        iterations: int | None = None,
        boundary: Boundary = "unknown",
        regularizer: AnyRegularizer = "tntf",
        backend: Backend = "auto",
        sigma: Number | None = None,
        gamma: Steps | None = None,
        delta: Steps | None = None,
        colour: bool = False,
        differentiation: Differentiation = "unrolled",
        hold_weights: bool = False,
        data_term: DataTerm | None = None,
        dims: int = 2,
    ) -> None:
        super().__init__(kernel, boundary, backend, colour, dims)
        if colour and dims == 3:
            raise ValueError("colour must be False for volumes, whose channels are solved apart")
        check_option("differentiation", differentiation, DIFFERENTIATIONS)
        if simplify_regularizer(regularizer, dims) != "tntf" and backend not in ("auto", "conv"):
            raise ValueError(f"backend must be 'auto' or 'conv' for regularizer {regularizer!r}; got {backend!r}")
        if iterations is not None:
            check_count("iterations", iterations)
        if data_term is not None:
            if not isinstance(data_term, DataTerm):
                raise TypeError(f"data_term must be a DataTerm, such as Poisson(gain) or L1(); got {data_term!r:.60}")
            data_term._check()
        for name, value in (("lam", lam), ("sigma", sigma)):
            if value is not None:
                check_sign(name, value)
            self._store(name, value)
        for name, steps in (("gamma", gamma), ("delta", delta)):
            self._store_steps(name, steps)
        self.iterations, self.regularizer, self.data_term = iterations, regularizer, data_term
        self.differentiation, self.hold_weights = differentiation, hold_weights
        self._is_paper = False

    def _store_steps(self, name: str, steps: Any) -> None:
        if _is_schedule(steps) and len(steps) == 0:
            raise ValueError(f"{name} must have a step for at least one iteration; got an empty list")
        for step in steps if _is_schedule(steps) else [] if steps is None else [steps]:
            check_sign(name, step, allow_zero=False)
        has_parameters = isinstance(steps, list | tuple) and any(isinstance(step, nn.Parameter) for step in steps)
        self._store(name, nn.ParameterList(steps) if has_parameters else steps)

    @classmethod
    def paper(
        cls,
        kernel: Any,
        *,
        lam: Number | None = None,
        regularizer: AnyRegularizer = "tntf",
        backend: Backend = "auto",
        iterations: int = 400,
        sigma: Number | None = None,
        gamma: Steps | None = None,
        delta: Steps | None = None,
        differentiation: Differentiation = "unrolled",
        hold_weights: bool = True,
    ) -> "TNTF":
        """The paper's setting: periodic, within [0, 1], from zero, with γ = 1.99, δ = 0.5 and λ = 0.1 σ².

        The paper's weights have poles, near which the true gradient is too steep to be of use. So here
        the backward pass holds the image's part in them constant, unless `hold_weights=False`.
        """
        layer = cls(
            kernel,
            lam=lam,
            iterations=iterations,
            boundary="circular",
            regularizer=regularizer,
            backend=backend,
            sigma=sigma,
            gamma=gamma,
            delta=delta,
            differentiation=differentiation,
            hold_weights=hold_weights,
        )
        layer._is_paper = True
        return layer

    def extra_repr(self) -> str:
        setting = "the paper's setting" if self._is_paper else f"boundary={self.boundary!r}"
        named = f", regularizer={self.regularizer!r}" * isinstance(self.regularizer, str)
        return f"{setting}{named}, iterations={self.iterations}, backend={self.backend!r}"

    def _check_paper(self, inputs: Inputs, given: Arguments) -> None:
        if isinstance(inputs.observation.model, VaryingBlur):
            raise ValueError(
                "the paper's setting has one kernel for the whole picture; use TNTF(...) for a KernelField"
            )
        if not (has_plain_kernel(inputs.observation) and given.data_weights is None):
            raise ValueError("operator and data_weights must be None in the paper's setting; use TNTF(...) for them")
        if not (given.noise is None and given.floor is None):
            raise ValueError("noise and floor must be None in the paper's setting; give sigma")
        if inputs.image.is_complex() or inputs.observation.data.relative_sigma is not None:
            raise ValueError("z must be real, with one sigma for each plane, in the paper's setting; use TNTF(...)")

    def _prepare(
        self, z: Tensor, given: Arguments, lam: Any = None, weights: Any = None
    ) -> tuple[Options, Inputs, Overrides]:
        if given.sigma is None and given.noise is None:
            given = given._replace(sigma=self.sigma)
        # A layer that was pickled with a release has no such attribute.
        data_term, regularizer = getattr(self, "data_term", None), simplify_regularizer(self.regularizer, self.dims)
        lam = self.lam if lam is None else lam
        by_channel = _varies_by_channel(weights) or (_varies_by_channel(lam) and lam.ndim == 4)
        inputs = read_inputs(
            z, given, self.boundary, self.colour, allow_luma_chroma=not by_channel, data_term=data_term
        )
        if self._is_paper:
            self._check_paper(inputs, given)
        observation, image = inputs.observation._replace(few_gaps=self._few_gaps), inputs.image
        if weights is not None:
            groups = weights.shape[2] if getattr(weights, "ndim", 0) == image.ndim + 1 else 1
            weights = weight_map(
                "weights", weights, image, getattr(find_regularizer(regularizer, self.dims), "groups", groups)
            )
        overrides = Overrides(
            None if lam is None else broadcast_setting("lam", lam, image, 2),
            _read_steps("gamma", self.gamma, image),
            _read_steps("delta", self.delta, image),
            weights,
        )
        is_slow = observation.has_gaps or data_term is not None
        options = Options(
            paper=self._is_paper,
            regularizer=regularizer,
            backend=self.backend,
            differentiation=self.differentiation,
            hold_weights=self.hold_weights,
            iterations=self.iterations
            or default_iterations(self._is_paper, find_regularizer(regularizer, self.dims), is_slow),
            data_term=inputs.data_term,
            table=self._table,
        )
        overrides = Overrides._make(map(for_both_parts, overrides)) if image.is_complex() else overrides
        return options, inputs._replace(observation=observation), overrides

    def forward(
        self,
        z: Tensor,
        sigma: Any = None,
        *,
        kernel: Any = None,
        lam: Number | None = None,
        weights: Tensor | None = None,
        data_weights: Tensor | None = None,
        operator: LinearOperator | None = None,
        noise: NoiseModel | None = None,
        floor: Number | None = None,
        initial: Tensor | None = None,
        data_range: Number = 1,
    ) -> Tensor:
        """Restore real or complex (B, C, H, W) images. `sigma`, `kernel` and `lam` override the layer's.

        Args:
            sigma: the noise's standard deviation: one number, one for each image, or a tensor that broadcasts against
                `z`. Complex noise has σ² / 2 in each part, as from `torch.randn`.
            weights: fixed weights in place of the adaptive ones, (B, C, H, W) or (B, C, groups, H, W),
                where any size may be 1. They are multiplied by `lam` if there is one.
            data_weights: the weight of each value of `z`: 1 for noise of σ, 0 for a missing value.
            operator: any linear degradation, in place of the kernel. `z` is then its output.
            noise: a model of real noise, in place of `sigma`. One of luma and chroma is solved there.
            floor: what the scene cannot be darker than: a number, or a tensor that broadcasts to the result.
            initial: the image to start from, in place of the solver's own guess.
            data_range: white minus black: one number, or one for each image or channel. The defaults were tuned for 1.
                `z`, `sigma`, `noise`, `floor` and `initial` are divided by it, and the result is multiplied.
        """
        given = Arguments(sigma, kernel, operator, noise, data_weights, floor, initial, data_range)
        given = self._complete_arguments(z, given)
        if len(z) == 0:
            return restore_no_images(z, given)
        with full_precision(z):
            options, (observation, units, *_), overrides = self._prepare(z, given, lam, weights)
            is_built_in = has_plain_kernel(observation) and not options.own_modules
            if torch.compiler.is_compiling() and is_built_in and not is_exporting_to_onnx():
                return units.to_output(opaque.run_classical(options, observation, overrides))
            fix_size(z)
            return units.to_output(run(options, observation, overrides))

    def solve(
        self,
        z: Tensor,
        sigma: Any = None,
        *,
        kernel: Any = None,
        lam: Number | None = None,
        weights: Tensor | None = None,
        data_weights: Tensor | None = None,
        operator: LinearOperator | None = None,
        noise: NoiseModel | None = None,
        floor: Number | None = None,
        initial: Tensor | None = None,
        data_range: Number = 1,
        state: State | None = None,
        iterations: int | None = None,
        tolerance: float | None = None,
        check_every: int = 10,
        callback: Callable[[int, Tensor], object] | None = None,
    ) -> Solution:
        """Like calling the layer, with control of the run and a report on it.

        Args:
            state: that of an earlier solution, to go on from. The data may have changed, but not the kind of problem.
            iterations: the most steps to take in this call.
            tolerance: each image stops at the first check where one step changed it by no more than this,
                relative to its norm. Checks wait for the device, and come every `check_every` steps.
            callback: called as `callback(iteration, images)` for every step, in order. With checkpoints, the
                calls for a stretch of steps come together at its end.
        """
        given = Arguments(sigma, kernel, operator, noise, data_weights, floor, initial, data_range)
        given = self._complete_arguments(z, given)
        check_count("check_every", check_every)
        if iterations is not None:
            check_count("iterations", iterations)
        if tolerance is not None:
            check_sign("tolerance", tolerance)
        if len(z) == 0:
            return make_empty_solution(restore_no_images(z, given))
        with full_precision(z):
            options, (observation, units, *_), overrides = self._prepare(z, given, lam, weights)
            count, stopping = iterations or options.iterations, {"tolerance": tolerance, "check_every": check_every}

            def solve() -> Solution:
                unrolling = unroll(options, observation, overrides, resuming=state is not None)
                return unrolling.solve(state, count, units, callback, **stopping)

            return run_with_fallback(self.backend, solve)

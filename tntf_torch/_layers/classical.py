"""`TNTF`: the paper's model as a layer."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._backends import Backend, surviving_failure
from .._checks import check_count, check_option, check_sign, per_image, weight_map
from .._estimation.noise_model import NoiseModel
from .._model.grid import Boundary
from .._model.operators import LinearOperator
from .._model.regularizers import FAMILIES, RegularizerName
from .._solver.differentiation import DIFFERENTIATIONS, Differentiation
from .._solver.pd3o import State
from .._tensors.modes import full_precision, is_exporting_to_onnx, working_dtype
from .base import Layer, Solution
from .classical_unrolling import Options, default_iterations, run, unroll
from .noise_inputs import with_floor, with_noise
from .opaque import run_opaque
from .operator_inputs import check_data, images_for
from .unrolling import Inputs

Number = float | Tensor


class TNTF(Layer):
    """Deblur or denoise by unrolling PD3O on  ½ ‖k ∗ u − z‖² + Σ weight · ‖group of A u‖.

    A holds the directional Haar subbands of u and the DCT subbands of its low-pass image, and the
    weights adapt to the image. Everything is differentiable. `kernel`, `lam`, `sigma`, `gamma` and
    `delta` may each be an `nn.Parameter`, and all but the kernel one number or one per image.

    Args:
        kernel: (h, w) or (B or 1, C or 1, h, w), used as given. None denoises.
        lam: the paper's λ, the gain of the Haar weights. None derives it from σ and the kernel.
        iterations: None takes 30; 60 with an operator or data weights; 200 for TV and TGV.
        boundary: "unknown" (the scene goes on beyond the frame), "circular" or "reflect".
        regularizer: "tntf", "dct", "dhf", "dhf+dct", "tv", "tv-anisotropic" or "tgv".
        backend: "auto", "conv", "numba" or "triton". Only "tntf" has fused kernels; the others need "conv".
        sigma: the noise level for calls that give none. None estimates it.
        gamma: PD3O's primal step. None derives it.
        delta: its dual step, with γ δ ‖A‖² < 1. None derives it.
        colour: solve three-channel images in a luma/chroma basis where their channels share a kernel.
        differentiation: "unrolled", "checkpointed" (the same gradient in less memory) or "implicit"
            (the gradient of the fixed point, in memory that does not grow with `iterations`).
        hold_weights: treat the image's part in the adaptive weights as constant in the backward pass.
            The gradient is then not the true one.

    Examples:
        >>> layer = TNTF(torch.ones(5, 5) / 25)
        >>> layer(torch.rand(2, 3, 32, 32), sigma=0.02).shape
        torch.Size([2, 3, 32, 32])
    """

    lam: Number | None
    sigma: Number | None
    gamma: Number | None
    delta: Number | None

    def __init__(
        self,
        kernel: Any = None,
        *,
        lam: Number | None = None,
        iterations: int | None = None,
        boundary: Boundary = "unknown",
        regularizer: RegularizerName = "tntf",
        backend: Backend = "auto",
        sigma: Number | None = None,
        gamma: Number | None = None,
        delta: Number | None = None,
        colour: bool = False,
        differentiation: Differentiation = "unrolled",
        hold_weights: bool = False,
    ) -> None:
        super().__init__(kernel, boundary, backend, colour)
        check_option("regularizer", regularizer, FAMILIES)
        check_option("differentiation", differentiation, DIFFERENTIATIONS)
        if regularizer != "tntf" and backend not in ("auto", "conv"):
            raise ValueError(f"backend must be 'auto' or 'conv' for regularizer {regularizer!r}; got {backend!r}")
        if iterations is not None:
            check_count("iterations", iterations)
        for name, value in (("lam", lam), ("sigma", sigma), ("gamma", gamma), ("delta", delta)):
            if value is not None:
                check_sign(name, value, allow_zero=name in ("lam", "sigma"))
            self._store(name, value)
        self.iterations, self.regularizer = iterations, regularizer
        self.differentiation, self.hold_weights = differentiation, hold_weights
        self._is_paper = False

    @classmethod
    def paper(
        cls,
        kernel: Any,
        *,
        lam: Number | None = None,
        regularizer: RegularizerName = "tntf",
        backend: Backend = "auto",
        iterations: int = 400,
        sigma: Number | None = None,
        gamma: Number | None = None,
        delta: Number | None = None,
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
        return f"{setting}, regularizer={self.regularizer!r}, iterations={self.iterations}, backend={self.backend!r}"

    def _prepare(
        self,
        z: Tensor,
        sigma: Any,
        *,
        kernel: Any = None,
        lam: Any = None,
        weights: Tensor | None = None,
        data_weights: Tensor | None = None,
        operator: LinearOperator | None = None,
        noise: NoiseModel | None = None,
        floor: Number | None = None,
    ) -> tuple[Options, Inputs]:
        if self._is_paper and not (operator is None and data_weights is None):
            raise ValueError("operator and data_weights must be None in the paper's setting; use TNTF(...) for them")
        if self._is_paper and not (noise is None and floor is None):
            raise ValueError("noise and floor must be None in the paper's setting; give sigma")
        has_gaps = operator is not None or (data_weights is not None and noise is None)
        sigma, lam = self.sigma if sigma is None and noise is None else sigma, self.lam if lam is None else lam
        images = z
        if operator is not None:
            has_kernel, has_more = kernel is not None or self.kernel is not None, noise is not None or floor is not None
            images = images_for(z, operator, sigma, has_kernel=has_kernel, has_noise_or_floor=has_more)
        if weights is not None:
            groups = FAMILIES[self.regularizer].operations.groups
            weights = weight_map("weights", weights, images, groups)
        inputs = Inputs(
            z,
            sigma=None if sigma is None else per_image("sigma", sigma, z),
            kernel=self._kernel(kernel, z),
            lam=None if lam is None else per_image("lam", lam, z),
            gamma=None if self.gamma is None else per_image("gamma", self.gamma, z, allow_zero=False),
            delta=None if self.delta is None else per_image("delta", self.delta, z, allow_zero=False),
            weights=weights,
            data_weights=None if data_weights is None else weight_map("data_weights", data_weights, z),
        )
        inputs, colour = with_floor(inputs, floor), self.colour
        if noise is not None:
            inputs, colour = with_noise(inputs, noise, allow_luma_chroma=weights is None or weights.shape[1] == 1)
        options = Options(
            paper=self._is_paper,
            regularizer=self.regularizer,
            boundary=self.boundary,
            backend=self.backend,
            colour=colour,
            differentiation=self.differentiation,
            hold_weights=self.hold_weights,
            iterations=self.iterations or default_iterations(self._is_paper, self.regularizer, has_gaps),
        )
        return options, inputs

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
    ) -> Tensor:
        """Restore (B, C, H, W) images on the scale [0, 1]. `sigma`, `kernel` and `lam` override the layer's.

        Args:
            weights: fixed weights in place of the adaptive ones, (B, C, H, W) or (B, C, groups, H, W),
                where any size may be 1. They are multiplied by `lam` if there is one.
            data_weights: how far each value of `z` is trusted: 1 for noise of σ, 0 for a missing value.
            operator: any linear degradation, in place of the kernel. `z` is then its output.
            noise: a model of real noise, in place of `sigma`. It decides whether colour is solved in luma and chroma.
            floor: what the scene cannot be darker than: a number, or a tensor that broadcasts to `z`.
        """
        check_data(z, operator)
        dtype = working_dtype(z)
        with full_precision(z):
            options, inputs = self._prepare(
                z.to(dtype),
                sigma,
                kernel=kernel,
                lam=lam,
                weights=weights,
                data_weights=data_weights,
                operator=operator,
                noise=noise,
                floor=floor,
            )
            if len(z) == 0:
                return operator.adjoint(z) if operator else z.clone()
            if torch.compiler.is_compiling() and operator is None and not is_exporting_to_onnx():
                return run_opaque(options, inputs).to(z.dtype)
            return run(options, inputs, operator).to(z.dtype)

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
        state: State | None = None,
        iterations: int | None = None,
        tolerance: float | None = None,
        check_every: int = 10,
        callback: Callable[[int, Tensor], object] | None = None,
    ) -> Solution:
        """Like calling the layer, with control of the run and a report on it.

        Args:
            state: that of an earlier solution of the same problem, to go on from.
            iterations: the most steps to take in this call.
            tolerance: each image stops at the first check where one step changed it by no more than this,
                relative to its norm. Checks wait for the device, and come every `check_every` steps.
            callback: called as `callback(iteration, images)` after every step.
        """
        check_data(z, operator)
        check_count("check_every", check_every)
        if iterations is not None:
            check_count("iterations", iterations)
        if tolerance is not None:
            check_sign("tolerance", tolerance)
        if len(z) == 0:
            return Solution._of_nothing(z)
        dtype = working_dtype(z)
        with full_precision(z):
            options, inputs = self._prepare(
                z.to(dtype),
                sigma,
                kernel=kernel,
                lam=lam,
                weights=weights,
                data_weights=data_weights,
                operator=operator,
                noise=noise,
                floor=floor,
            )
            count, stopping = iterations or options.iterations, {"tolerance": tolerance, "check_every": check_every}

            def solved() -> Solution:
                unrolling = unroll(options, inputs, operator, resuming=state is not None)
                return unrolling.solve(state, count, z.dtype, callback, **stopping)

            return surviving_failure(self.backend, solved)

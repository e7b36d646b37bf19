"""The regulariser by itself: its value as a loss, and its proximity operator."""

from torch import Tensor, nn

from .._backends import Backend
from .._checks import check_images, check_option, per_image, weight_map
from .._tensors.modes import full_precision, working_dtype
from .._terms.group_norms import NAMED_REGULARIZERS, find_regularizer, simplify_regularizer
from .classical import TNTF, AnyRegularizer

# The primal step for ‖A‖ = 1.
_STEP = 0.25


class FrameletPrior(nn.Module):
    """The convex penalty  R(x) = Σ weight · ‖group of A x‖, with periodic borders.

    Args:
        regularizer: as for `TNTF`, except "tgv", whose value has no closed form.
        iterations: PD3O steps in `prox`.
        backend: the back end of `prox`.

    `weights` are as for `TNTF`, and 1 where none are given. A solution's `state.weights` fit here if
    its boundary was "circular".

    Examples:
        >>> import torch
        >>> prior, x = FrameletPrior(), torch.rand(2, 1, 16, 16)
        >>> bool((prior(prior.prox(x, 0.05)) < prior(x)).all())
        True
    """

    def __init__(self, regularizer: AnyRegularizer = "tntf", *, iterations: int = 100, backend: Backend = "auto"):
        super().__init__()
        if isinstance(regularizer, str):
            check_option("regularizer", regularizer, [name for name in NAMED_REGULARIZERS if name != "tgv"])
        squared_norm = find_regularizer(simplify_regularizer(regularizer)).squared_norm
        gamma = _STEP / (1 if squared_norm is None else squared_norm) ** 0.5
        self._solver = TNTF(
            regularizer=regularizer, iterations=iterations, backend=backend, boundary="circular", gamma=gamma
        )

    def forward(self, x: Tensor, weights: Tensor | None = None) -> Tensor:
        """R(x) for each image of (B, C, H, W): shape (B,), in at least float32."""
        check_images("x", x)
        regularizer = find_regularizer(simplify_regularizer(self._solver.regularizer))
        with full_precision(x):
            x = x.to(working_dtype(x))
            terms = regularizer.penalty(regularizer.analyse(x))
            if weights is not None:
                terms = terms * weight_map("weights", weights, x, terms.shape[2])
            return terms.sum((1, 2, 3, 4))

    def prox(self, x: Tensor, step: float | Tensor = 1.0, weights: Tensor | None = None) -> Tensor:
        """argmin over u of  ½ ‖u − x‖² + step · R(u), with one step or one for each image."""
        check_images("x", x)
        per_image("step", step, x)
        return self._solver(x, 0.0, lam=step, weights=x.new_ones(1) if weights is None else weights)

"""What PD3O asks of the data term, and what a forward model sets up for it."""

from copy import copy
from typing import NamedTuple, Self

from torch import Tensor

from ..._tensors.linear_maps import Eigenvalues
from ..grid import Grid


class DataStep:
    """The terms f + g of  f(u) + g(u) + p(A u), where f is smooth and g has a proximity operator.

    With the data in g, and no f, PD3O can take far longer steps than with a gradient step on the data. `carry` is
    whatever a step passes on to the next, such as its guess at the unobserved data.
    """

    def prox(self, v: Tensor, gamma: Tensor, carry: Tensor | None) -> tuple[Tensor, Tensor | None]:
        raise NotImplementedError

    def gradient_step(self, u: Tensor, gamma: Tensor) -> Tensor:
        return u

    def value(self, u: Tensor) -> Tensor:
        """(B,), without any constraint."""
        raise NotImplementedError

    def first_carry(self, first_guess: Tensor) -> Tensor | None:
        return None

    def resume(self, carry: Tensor | None) -> Tensor | None:
        """Take over the carry of an earlier solve, whose data may have been different."""
        return carry


class LeastSquaresStep(DataStep):
    """For ½ Σ weight · (K u − z)². Any other data term is solved by changing z between these steps."""

    z: Tensor
    weight: Tensor | None = None

    def predict(self, u: Tensor) -> Tensor:
        """K u, in the shape of z."""
        raise NotImplementedError

    def _set_data(self, z: Tensor) -> None:
        self.z = z

    def with_data(self, z: Tensor) -> Self:
        step = copy(self)
        step._set_data(z)
        return step

    def weigh(self, residual: Tensor) -> Tensor:
        return residual if self.weight is None else self.weight * residual

    def value(self, u: Tensor) -> Tensor:
        residual = self.predict(u) - self.z
        return (residual * self.weigh(residual)).flatten(1).sum(1) / 2


class DataProblem(NamedTuple):
    step: DataStep
    grid: Grid
    first_guess: Tensor
    """On the grid."""
    gain: Tensor
    """About ‖K‖. Noise of σ in the data is noise of σ / gain in the image."""
    prefilter: Tensor | None = None
    """The filter by which the solver's variable differs from the image."""
    eigenvalues: Eigenvalues | None = None
    """Of KᵀK, for a learned layer, where K is no convolution."""
    overhang: tuple[tuple[int, int], ...] = ()
    """How far the image reaches beyond the grid's picture."""
    is_super_resolution: bool = False

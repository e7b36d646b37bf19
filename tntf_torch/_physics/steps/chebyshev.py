"""An approximate step for any K, which has the same fixed point as the exact one.

A few Chebyshev iterations from the last answer approximate the proximity operator. They are linear, so unlike conjugate
gradients they can be differentiated at convergence. They never overshoot, which makes them an exact proximal step in
another metric.
"""

import torch
from torch import Tensor

from ..._tensors.caching import StepCache
from ..._tensors.linear_maps import LinearMap
from .base import LeastSquaresStep


def solve_by_chebyshev(normal: LinearMap, right_side: Tensor, gamma: Tensor, radius: Tensor, degree: int) -> Tensor:
    """About (1 + γ `normal`)⁻¹ `right_side`, where the eigenvalues of γ `normal` are at most twice `radius`."""
    centre, residual = 1 + radius, right_side
    ratio = radius / centre
    overshoot = ratio
    total = direction = residual / centre
    for _ in range(degree - 1):
        residual = residual - direction - gamma * normal(direction)
        following = 1 / (2 * centre / radius - ratio)
        direction = following * ratio * direction + 2 * following / radius * residual
        total, ratio, overshoot = total + direction, following, overshoot * following
    return total / (1 + overshoot)


class ChebyshevStep(LeastSquaresStep):
    """`precision` applies the inverse covariance of the noise, and `lipschitz` bounds the norm of `normal`."""

    def __init__(
        self,
        z: Tensor,
        forward: LinearMap,
        adjoint: LinearMap,
        precision: LinearMap,
        lipschitz: Tensor,
        *,
        degree: int = 6,
        mixes_channels: bool = False,
    ) -> None:
        self.forward, self.adjoint, self.precision = forward, adjoint, precision
        self.lipschitz, self.degree, self.mixes_channels = lipschitz, degree, mixes_channels
        self._set_data(z)

    def _set_data(self, z: Tensor) -> None:
        self.z, self.target = z, self.adjoint(self.precision(z))

    def predict(self, u: Tensor) -> Tensor:
        return self.forward(u)

    def weigh(self, residual: Tensor) -> Tensor:
        return self.precision(residual)

    def normal(self, u: Tensor) -> Tensor:
        return self.adjoint(self.precision(self.forward(u)))

    def first_carry(self, first_guess: Tensor) -> Tensor:
        """The last answer."""
        return first_guess

    def prox(self, v: Tensor, gamma: Tensor, carry: Tensor | None) -> tuple[Tensor, Tensor]:
        assert carry is not None
        u = carry + self._correct(v - carry + gamma * (self.target - self.normal(carry)), gamma)
        return u, u

    def _solve(self, normal: LinearMap, right_side: Tensor, gamma: Tensor) -> Tensor:
        longest = gamma.amax(1, keepdim=True) if self.mixes_channels else gamma
        return solve_by_chebyshev(normal, right_side, gamma, longest * self.lipschitz / 2, self.degree)

    def _correct(self, residual: Tensor, gamma: Tensor) -> Tensor:
        return self._solve(self.normal, residual, gamma)


class ProjectionStep(ChebyshevStep):
    """The same step where KᵀK is `eigenvalue` times a projection, as in single-coil MRI.

    The Chebyshev iterations then only scale the range of the projection by one number, and its null space by another.
    """

    def __init__(self, step: ChebyshevStep, eigenvalue: Tensor) -> None:
        vars(self).update(vars(step))
        self.eigenvalue, self.scales = eigenvalue, StepCache(self._compute_scales)

    def _compute_scales(self, gamma: Tensor) -> tuple[Tensor, Tensor]:
        one = torch.ones_like(gamma)
        return self._solve(self.eigenvalue.mul, one, gamma), self._solve(torch.zeros_like, one, gamma)

    def _correct(self, residual: Tensor, gamma: Tensor) -> Tensor:
        (of_range, of_null_space), null_part = self.scales(gamma), residual
        for _ in range(2):  # A long step would amplify what rounding leaves after one.
            null_part = null_part - self.normal(null_part) / self.eigenvalue
        return of_range * residual + (of_null_space - of_range) * null_part

"""`Regularizer`: the base class, and what the solver makes of a subclass."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._filters.groups import Subbands
from .._tensors.linear_maps import LinearMap, adjoint_by_autograd, check_adjoint, eigenvalue_bound, random_signs

# The paper's DHF pairs have this share of white noise's power each, and the default weights were fitted for them.
PAIR_ENERGY, PAIRS = 1 / 4, 2
# The default λ was found for differences along two axes, which have this squared norm.
_DIFFERENCES_SQUARED_NORM = 8


class WeightRule(NamedTuple):
    """weight = gain / √max(m² + offset, floor), for the local mean m of a group's penalty. Each is (B, C, 1, 1)."""

    gain: Tensor
    offset: Tensor
    floor: Tensor

    def for_groups(self, gains: Tensor, energies: Tensor) -> Tensor:
        """(B, C, groups, 3), with a factor for each group's gain, and one for the energy of its filters."""
        return torch.cat(torch.broadcast_tensors(*self), -1) * torch.stack([gains, energies, energies], -1)


class Regularizer(nn.Module):
    """The base class of regularisers  Σ weight · penalty(A u), for `TNTF(regularizer=...)`.

    Override `analyse` to choose the linear map A. The penalty is the absolute value, unless you override `prox`, and
    with it `penalty`. Gradients reach any parameters. The weight is the layer's `lam`, or its `weights`.

    Attributes:
        adaptive: estimate a weight for each group and pixel from the image, by the paper's rule, instead.
        squared_norm: a bound on ‖A‖². None finds one by power iteration, in every call.

    Examples:
        >>> class Curvature(Regularizer):
        ...     def analyse(self, u):
        ...         return torch.stack([u.roll(1, axis) - 2 * u + u.roll(-1, axis) for axis in (2, 3)], 2)
        >>> from tntf_torch import TNTF
        >>> TNTF(regularizer=Curvature(), iterations=20)(torch.rand(1, 1, 16, 16), 0.1).shape
        torch.Size([1, 1, 16, 16])
    """

    adaptive: bool = False
    squared_norm: float | Tensor | None = None

    # Each group's weight over λ, where the weights do not adapt.
    _relative_weights: tuple[float, ...] = (1.0,)
    # How many auxiliary planes follow each plane of the image in the solver's variable.
    _auxiliary_fields = 0
    # Whether its finest level has second differences, which suit inpainting and have their own default weights.
    _suits_inpainting = False
    # Whether A might mix the channels. They must then all take steps of one size.
    _mixes_channels = True

    def analyse(self, u: Tensor) -> Tensor:
        """A u: from (B, C, H, W) to (B, C, bands, H, W). The solver has padded u, and takes it for periodic."""
        return u[:, :, None]

    def adjoint(self, coefficients: Tensor) -> Tensor:
        """Aᵀ. Unless you override it, the solver takes it from autograd."""
        raise NotImplementedError

    def penalty(self, coefficients: Tensor) -> Tensor:
        """(B, C, groups, H, W): the convex penalty of each group of bands."""
        return coefficients.abs()

    def prox(self, coefficients: Tensor, threshold: Tensor) -> Tensor:
        """argmin over x of  ½ ‖x − coefficients‖² + Σ threshold · penalty(x). `threshold` has the penalty's shape."""
        return coefficients.sign() * (coefficients.abs() - threshold).relu()

    def _overrides(self, name: str) -> bool:
        return getattr(type(self), name) is not getattr(Regularizer, name)

    def _check(self) -> None:
        if self._overrides("penalty") != self._overrides("prox"):
            raise TypeError(
                f"{type(self).__name__} must override both penalty and prox, or neither: the solver uses prox, and "
                "the objective and the adaptive weights use penalty"
            )

    def _bind(self, like: Tensor) -> tuple[Subbands, float | Tensor]:
        """The subbands of images like this one, and a bound on ‖A‖²."""
        if self._overrides("adjoint"):
            check_adjoint(f"{type(self).__name__}.adjoint", self.analyse, self.adjoint, like)
        adjoint = self.adjoint if self._overrides("adjoint") else adjoint_by_autograd(self.analyse, like)
        subbands = _ProximalSubbands(self, adjoint)
        if self.squared_norm is not None:
            return subbands, self.squared_norm
        return subbands, eigenvalue_bound(lambda u: adjoint(self.analyse(u)), like)

    def _default_lam_factor(self, squared_norm: float | Tensor) -> float | Tensor:
        return (_DIFFERENCES_SQUARED_NORM / squared_norm) ** 0.5

    def _spread_rules(self, finest: WeightRule, coarser: WeightRule, like: Tensor) -> Tensor:
        """(B, C, groups, 3), from the rules of the paper's two levels. The groups share the gain of its first."""
        energies = self.penalty(self.analyse(random_signs(like))).square().flatten(3).mean((1, 3))[:, None]
        return finest.for_groups(PAIRS * energies / energies.sum(2, keepdim=True), energies / PAIR_ENERGY)


class _ProximalSubbands(NamedTuple):
    regularizer: Regularizer
    adjoint: LinearMap

    def analyse(self, x: Tensor) -> Tensor:
        return self.regularizer.analyse(x)

    def penalty(self, t: Tensor) -> Tensor:
        return self.regularizer.penalty(t)

    def project(self, t: Tensor, weights: Tensor, delta: Tensor) -> Tensor:
        """By Moreau's identity."""
        delta = delta[:, :1, None]
        return t - delta * self.regularizer.prox(t / delta, weights / delta)

    def _zeros_like(self, result: Tensor, name: str, image: Tensor) -> Tensor:
        if result.ndim != image.ndim + 1 or len(result) != len(image):
            raise ValueError(
                f"{type(self.regularizer).__name__}.{name} must return shape (B, C, bands, H, W); "
                f"got {tuple(result.shape)} for images of shape {tuple(image.shape)}"
            )
        return torch.zeros_like(result)

    def zero_subbands(self, image: Tensor) -> Tensor:
        return self._zeros_like(self.analyse(image), "analyse", image)

    def zero_weights(self, image: Tensor) -> Tensor:
        return self._zeros_like(self.penalty(self.zero_subbands(image)), "penalty", image)

"""`DataTerm`, and the two that are built in. Without one, the data term is ½ ‖K u − z‖², which has exact steps."""

from typing import Any

import torch
from torch import Tensor, nn

from .._checks import check_sign, per_image
from .._tensors.complex import to_real_pairs
from .._tensors.constants import move_setting
from .._tensors.internals import force_autograd, is_tracing, is_transformed
from .._tensors.linear_maps import image_mean
from .._tensors.modes import can_read, needs_grad

# The curvature is measured over σ, but over no less than this, which float32 resolves well.
_MIN_DISTANCE = 0.01
# L1's pull is that of a squared error at this many σ, and its σ is at least this. From the validation pictures.
_L1_REACH, _L1_MIN_SIGMA = 0.75, 0.03


class DataTerm(nn.Module):
    """The base class of data terms  Σ d(K u, z), for `TNTF(data_term=...)`.

    Override `prox`, or `gradient`, or only `value` if that is smooth. The solver takes `prox` if there is one. A term
    that is given by its gradient may be non-linear in K u, and need not be convex. `prediction` is K u, in the
    channels of `z`. Both are divided by the call's `data_range`. Gradients reach any parameters.

    Examples:
        >>> class Saturating(DataTerm):
        ...     def value(self, prediction, z):
        ...         return (prediction.tanh() - z) ** 2 / 2
        >>> from tntf_torch import TNTF
        >>> TNTF(data_term=Saturating())(torch.rand(1, 1, 16, 16).tanh(), 0.01).shape
        torch.Size([1, 1, 16, 16])
    """

    # Whether the data may hold outliers, which the first guess must not keep.
    _is_robust = False

    def value(self, prediction: Tensor, z: Tensor) -> Tensor:
        """d at each measurement. Without it, `Solution.objective` is NaN."""
        return torch.full_like(z.real, torch.nan)

    def prox(self, v: Tensor, z: Tensor, step: Tensor) -> Tensor:
        """argmin over p of  ½ (p − v)² + step · d(p, z). `step` broadcasts against `v`."""
        raise NotImplementedError

    def gradient(self, prediction: Tensor, z: Tensor) -> Tensor:
        """Of the summed d by the prediction. By default it is taken from `value` by autograd."""
        if is_transformed() or is_tracing():
            return torch.func.grad(lambda p: self.value(p, z).sum())(prediction)
        is_differentiated = torch.is_grad_enabled() and (
            needs_grad(prediction) or self.value(prediction, z).requires_grad
        )
        # Its own hooks keep this small graph out of any checkpoint, which would have to be replayed to read it.
        with force_autograd(), torch.autograd.graph.saved_tensors_hooks(lambda x: x.detach(), lambda x: x):
            point = (
                prediction.clone().requires_grad_()
                if is_differentiated
                else prediction.detach().clone().requires_grad_()
            )
            return torch.autograd.grad(self.value(point, z.clone()).sum(), point, create_graph=is_differentiated)[0]

    def first_prediction(self, z: Tensor) -> Tensor:
        """A first guess at K u, where the solver starts. Override it if that is unlike z, in value, shape or type."""
        return z

    def curvature(self, z: Tensor, sigma: Tensor) -> Tensor | float:
        """The second derivative of d near the solution: one number, or one for each image.

        The default weights grow with it, and the steps shrink. For a term without `prox`, the true one must stay
        below twice this, or the solver diverges. By default it is measured within σ of `first_prediction`.
        """
        centre, distance = self.first_prediction(z), sigma.clamp_min(_MIN_DISTANCE)
        above, below = centre + distance, centre - distance
        if not self._overrides("prox"):
            slopes = (self.gradient(above, z) - self.gradient(below, z)).abs() / (2 * distance)
            return slopes.flatten(1).amax(1).clamp_min(1e-12)
        # (v − prox(v)) / step is a gradient at prox(v).
        step = distance / 10
        run = image_mean((self.prox(above, z, step) - self.prox(below, z, step)).abs())
        return ((2 * distance - run) / step / run.maximum(distance / 100)).clamp_min(1e-12)

    def _overrides(self, name: str) -> bool:
        return getattr(type(self), name) is not getattr(DataTerm, name)

    def _check(self) -> None:
        if not any(self._overrides(name) for name in ("prox", "gradient", "value")):
            raise TypeError(f"{type(self).__name__} must override prox, gradient or value")

    def _prepare(self, z: Tensor, data_range: Tensor | None) -> "DataTerm":
        """Check z, and give the term for it once it is divided by its range."""
        return self

    def _choose_sigma(self, z: Tensor, given: Tensor | None) -> Tensor | None:
        """The noise level that sets the default weights. None has it estimated."""
        return given


class Poisson(DataTerm):
    """The negative log-likelihood of photon counts:  (p − z + z log(z / p)) / gain, for the prediction p.

    It needs no `sigma`, and keeps K u from going below zero. Give `floor=0` to do the same for the image.

    Args:
        gain: the value of one count, so that z is `gain` times a count. One number, or one for each image. It may be
            an `nn.Parameter`.
    """

    def __init__(self, gain: float | Tensor = 1.0) -> None:
        super().__init__()
        check_sign("gain", gain, allow_zero=False)
        self.gain: Any
        if isinstance(gain, Tensor) and not isinstance(gain, nn.Parameter):
            self.register_buffer("gain", gain)
        else:
            self.gain = gain

    def _gain_like(self, z: Tensor) -> Tensor:
        if isinstance(self.gain, Tensor) and self.gain.ndim == z.ndim:
            return move_setting(self.gain, z)
        return per_image("gain", self.gain, z, allow_zero=False).reshape(-1, *[1] * (z.ndim - 1))

    def value(self, prediction: Tensor, z: Tensor) -> Tensor:
        tiny = torch.finfo(z.dtype).eps * self._gain_like(z)
        return (prediction - z + z * (z.maximum(tiny) / prediction.maximum(tiny)).log()) / self._gain_like(z)

    def prox(self, v: Tensor, z: Tensor, step: Tensor) -> Tensor:
        step = step / self._gain_like(z)
        half = (v - step) / 2
        return half + (half * half + step * z).clamp_min(1e-24).sqrt()

    def curvature(self, z: Tensor, sigma: Tensor) -> Tensor:
        return sigma.pow(-2)

    def _prepare(self, z: Tensor, data_range: Tensor | None) -> DataTerm:
        if z.is_complex():
            raise TypeError(f"z must be real for Poisson, since it holds counts; got {z.dtype}")
        if can_read(z) and z.numel() and (lowest := float(z.detach().min())) < 0:
            raise ValueError(
                f"z must not be negative for Poisson; got {lowest:g}. Counts with read noise take a NoiseModel instead"
            )
        return self if data_range is None else Poisson(self._gain_like(z) / data_range)

    def _choose_sigma(self, z: Tensor, given: Tensor | None) -> Tensor:
        """That of the mean brightness, or of one count in the whole image if it is black."""
        gain = self._gain_like(z)
        return image_mean(gain * (z + gain / z[0].numel())).sqrt() if given is None else given


class L1(DataTerm):
    """|K u − z|, which ignores outliers such as salt-and-pepper noise. `sigma` is the noise of the other pixels."""

    _is_robust = True

    def value(self, prediction: Tensor, z: Tensor) -> Tensor:
        return (prediction - z).abs()

    def prox(self, v: Tensor, z: Tensor, step: Tensor) -> Tensor:
        residual = v - z
        return z + residual.sgn() * (residual.abs() - step).relu()

    def curvature(self, z: Tensor, sigma: Tensor) -> Tensor:
        return 1 / (_L1_REACH * sigma)

    def _choose_sigma(self, z: Tensor, given: Tensor | None) -> Tensor:
        """Outliers would spoil an estimate."""
        return to_real_pairs(z).new_full((1,), _L1_MIN_SIGMA) if given is None else given.clamp_min(_L1_MIN_SIGMA)

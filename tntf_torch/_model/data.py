"""The data term ½ ‖K u − z‖², split for PD3O in the way that suits each kind of K.

`BoxConstrained` is the paper's split: a gradient step on the data, and the box [0, 1] as the
proximable term. The others make the data the proximable term, which allows far larger steps.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._backends.conv import Conv
from .._backends.fused import InPlaceOnCpu
from .._backends.numba.separable import normal_filter
from .._backends.operators import launcher
from .blur import Blur, power
from .terms import DataTerm


class PerStep:
    """Something computed from the step size, reused for as long as the step stays the same."""

    def __init__(self, compute: Callable[[Tensor], Any], *depends_on: Tensor) -> None:
        self.compute, self.depends_on = compute, depends_on
        self.gamma: Tensor | None = None

    def __call__(self, gamma: Tensor) -> Any:
        # A checkpointed step must record the same operations each time, so only constants are reused.
        if gamma is not self.gamma or any(tensor.requires_grad for tensor in (gamma, *self.depends_on)):
            self.gamma, self.value = gamma, self.compute(gamma)
        return self.value


class BoxConstrained:
    """f = ½ ‖K u − z‖² for a periodic blur, g = the indicator of [0, 1]."""

    def __init__(self, z: Tensor, blur: Blur, operations: Conv) -> None:
        self.shape, self.target = blur.grid.shape, blur.adjoint(z).contiguous()
        # The direct filter has no gradient, and only Numba has it.
        is_direct = isinstance(operations, InPlaceOnCpu)
        self.direct = normal_filter(blur.kernel, z.shape[:2]) if is_direct else None
        if self.direct is None:
            passed, wanted = power(blur.transfer), torch.fft.rfft2(self.target)
            self.affine = PerStep(lambda gamma: (gamma * wanted, 1 - gamma * passed), passed, wanted)

    def prox(self, v: Tensor, gamma: Tensor, carry: Tensor | None) -> tuple[Tensor, None]:
        return v.clamp(0, 1), None

    def gradient_step(self, u: Tensor, gamma: Tensor) -> Tensor:
        if self.direct is not None:
            return launcher("numba").filter_step(u, self.direct, target=self.target, step=gamma)
        pull, keep = self.affine(gamma)
        return torch.fft.irfft2(torch.addcmul(pull, keep, torch.fft.rfft2(u)), s=self.shape)


class Proximable:
    def gradient_step(self, u: Tensor, gamma: Tensor) -> Tensor:
        return u


class Pointwise(Proximable):
    """g = ½ Σ weight · (u − z)²: denoising and inpainting."""

    def __init__(self, z: Tensor, weight: Tensor) -> None:
        self.z, self.pull = z, PerStep(lambda gamma: 1 - 1 / (1 + gamma * weight), weight)

    def prox(self, v: Tensor, gamma: Tensor, carry: Tensor | None) -> tuple[Tensor, None]:
        return torch.lerp(v, self.z, self.pull(gamma)), None


class Fourier(Proximable):
    """g = ½ ‖K u − z‖² for a blur, solved exactly by FFT.

    On a padded grid the unobserved data is filled in with the blur of the last answer. That adds a
    proximal term which vanishes at the fixed point, so the limit is that of the masked problem.
    """

    # Overshooting each new guess a little lets the border settle sooner.
    RELAXATION = 1.5

    def __init__(self, z: Tensor, blur: Blur, operations: Conv, refills: int = 1) -> None:
        grid = blur.grid
        self.shape, self.transfer, self.operations, self.refills = grid.shape, blur.transfer, operations, refills
        self.unobserved = 1 - grid.embed(z.new_ones(grid.picture))
        self.renewal = self.RELAXATION * self.unobserved
        self.z = grid.embed(z) if grid.is_padded else torch.fft.rfft2(z)

    def prox(self, v: Tensor, gamma: Tensor, carry: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """`carry` is the data on the whole padded grid, or None for a periodic picture."""
        transform = self.operations.transform
        start = transform(v)
        if carry is None:
            (u,) = self.operations.fourier_step(start, self.z, self.transfer, gamma, False)
            return self.operations.inverse(u, self.shape), None
        if self.z.requires_grad:  # The same values, but a step must depend on z by itself for the implicit gradient.
            carry = torch.addcmul(self.z, self.unobserved, carry)
        for _ in range(self.refills):
            u, blurred = self.operations.fourier_step(start, transform(carry), self.transfer, gamma, True)
            carry = torch.lerp(carry, self.operations.inverse(blurred, self.shape), self.renewal)
        return self.operations.inverse(u, self.shape), carry


class WeightedFourier(Proximable):
    """g = ½ Σ weight · (K u − z)², by `Fourier`'s exact step on data that is refilled as far as it is not trusted.

    The data become z where the weight is greatest, the blur of the last answer where it is zero, and a mix between.
    The limit is that of the weighted problem. `z` and `weight` lie on the blur's grid.
    """

    def __init__(self, z: Tensor, weight: Tensor, blur: Blur, operations: Conv, refills: int = 1) -> None:
        self.shape, self.transfer, self.operations, self.refills = blur.grid.shape, blur.transfer, operations, refills
        self.greatest = weight.amax((-2, -1), keepdim=True).clamp_min(1e-12)
        doubt = 1 - weight / self.greatest
        relaxation = 1 + (Fourier.RELAXATION - 1) * doubt
        self.from_data, self.from_answer, self.kept = relaxation * (1 - doubt) * z, relaxation * doubt, 1 - relaxation

    def prox(self, v: Tensor, gamma: Tensor, carry: Tensor | None) -> tuple[Tensor, Tensor]:
        assert carry is not None
        transform, step = self.operations.transform, gamma * self.greatest
        start = transform(v)
        for _ in range(self.refills):
            u, blurred = self.operations.fourier_step(start, transform(carry), self.transfer, step, True)
            carry = torch.addcmul(self.from_data, self.kept, carry)
            carry = torch.addcmul(carry, self.from_answer, self.operations.inverse(blurred, self.shape))
        return self.operations.inverse(u, self.shape), carry


class Iterative(Proximable):
    """g = ½ ‖K u − z‖² for any K, given as u ↦ KᵀK u, Kᵀz and a bound on ‖K‖².

    A few Chebyshev steps from the last answer approximate the proximity operator. They are linear, so
    unlike conjugate gradients they can be differentiated at convergence; and they never overshoot,
    which makes them an exact proximal step in another metric, with the same fixed point.
    """

    def __init__(self, normal: Callable[[Tensor], Tensor], target: Tensor, lipschitz: Tensor, degree: int = 6) -> None:
        self.normal, self.target, self.lipschitz, self.degree = normal, target, lipschitz, degree

    def prox(self, v: Tensor, gamma: Tensor, carry: Tensor | None) -> tuple[Tensor, Tensor]:
        start = v if carry is None else carry
        u = start + self._correction(v - start + gamma * (self.target - self.normal(start)), gamma)
        return u, u

    def _correction(self, residual: Tensor, gamma: Tensor) -> Tensor:
        return self._chebyshev(self.normal, residual, gamma)

    def _chebyshev(self, normal: Callable[[Tensor], Tensor], residual: Tensor, gamma: Tensor) -> Tensor:
        """About (1 + γ `normal`)⁻¹ `residual`."""
        radius = gamma * self.lipschitz / 2
        centre = 1 + radius
        ratio = radius / centre
        overshoot = ratio
        total = direction = residual / centre
        for _ in range(self.degree - 1):
            residual = residual - direction - gamma * normal(direction)
            following = 1 / (2 * centre / radius - ratio)
            direction = following * ratio * direction + 2 * following / radius * residual
            total, ratio, overshoot = total + direction, following, overshoot * following
        return total / (1 + overshoot)


class Projecting(Iterative):
    """The same step where KᵀK is `eigenvalue` times a projection, as in single-coil MRI.

    The Chebyshev steps then only scale what K sees by one number, and the rest by another.
    """

    def __init__(
        self, normal: Callable[[Tensor], Tensor], target: Tensor, lipschitz: Tensor, eigenvalue: Tensor
    ) -> None:
        super().__init__(normal, target, lipschitz)
        self.eigenvalue, self.scales = eigenvalue, PerStep(self._scales)

    def _scales(self, gamma: Tensor) -> tuple[Tensor, Tensor]:
        one = torch.ones_like(gamma)
        return self._chebyshev(self.eigenvalue.mul, one, gamma), self._chebyshev(torch.zeros_like, one, gamma)

    def _correction(self, residual: Tensor, gamma: Tensor) -> Tensor:
        (of_seen, of_unseen), unseen = self.scales(gamma), residual
        for _ in range(2):  # A long step would amplify what rounding leaves after one.
            unseen = unseen - self.normal(unseen) / self.eigenvalue
        return of_seen * residual + (of_unseen - of_seen) * unseen


class Floored(Proximable):
    """Another data term, and the constraint u ≥ floor.

    The constraint's multiplier is a push upwards, which grows wherever the last answer was too low. Unlike
    clipping, that takes the light from the neighbours, so the data still decide the sum. The push is the first
    part of `carry`, and the other term's carry follows it.
    """

    # The push settles for any rate below 2.
    RATE = 1.4

    def __init__(self, data: DataTerm, floor: Tensor) -> None:
        self.data, self.floor = data, floor

    @staticmethod
    def first_carry(like: Tensor, carry: Tensor | None) -> Tensor:
        return torch.cat([torch.zeros_like(like)] + ([] if carry is None else [carry]), 1)

    def prox(self, v: Tensor, gamma: Tensor, carry: Tensor | None) -> tuple[Tensor, Tensor]:
        assert carry is not None
        push, *rest = carry.split(v.shape[1], 1)
        u, inner = self.data.prox(v + push, gamma, rest[0] if rest else None)
        push = torch.add(push, self.floor - u, alpha=self.RATE).relu()
        return u, push if inner is None else torch.cat([push, inner], 1)


class FirstChannels:
    """A data term for a primal variable that has auxiliary fields after the image's channels."""

    def __init__(self, data: DataTerm, channels: int) -> None:
        self.data, self.channels = data, channels

    def prox(self, v: Tensor, gamma: Tensor, carry: Tensor | None) -> tuple[Tensor, Tensor | None]:
        u, carry = self.data.prox(v[:, : self.channels], gamma[:, : self.channels], carry)
        return torch.cat([u, v[:, self.channels :]], 1), carry

    def gradient_step(self, u: Tensor, gamma: Tensor) -> Tensor:
        w = self.data.gradient_step(u[:, : self.channels], gamma[:, : self.channels])
        return torch.cat([w, u[:, self.channels :]], 1)

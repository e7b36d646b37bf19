"""Data steps that are built around a least-squares one: for another data term, a lower bound, or auxiliary fields."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._physics.steps.base import DataStep, LeastSquaresStep
from .._tensors.complex import to_complex, to_real_pairs
from .data_terms import DataTerm


class _NestedStep(DataStep):
    """Its carry is one flat tensor: a part of its own, and then the inner step's, whose shape may be another."""

    inner: DataStep

    def _first_part(self, first_guess: Tensor) -> Tensor:
        raise NotImplementedError

    def first_carry(self, first_guess: Tensor) -> Tensor:
        own, inner = self._first_part(first_guess), self.inner.first_carry(first_guess)
        self.shapes = [part.shape[1:] for part in (own, inner) if part is not None]
        return self._pack(own, inner)

    @staticmethod
    def _pack(own: Tensor, inner: Tensor | None) -> Tensor:
        return own.flatten(1) if inner is None else torch.cat([own.flatten(1), inner.flatten(1)], 1)

    def _unpack(self, carry: Tensor | None) -> tuple[Tensor, Tensor | None]:
        assert carry is not None
        flat = carry.flatten(1).split([shape.numel() for shape in self.shapes], 1)
        own, *inner = (part.unflatten(1, shape) for part, shape in zip(flat, self.shapes, strict=True))
        return own, inner[0] if inner else None

    def resume(self, carry: Tensor | None) -> Tensor:
        own, inner = self._unpack(carry)
        return self._pack(own, self.inner.resume(inner))


class LowerBoundStep(_NestedStep):
    """Another data step, and the constraint u ≥ floor.

    The constraint's multiplier grows wherever the last answer was too low. Unlike clipping, that takes the light from
    the neighbours, so the data still decide the sum.
    """

    # The multiplier settles for any rate below 2.
    RATE = 1.4

    def __init__(self, inner: DataStep, floor: Tensor) -> None:
        self.inner, self.floor = inner, floor

    def _first_part(self, first_guess: Tensor) -> Tensor:
        return torch.zeros_like(first_guess)

    def value(self, u: Tensor) -> Tensor:
        return self.inner.value(u)

    def prox(self, v: Tensor, gamma: Tensor, carry: Tensor | None) -> tuple[Tensor, Tensor]:
        multiplier, inner = self._unpack(carry)
        u, inner = self.inner.prox(v + multiplier, gamma, inner)
        return u, self._pack(torch.add(multiplier, self.floor - u, alpha=self.RATE).relu(), inner)


class DataTermStep(_NestedStep):
    """Any data term, by least-squares steps towards a target t that moves. So it keeps a model's exact step.

    With ρ the term's curvature and p = K u, the step solves for  ρ/2 ‖K u − t‖², and then moves the target. A term
    with a proximity operator takes the Douglas–Rachford update  t + prox(2 p − t) − p, and any other the majorising
    one  p − gradient(p) / ρ. Both rest where  ρ (p − t)  is a gradient of the term at p.

    `to_channels` and `from_channels` map the solver's colour basis to the term's, and back.
    """

    inner: LeastSquaresStep

    def __init__(
        self,
        inner: LeastSquaresStep,
        term: DataTerm,
        z: Tensor,
        curvature: Tensor,
        is_complex: bool,
        to_channels: Callable[[Tensor], Tensor],
        from_channels: Callable[[Tensor], Tensor],
    ) -> None:
        self.inner, self.term, self.z, self.curvature, self.is_complex = inner, term, z, curvature, is_complex
        self.to_channels, self.from_channels = to_channels, from_channels
        self.step = curvature.reciprocal().reshape(-1, *[1] * (inner.z.ndim - 1))

    def _first_part(self, first_guess: Tensor) -> Tensor:
        return self.inner.z

    def _to_term(self, x: Tensor) -> Tensor:
        return to_complex(x) if self.is_complex else self.to_channels(x)

    def _from_term(self, x: Tensor) -> Tensor:
        return to_real_pairs(x) if self.is_complex else self.from_channels(x)

    def value(self, u: Tensor) -> Tensor:
        values = self.term.value(self._to_term(self.inner.predict(u)), self.z)
        # The weights serve both parts of a complex value.
        weighted = self.inner.weigh(torch.cat([values, values], 1) / 2 if self.is_complex else values)
        return weighted.flatten(1).sum(1)

    def resume(self, carry: Tensor | None) -> Tensor:
        return self._pack(*self._unpack(carry))

    def prox(self, v: Tensor, gamma: Tensor, carry: Tensor | None) -> tuple[Tensor, Tensor]:
        target, inner = self._unpack(carry)
        least_squares = self.inner.with_data(target)
        u, inner = least_squares.prox(v, gamma * self.curvature, least_squares.resume(inner))
        prediction = least_squares.predict(u)
        if self.term._overrides("prox"):
            nearest = self.term.prox(self._to_term(2 * prediction - target), self.z, self.step)
            target = target + self._from_term(nearest) - prediction
        else:
            target = prediction - self.step * self._from_term(self.term.gradient(self._to_term(prediction), self.z))
        return u, self._pack(target, inner)


class ImageChannelsStep(DataStep):
    """A data step for a variable that has auxiliary fields after the image's channels."""

    def __init__(self, inner: DataStep, channels: int) -> None:
        self.inner, self.channels = inner, channels

    def value(self, u: Tensor) -> Tensor:
        return self.inner.value(u[:, : self.channels])

    def resume(self, carry: Tensor | None) -> Tensor | None:
        return self.inner.resume(carry)

    def prox(self, v: Tensor, gamma: Tensor, carry: Tensor | None) -> tuple[Tensor, Tensor | None]:
        u, carry = self.inner.prox(v[:, : self.channels], gamma[:, : self.channels], carry)
        return torch.cat([u, v[:, self.channels :]], 1), carry

    def gradient_step(self, u: Tensor, gamma: Tensor) -> Tensor:
        w = self.inner.gradient_step(u[:, : self.channels], gamma[:, : self.channels])
        return torch.cat([w, u[:, self.channels :]], 1)

"""`LinearOperator`: how a caller gives a forward model other than blur."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch  # noqa: F401  For the examples.
from torch import Tensor

from .._checks import check_count, check_option, check_type_and_shape
from .._tensors.linear_maps import LinearMap
from .kernels import box
from .models import Downsampling, ForwardModel, GeneralOperator


@dataclass(frozen=True, eq=False)
class _AutogradAdjoint:
    forward: LinearMap
    like: Tensor | None

    def prepare(self, z: Tensor, initial: Tensor | None) -> ForwardModel:
        if self.like is not None:
            dtype = z.real.dtype.to_complex() if self.like.is_complex() else z.real.dtype
            initial = z.new_zeros(len(z), *self.like.shape[1:], dtype=dtype)
        return GeneralOperator(self.forward).prepare(z, initial)

    def __call__(self, z: Tensor) -> Tensor:
        return self.prepare(z, None).adjoint(z)


class _Maps(NamedTuple):
    forward: LinearMap
    adjoint: LinearMap


class LinearOperator(_Maps):
    """A linear map from (B, C, H, W) images to measurements (B, ...), and its adjoint. Either may be complex.

    Args:
        forward: the map.
        adjoint: its conjugate transpose. None takes that from autograd, which needs the image's shape. That comes from
            `like`, or from the call's `initial`, or is inferred where only one image fits the measurements.
        like: a batch of images of the right channels, size and kind, real or complex. Its values do not matter.

    Examples:
        >>> halve = LinearOperator.downsampling(2)
        >>> halve.forward(torch.rand(1, 3, 8, 8)).shape
        torch.Size([1, 3, 4, 4])
        >>> LinearOperator(lambda x: x[..., ::2], like=torch.empty(1, 1, 1, 4)).adjoint(torch.ones(1, 1, 1, 2))
        tensor([[[[1., 0., 1., 0.]]]])
    """

    __slots__ = ()

    def __new__(
        cls, forward: LinearMap, adjoint: LinearMap | None = None, *, like: Tensor | None = None
    ) -> "LinearOperator":
        if like is not None:
            # Without its values, which may be the NaN of `torch.empty`.
            check_type_and_shape("like", like, allow_complex=True)
        return super().__new__(cls, forward, _AutogradAdjoint(forward, like) if adjoint is None else adjoint)

    @staticmethod
    def downsampling(factor: int, kernel: Any = None, boundary: str = "reflect") -> "LinearOperator":
        """Blur, then keep every `factor`-th pixel: the model for super-resolution.

        Without a kernel each measurement is the mean of its `factor` × `factor` pixels.
        `boundary` is "reflect" or "circular".
        """
        check_count("factor", factor)
        check_option("boundary", boundary, ("reflect", "circular"))
        taps, first = (box(factor), (factor - 1) // 2) if kernel is None else (kernel, 0)
        model = Downsampling(factor, first, taps, boundary)
        return LinearOperator(model, model.adjoint)


def prepare_operator(operator: Any, z: Tensor, initial: Tensor | None) -> ForwardModel:
    """The forward model of a layer's `operator` argument, checked against the measurements."""
    if isinstance(operator, ForwardModel):
        return operator.prepare(z, initial)
    if not isinstance(operator, LinearOperator):
        raise TypeError(f"operator must be a LinearOperator(forward, adjoint); got {type(operator).__name__}")
    if isinstance(operator.forward, ForwardModel):
        return operator.forward.prepare(z, initial)
    if isinstance(operator.adjoint, _AutogradAdjoint):
        return operator.adjoint.prepare(z, initial)
    return GeneralOperator(operator.forward, operator.adjoint).prepare(z, initial)

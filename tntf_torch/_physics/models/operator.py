"""Any linear map that is given as functions."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._checks import check_images
from ..._tensors.linear_maps import LinearMap, adjoint_by_autograd, check_adjoint
from ..._tensors.modes import can_read
from .base import ForwardModel


@dataclass(eq=False)
class GeneralOperator(ForwardModel):
    apply: LinearMap
    apply_adjoint: LinearMap | None = None
    """None leaves it to `prepare`, which takes it from autograd."""
    grey: tuple[float, ...] = (1.0,)

    def forward(self, u: Tensor) -> Tensor:
        return self.apply(u)

    def adjoint(self, z: Tensor) -> Tensor:
        return self.prepare(z, None).adjoint(z) if self.apply_adjoint is None else self.apply_adjoint(z)

    def prepare(self, z: Tensor, initial: Tensor | None) -> ForwardModel:
        if self.apply_adjoint is None:
            like = _infer_image(self.apply, z) if initial is None else initial
            _check_measurements(self.apply, like, z)
            return GeneralOperator(self.apply, adjoint_by_autograd(self.apply, like))
        image = self.apply_adjoint(z)
        check_images("operator.adjoint(z)", image, allow_complex=True)
        if len(z) and can_read(z):
            _check_measurements(self.apply, image, z)
            check_adjoint("operator.adjoint", self.apply, self.apply_adjoint, image)
        return self


@torch.no_grad()
def _check_measurements(forward: LinearMap, image: Tensor, z: Tensor) -> None:
    measured = forward(image)
    if measured.shape != z.shape or measured.is_complex() != z.is_complex():
        raise ValueError(
            f"z must be like operator.forward's result, {measured.dtype} of shape {tuple(measured.shape)}; "
            f"got {z.dtype} of shape {tuple(z.shape)}"
        )


@torch.no_grad()
def _try_forward(forward: LinearMap, image: Tensor) -> Tensor | None:
    try:
        return forward(image)
    except (RuntimeError, ValueError, IndexError):  # This is only a guess at the shape and the type.
        return None


def _infer_image(forward: LinearMap, z: Tensor) -> Tensor:
    """Zeros like the only plausible image that gives measurements like `z`. Several are an error, and not a guess."""
    fits: dict[tuple[int, ...], Tensor] = {}
    for dtype in (z.dtype, z.real.dtype) if z.ndim == 4 else ():
        for channels in (z.shape[1], 1, 3):
            size = tuple(z.shape[2:])
            first = _try_forward(forward, z.new_zeros(len(z), channels, *size, dtype=dtype))
            sizes = [size]
            if first is not None and first.ndim == 4 and 0 not in first.shape[2:]:
                pairs = list(zip(size, first.shape[2:], strict=True))
                # The operator may shrink the image by a factor, or cut a rim from it.
                sizes += [tuple(n * round(n / m) for n, m in pairs), tuple(2 * n - m for n, m in pairs)]
            for shape in [(len(z), channels, *each) for each in sizes if min(each) > 0]:
                measured = _try_forward(forward, image := z.new_zeros(shape, dtype=dtype))
                if measured is not None and measured.shape == z.shape and measured.dtype == z.dtype:
                    fits.setdefault(shape, image)
    if len(fits) != 1:
        found = f"images of shapes {' and '.join(map(str, fits))} all fit" if fits else "it cannot be inferred"
        raise ValueError(
            f"autograd needs the image's shape to find the adjoint, and {found}; "
            "give LinearOperator(forward, like=image)"
        )
    return next(iter(fits.values()))

"""From a picture and how it was degraded, to a data term and a first guess."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._backends.conv import Conv
from .._tensors.padding import mirror
from . import colour
from .blur import Blur
from .data import BoxConstrained, Fourier, Iterative, Pointwise
from .first_guess import fill_gaps, smooth_solution
from .grid import Grid, follow_slope
from .operators import LinearOperator, eigenvalue_bound
from .terms import DataTerm

# Up to this size the guess beyond the frame hardly matters, and the mirror image keeps stored layers' results
# as they are. Past it, a mirror image takes many steps to undo.
_NARROW_KERNEL = 5


class Degradation(NamedTuple):
    """z = K u + noise, where K is the kernel's blur, the operator, or nothing."""

    sigma: Tensor
    boundary: str
    kernel: Tensor | None = None
    operator: LinearOperator | None = None
    trust: Tensor | None = None
    """The weight of each value of z: 1 for noise of σ, 0 for a missing value."""

    @property
    def has_gaps(self) -> bool:
        return self.operator is not None or self.trust is not None


class Formulation(NamedTuple):
    data: DataTerm
    grid: Grid
    first_guess: Tensor
    carry: Tensor | None
    gain: Tensor
    """About ‖K‖. Noise of σ in the data is noise of σ / gain in the image."""
    luma_chroma: bool = False

    def picture(self, u: Tensor) -> Tensor:
        """The solver's variable without its margins and auxiliary fields, in the picture's own channels."""
        u = self.grid.crop(u[:, : self.first_guess.shape[1]])
        return colour.to_rgb(u) if self.luma_chroma else u


def formulate(
    z: Tensor,
    degradation: Degradation,
    operations: Conv,
    *,
    allow_luma_chroma: bool,
    paper: bool = False,
    refills: int = 1,
) -> Formulation:
    """For ½ Σ trust · (K u − z)². `paper` asks for the paper's split, and `refills` is as for `Fourier`."""
    if degradation.operator is not None:
        return _for_operator(z, degradation, degradation.operator)
    luma_chroma = allow_luma_chroma and colour.applies(z, degradation.kernel, degradation.trust)
    z = colour.to_luma_chroma(z) if luma_chroma else z
    if paper:
        return _for_paper(z, degradation.kernel, operations)
    return _for_blur(z, degradation, operations, refills)._replace(luma_chroma=luma_chroma)


def _for_paper(z: Tensor, kernel: Tensor | None, operations: Conv) -> Formulation:
    """Periodic, within [0, 1], from zero."""
    blur = Blur(z.new_ones(1, 1, 1, 1) if kernel is None else kernel, Grid.around(z.shape, None, "circular"))
    return Formulation(BoxConstrained(z, blur, operations), blur.grid, torch.zeros_like(z), None, blur.gain)


def _for_blur(z: Tensor, degradation: Degradation, operations: Conv, refills: int) -> Formulation:
    kernel, boundary, trust = degradation.kernel, degradation.boundary, degradation.trust
    grid, one = Grid.around(z.shape, kernel, boundary), z.new_ones(1, 1, 1, 1)
    filled = z if trust is None else fill_gaps(z, trust.expand_as(z))
    is_wide = boundary == "unknown" and kernel is not None and max(kernel.shape[-2:]) > _NARROW_KERNEL
    extended = grid.extend(filled, follow_slope if is_wide else mirror)
    if kernel is None:
        weight = grid.embed(z.new_ones(grid.picture) if trust is None else trust)
        return Formulation(Pointwise(grid.embed(z), weight), grid, extended, None, one)

    blur = Blur(kernel, grid, reflect=boundary == "reflect")
    gain = blur.gain
    guess = extended * (kernel.sum((-2, -1), keepdim=True) / gain**2)
    if trust is None and not blur.reflect:
        return Formulation(
            Fourier(z, blur, operations, refills), grid, guess, extended if grid.is_padded else None, gain
        )
    weight = one if trust is None else trust
    lipschitz = blur.norm_bound() ** 2 * weight.amax((-2, -1), keepdim=True).clamp_min(1e-12)
    data = Iterative(lambda u: blur.adjoint(weight * blur.forward(u)), blur.adjoint(weight * z), lipschitz)
    return Formulation(data, grid, guess, guess, gain)


def _for_operator(z: Tensor, degradation: Degradation, operator: LinearOperator) -> Formulation:
    weight = 1 if degradation.trust is None else degradation.trust
    target = operator.adjoint(weight * z)
    grid = Grid.around(target.shape, None, degradation.boundary)

    def normal(u: Tensor) -> Tensor:
        return operator.adjoint(weight * operator.forward(u))

    lipschitz = eigenvalue_bound(normal, target)
    guess = grid.extend(smooth_solution(lambda u: normal(u) / lipschitz, target / lipschitz))
    data = Iterative(lambda u: grid.embed(normal(grid.crop(u))), grid.embed(target), lipschitz)
    return Formulation(data, grid, guess, guess, lipschitz.sqrt())

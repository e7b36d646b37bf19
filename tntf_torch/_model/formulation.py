"""From a picture and how it was degraded, to a data term and a first guess."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._backends.conv import Conv
from .._backends.fused import InPlaceOnCpu
from .._checks import kernel_for
from .._tensors.padding import mirror
from . import colour
from .blur import Blur
from .data import BoxConstrained, Floored, Fourier, Iterative, Pointwise, Projecting, WeightedFourier
from .decimated import Decimated
from .first_guess import fill_gaps, smooth_solution
from .grid import Grid, follow_slope
from .margins import FourierWithMargins, saves_transforms
from .noise import filtered, noise_amplitude
from .operators import Downsampling, Eigenvalues, LinearOperator, eigenvalue_bound, only_eigenvalue, probed_eigenvalues
from .smoothing import raised_to
from .terms import DataTerm

# Up to this size the guess beyond the frame hardly matters, and the mirror image keeps stored layers' results
# as they are. Past it, a mirror image takes many steps to undo.
_NARROW_KERNEL = 5
# With a blur, the solver settles more slowly the further the greatest weight is above the usual one.
_GREATEST_WEIGHT = 4
# What is still below the floor at the end is a ring about some peak, at about this distance.
_RING_WIDTH = 3.0
# A few steps cannot wait for the data beyond the frame, or an operator's inner solve, to settle.
_REFILLS, _INNER_STEPS = 2, 20


class Degradation(NamedTuple):
    """z = K u + noise, where K is the kernel's blur, the operator, or nothing."""

    sigma: Tensor
    """For each image, or for each of its planes."""
    boundary: str
    kernel: Tensor | None = None
    operator: LinearOperator | None = None
    trust: Tensor | None = None
    """The weight of each value of z: 1 for noise of σ, 0 for a missing value."""
    deviation: Tensor | None = None
    """The noise at each value of z, over σ. None is 1 throughout."""
    spectrum: Tensor | None = None
    """The noise's power over σ², as `noise_amplitude` takes it. None is white."""
    floor: Tensor | None = None
    """What the scene cannot be darker than."""
    refills_gaps: bool = False
    """Keep the Fourier step in spite of `trust`. That is several times quicker, and serves where gaps are few."""

    @property
    def has_gaps(self) -> bool:
        """Whether so much may be missing that the solver must take the slow way."""
        return self.operator is not None or (self.trust is not None and not self.refills_gaps)

    @property
    def is_only_noise(self) -> bool:
        return self.kernel is None and self.operator is None

    def treats_channels_alike(self, z: Tensor) -> bool:
        """Whether the problem is the same in luma and chroma."""
        return self.floor is None and colour.applies(z, self.kernel, self.trust)

    @property
    def weight(self) -> Tensor | None:
        """Each value's weight in the data term."""
        if self.deviation is None:
            return self.trust
        by_noise = self.deviation.pow(-2)
        if self.kernel is not None or self.spectrum is not None:
            by_noise = by_noise.clamp_max(_GREATEST_WEIGHT)
        return by_noise if self.trust is None else by_noise * self.trust


class Formulation(NamedTuple):
    data: DataTerm
    grid: Grid
    first_guess: Tensor
    carry: Tensor | None
    gain: Tensor
    """About ‖K‖. Noise of σ in the data is noise of σ / gain in the image."""
    luma_chroma: bool = False
    emphasis: Tensor | None = None
    """The filter by which the solver's variable differs from the picture."""
    floor: Tensor | None = None
    eigenvalues: Eigenvalues | None = None
    """An operator's, where the steps are few."""

    def picture(self, u: Tensor) -> Tensor:
        """The solver's variable without its margins and auxiliary fields, in the picture's own channels."""
        u = u[:, : self.first_guess.shape[1]]
        u = self.grid.crop(u if self.emphasis is None else filtered(u, self.emphasis.reciprocal()))
        u = colour.to_rgb(u) if self.luma_chroma else u
        return u if self.floor is None else raised_to(u, self.floor, _RING_WIDTH)


def formulate(
    z: Tensor,
    degradation: Degradation,
    operations: Conv,
    *,
    allow_luma_chroma: bool,
    paper: bool = False,
    few_steps: bool = False,
) -> Formulation:
    """For ½ Σ weight · (K u − z)², with the residual filtered so that its noise is white.

    `paper` asks for the paper's split, and `few_steps` for data steps that each go further.
    """
    z = z.contiguous()  # Older builds of MKL cannot transform an expanded tensor.
    if degradation.operator is not None:
        forward = degradation.operator.forward
        if isinstance(forward, Downsampling) and degradation.trust is None:
            boundary = "circular" if forward.boundary == degradation.boundary == "circular" else "unknown"
            # The exact step takes a mirrored border for an unknown one, which only the learned layer is meant to do.
            if few_steps or boundary == "circular":
                return _for_downsampling(z, forward, boundary, allow_luma_chroma and few_steps)
        return _for_operator(z, degradation, degradation.operator, few_steps)
    luma_chroma = allow_luma_chroma and degradation.treats_channels_alike(z)
    z = colour.to_luma_chroma(z) if luma_chroma else z
    if paper:
        return _for_paper(z, degradation.kernel, operations)
    formulation = _for_blur(z, degradation, operations, _REFILLS if few_steps else 1)._replace(luma_chroma=luma_chroma)
    return formulation if degradation.floor is None else _floored(formulation, degradation.floor)


def _for_paper(z: Tensor, kernel: Tensor | None, operations: Conv) -> Formulation:
    """Periodic, within [0, 1], from zero."""
    blur = Blur(z.new_ones(1, 1, 1, 1) if kernel is None else kernel, Grid.around(z.shape, None, "circular"))
    return Formulation(BoxConstrained(z, blur, operations), blur.grid, torch.zeros_like(z), None, blur.gain)


def _for_blur(z: Tensor, degradation: Degradation, operations: Conv, refills: int) -> Formulation:
    kernel, boundary, trust, weight = degradation.kernel, degradation.boundary, degradation.trust, degradation.weight
    grid, one = Grid.around(z.shape, kernel, boundary), z.new_ones(1, 1, 1, 1)
    filled = z if trust is None else fill_gaps(z, trust, exact=degradation.refills_gaps)
    is_wide = boundary == "unknown" and kernel is not None and max(kernel.shape[-2:]) > _NARROW_KERNEL
    extended = grid.extend(filled, follow_slope if is_wide else mirror)
    if kernel is None and degradation.spectrum is None:
        pointwise = Pointwise(grid.embed(z), grid.embed(z.new_ones(grid.picture) if weight is None else weight))
        return Formulation(pointwise, grid, extended, None, one)

    guess, emphasis = extended, None
    if degradation.spectrum is not None:
        # Filters commute, so half of the whitening can go into the variable and half into the blur. The regulariser
        # then sees nearly white noise in a nearly natural picture, which did better than either extreme.
        emphasis = noise_amplitude(degradation.spectrum, grid.shape).rsqrt()
        guess, extended = filtered(extended, emphasis), filtered(extended, emphasis.square())
        z = grid.crop(extended)
    blur = Blur(
        one if kernel is None else kernel, grid, reflect=boundary == "reflect" and kernel is not None, emphasis=emphasis
    )
    gain = blur.gain
    guess = guess * (blur.kernel.sum((-2, -1), keepdim=True) / gain**2)
    data: DataTerm
    carry: Tensor | None
    if blur.reflect or degradation.has_gaps:
        data, carry = _iterative(z, one if weight is None else weight, blur), guess
    elif weight is not None:
        # With no blur the mirror image serves as data.
        pad = grid.extend if kernel is None else grid.embed
        data, carry = WeightedFourier(extended, pad(weight), blur, operations, refills), extended
    elif kernel is None:
        # Here too, which saves the transforms that would refill the margins.
        data, carry = Fourier(extended, Blur(one, Grid(grid.shape, grid.shape), emphasis=emphasis), operations), None
    elif isinstance(operations, InPlaceOnCpu) and saves_transforms(blur, refills):
        data, carry = FourierWithMargins(z, blur, refills), extended
    else:
        data, carry = Fourier(z, blur, operations, refills), extended if grid.is_padded else None
    return Formulation(data, grid, guess, carry, gain, emphasis=emphasis)


def _iterative(z: Tensor, weight: Tensor, blur: Blur) -> Iterative:
    lipschitz = blur.norm_bound() ** 2 * weight.amax((-2, -1), keepdim=True).clamp_min(1e-12)
    return Iterative(lambda u: blur.adjoint(weight * blur.forward(u)), blur.adjoint(weight * z), lipschitz)


def _floored(formulation: Formulation, floor: Tensor) -> Formulation:
    grid = formulation.grid
    extended = grid.extend(floor.expand(-1, -1, *grid.picture))
    return formulation._replace(
        data=Floored(formulation.data, filtered(extended, formulation.emphasis)),
        carry=Floored.first_carry(formulation.first_guess, formulation.carry),
        floor=floor,
    )


def _for_downsampling(z: Tensor, downsampling: Downsampling, boundary: str, allow_luma_chroma: bool) -> Formulation:
    luma_chroma = allow_luma_chroma and colour.applies(z, kernel_for(downsampling.kernel, z))
    data = Decimated(colour.to_luma_chroma(z) if luma_chroma else z, downsampling, boundary)
    return Formulation(
        data, data.grid, data.interpolated(), data.z, data.gain, luma_chroma, eigenvalues=data.eigenvalues
    )


def _for_operator(z: Tensor, degradation: Degradation, operator: LinearOperator, few_steps: bool) -> Formulation:
    weight = 1 if degradation.trust is None else degradation.trust
    target = operator.adjoint(weight * z)
    grid = Grid.around(target.shape, None, degradation.boundary)

    def normal(u: Tensor) -> Tensor:
        return operator.adjoint(weight * operator.forward(u))

    lipschitz = eigenvalue_bound(normal, target)
    guess = grid.extend(smooth_solution(lambda u: normal(u) / lipschitz, target / lipschitz))
    on_grid = (lambda u: grid.embed(normal(grid.crop(u))), grid.embed(target), lipschitz)
    eigenvalue = only_eigenvalue(normal, target)
    data = Iterative(*on_grid) if eigenvalue is None else Projecting(*on_grid, eigenvalue)
    if not few_steps:
        return Formulation(data, grid, guess, guess, lipschitz.sqrt())
    data.degree = _INNER_STEPS
    return Formulation(
        data, grid, guess, guess, lipschitz.sqrt(), eigenvalues=probed_eigenvalues(normal, target, lipschitz)
    )

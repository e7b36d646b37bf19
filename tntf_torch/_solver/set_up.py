"""From an observation to a data step and a first guess. The forward model chooses its step; this adds the rest."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._backends.conv import Conv
from .._physics import colour
from .._physics.convolution import Convolution
from .._physics.grid import Grid
from .._physics.models import StepOptions
from .._physics.observation import Observation
from .._physics.smoothing import clamp_min_keeping_sum, median_filter
from .._physics.steps.base import DataProblem, LeastSquaresStep
from .._physics.steps.box import BoxStep
from .._terms.data_terms import DataTerm
from .._terms.splitting import DataTermStep, LowerBoundStep

# What is still below the floor at the end is a ring about some peak, at about this many pixels.
_RING_WIDTH = 3.0


class BoundDataTerm(NamedTuple):
    term: DataTerm
    z: Tensor
    """As the term reads it. The observation holds the term's first prediction in its place."""
    curvature: Tensor
    """(B or 1, 1, 1, 1)"""
    is_complex: bool
    """Whether the predictions are."""


class SetUp(NamedTuple):
    observation: Observation
    """In the solver's colour basis."""
    problem: DataProblem

    def to_image(self, u: Tensor) -> Tensor:
        """The solver's variable without its margins and auxiliary fields, in the image's own channels."""
        problem, floor = self.problem, self.observation.floor
        u = u[:, : problem.first_guess.shape[1]]
        u = u if problem.prefilter is None else problem.grid.filter(u, problem.prefilter.reciprocal())
        u = problem.grid.crop(u, problem.overhang)
        u = colour.to_rgb(u) if self.observation.luma_chroma else u
        return u if floor is None else clamp_min_keeping_sum(u, floor, _RING_WIDTH)


def _onto_grid(image: Tensor, problem: DataProblem) -> Tensor:
    grid = problem.grid
    return grid.filter(grid.extend(image.expand(-1, -1, *grid.picture)), problem.prefilter)


def set_up(
    observation: Observation,
    backend: Conv,
    *,
    few_steps: bool = False,
    equal_steps: bool = True,
    linear_steps: bool = False,
    data_term: BoundDataTerm | None = None,
    floors_each_step: bool = True,
) -> SetUp:
    """`few_steps`, `equal_steps` and `linear_steps` are as in `StepOptions`. The result always keeps to its floor."""
    data, is_channelwise = observation.data, observation.model.is_channelwise
    # Older builds of MKL cannot transform an expanded tensor.
    z = median_filter(data.z) if data_term and data_term.term._is_robust and is_channelwise else data.z.contiguous()
    observation = observation._replace(data=data._replace(z=z))
    if observation.luma_chroma:
        observation = observation.to_luma_chroma()
    equal_steps = equal_steps and not observation.luma_chroma
    options = StepOptions(observation.boundary, backend, few_steps, observation.few_gaps, equal_steps, linear_steps)
    problem = observation.model.set_up(observation.data, options)
    if observation.initial is not None:
        problem = problem._replace(first_guess=_onto_grid(observation.initial, problem))
    if data_term is not None:
        assert isinstance(problem.step, LeastSquaresStep)
        changes_basis = observation.luma_chroma and is_channelwise
        maps = (colour.to_rgb, colour.to_luma_chroma) if changes_basis else (torch.positive, torch.positive)
        problem = problem._replace(step=DataTermStep(problem.step, *data_term, *maps))
    if observation.floor is not None and floors_each_step:
        problem = problem._replace(step=LowerBoundStep(problem.step, _onto_grid(observation.floor, problem)))
    return SetUp(observation, problem)


def set_up_paper(observation: Observation, backend: Conv) -> SetUp:
    """Periodic, within [0, 1], and from zero."""
    z, kernel = observation.data.z.contiguous(), observation.model.kernel
    convolution = Convolution(z.new_ones([1] * z.ndim) if kernel is None else kernel, Grid.periodic(z.shape[2:]))
    start = torch.zeros_like(z) if observation.initial is None else observation.initial.contiguous()
    return SetUp(observation, DataProblem(BoxStep(z, convolution, backend), convolution.grid, start, convolution.gain))

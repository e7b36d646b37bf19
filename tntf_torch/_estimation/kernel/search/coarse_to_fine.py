"""From coarse to fine, with a few candidates at each scale, of which the likeliest go on."""

import math
from collections.abc import Callable
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor

from ...._physics.kernels import motion
from .. import windows
from ..likelihood import Likelihood
from ..pyramid import Level, contrast_of, downsample_level
from .candidates import Candidate, refine_candidates
from .patches import select_informative_patches
from .shapes import narrow_gaussian, round_shapes, streaks
from .softness import SHARP_EDGES, edge_variance, widen_kernel
from .thinning import thin_kernel

SMALLEST_SIDE, LARGEST_WINDOW = 48, 255
# Without a size, the coarsest pixels are at most this wide, so that the first window spans 240 of the picture's.
_FIRST_WINDOW, _USUAL_FACTOR, _USUAL_WINDOW = 15, 16, 201
# The pixels that are looked at, at the picture's own scale and at each coarser one.
FINE_PIXELS, _COARSE_PIXELS = 480**2, 320**2
# Each level's alternations come in two rounds, between which the window may grow.
_COARSE_ALTERNATIONS, _FINE_ALTERNATIONS, _FLIPS = (5, 5), (6, 3), 4
_LAST_ALTERNATIONS, _POLISHES = 6, 2
# A parametric shape this similar to the free-form kernel wins, unless it costs so many complexity penalties more.
_SIMILAR, _SIMILAR_SHAPE_ADVANTAGE = 0.9, 3
# A kernel of free form with less variance than this, in px², only mimics the texture of a sharp scene.
_LEAST_FREE_VARIANCE = 6


class SearchResult(NamedTuple):
    candidates: list[Candidate]
    """The likeliest first. Their misfits are not logarithms here, and are in the picture's units."""
    advantage: float
    """How much better the first explains the spectrum than no blur does, in the units of `Likelihood.cost`."""
    has_soft_edges: bool = False


def _pyramid(picture: Level, sigma_at: Callable[[int], float], extent: float | None) -> list[Level]:
    """Coarsest first. There, a blur of this extent fits the first window."""
    levels = [picture]
    while min(levels[0].planes.shape[1:]) >= 2 * SMALLEST_SIDE:
        factor = levels[0].factor
        if factor >= _USUAL_FACTOR if extent is None else extent <= factor * _FIRST_WINDOW:
            break
        levels.insert(0, downsample_level(levels[0], sigma_at(2 * factor)))
    return levels


def _largest_window(level: Level, size: int | None) -> int:
    allowed = (size or _USUAL_WINDOW) // level.factor
    return (min(allowed if level.factor == 1 else max(allowed, 7), min(level.planes.shape[1:]) // 2) - 1) | 1


def _rank(candidates: list[Candidate], likelihood: Likelihood) -> list[Candidate]:
    costs = [likelihood.measure_cost(each.kernel) + likelihood.measure_penalty(each.kernel) for each in candidates]
    return [candidates[index] for index in torch.stack(costs).argsort().tolist()]


def _fresh_starts(level: Level, largest: int, is_coarsest: bool) -> list[Tensor]:
    """A spot finds the small blurs, which a coarser scale can only invent. But it may shrink to no blur at all."""
    window = min(_FIRST_WINDOW, largest)
    angles = (0, 45, 90, 135) if is_coarsest else (45, 135) if level.factor > 2 else (0, 90)
    lines = [windows.pad_to_square(motion(window / 2, angle).to(level.planes)) for angle in angles]
    return [windows.first_guess(window, level.planes), *lines]


def _coarse_survivors(level: Level, starts: list[Tensor], largest: int) -> list[Tensor]:
    """The best, and the best of those that differ from it."""
    kernels = windows.stack_kernels(starts)
    level = select_informative_patches(level, kernels.shape[1], _COARSE_PIXELS)
    halfway = [each.kernel for each in refine_candidates(level, kernels, _COARSE_ALTERNATIONS[0])]
    kernels = windows.recentre_kernels(halfway, 1, largest)
    tried = refine_candidates(level, kernels, _COARSE_ALTERNATIONS[1], first_flip=1)
    best, *others = (each.kernel for each in _rank(tried, Likelihood(level, kernels.shape[1])))
    return [best, *sorted(others, key=lambda kernel: windows.kernel_similarity(kernel, best) > _SIMILAR)[:1]]


def _finish_free_form(
    level: Level, start: Tensor, likelihood: Likelihood, largest: int, alternations: int
) -> Candidate:
    # The errors of the flips partly cancel.
    flips = refine_candidates(level, windows.recentre_kernels([start], 1, largest).expand(_FLIPS, -1, -1), alternations)
    best = torch.stack([each.kernel for each in flips]).mean(0)
    for _ in range(_POLISHES):
        best = likelihood.polish(best)
    return Candidate(best, fmean(each.predicted_log_error for each in flips), fmean(each.misfit for each in flips))


def _search_finest_level(level: Level, starts: list[Tensor], largest: int) -> SearchResult:
    kernels = windows.stack_kernels(starts)
    level = select_informative_patches(level, kernels.shape[1], FINE_PIXELS)
    likelihood = Likelihood(level, kernels.shape[1])
    first, *others = _rank(refine_candidates(level, kernels, _FINE_ALTERNATIONS[0], first_flip=2), likelihood)
    best = _finish_free_form(level, first.kernel, likelihood, largest, _FINE_ALTERNATIONS[1])
    free = best.kernel

    disk, gaussian, glow = round_shapes(Likelihood(level, 1), largest, free)
    shape = min(disk, gaussian, glow, *streaks(likelihood, free, largest), key=likelihood.cost)
    shape_cost, free_cost = likelihood.cost(shape), likelihood.cost(free)
    is_similar = windows.kernel_similarity(shape, free) > _SIMILAR
    is_tiny = bool(windows.covariance(free).trace() < _LEAST_FREE_VARIANCE)
    lead = _SIMILAR_SHAPE_ADVANTAGE * 100 * float(likelihood.measure_penalty(free)) if is_similar else 0
    shape_wins = is_tiny or shape_cost < free_cost + lead
    of_edges = edge_variance(level) if shape is gaussian or shape is glow else 0
    of_shape = best._replace(kernel=widen_kernel(narrow_gaussian(shape) if shape is gaussian else shape, of_edges))

    # Where the shape and the free form are alike, only the winner goes on.
    free_forms = [] if is_tiny or (is_similar and shape_wins) else [best]
    free_forms += [each for each in others if windows.kernel_similarity(each.kernel, free) < _SIMILAR]
    candidates = [each._replace(kernel=thin_kernel(each.kernel)) for each in free_forms]
    if shape_wins:
        candidates.insert(0, of_shape)
    elif not is_similar:
        candidates.append(of_shape)
    return SearchResult(
        [each._replace(misfit=contrast_of(level) * math.exp(each.misfit)) for each in candidates],
        advantage=likelihood.cost(free.new_ones(1, 1)) - (shape_cost if shape_wins else free_cost),
        has_soft_edges=shape_wins and of_edges > SHARP_EDGES,
    )


def polish_candidate(picture: Level, kernel: Tensor, size: int | None) -> Tensor:
    """Goes on with the search at full size, from this kernel alone."""
    level, largest = select_informative_patches(picture, len(kernel), FINE_PIXELS), _largest_window(picture, size)
    return _finish_free_form(level, kernel, Likelihood(level, len(kernel)), largest, _LAST_ALTERNATIONS).kernel


def search_kernel(
    picture: Level,
    sigma_at: Callable[[int], float],
    size: int | None,
    start: Tensor | None,
    streak: Tensor | None = None,
) -> SearchResult:
    """`sigma_at` gives the noise after reducing by a factor. `start` is a rough kernel, in place of all others.

    `streak` is one more start, which is followed down to the finest scale whatever the likelihood says of it.
    """
    survivors: list[Tensor] = []
    for level in _pyramid(picture, sigma_at, size if start is None else 3 * windows.reach(start)):
        largest = _largest_window(level, size)
        starts = [windows.recentre_kernels([kernel], 2, largest)[0] for kernel in survivors]
        if start is not None:
            starts.append(windows.recentre_kernels([start], 1 / level.factor, largest)[0])
        elif level.factor > 1 or not starts:
            starts += _fresh_starts(level, largest, is_coarsest=not starts)
        if streak is not None:
            starts.append(windows.recentre_kernels([streak], 1 / level.factor, largest)[0])
        if level.factor > 1:
            survivors = _coarse_survivors(level, starts, largest)
    return _search_finest_level(picture, starts, largest)

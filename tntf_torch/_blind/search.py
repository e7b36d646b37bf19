"""From coarse to fine, with a few candidates at each scale, of which the likeliest go on."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from . import windows
from .alternation import Temper, alternated
from .likelihood import Likelihood
from .patches import informative
from .shapes import narrowed, round_shapes, streaks
from .views import Level, coarser

SMALLEST_SIDE, LARGEST_WINDOW = 48, 255
# Without a size, the coarsest pixels are at most this wide, so that the first window spans 120 of the picture's.
_FIRST_WINDOW, _USUAL_FACTOR, _USUAL_WINDOW = 15, 8, 129
# The pixels that are looked at, at the picture's own scale and at each coarser one.
FINE_PIXELS, _COARSE_PIXELS = 512**2, 370**2
_COARSE_TEMPERS = (Temper(0.04, 0.04), Temper(0.08, 0.08), Temper(0.012, 0.07))
_FINE_TEMPERS = (Temper(0.025, 0.04), Temper(0.008, 0.06))
_COARSE_TURNS, _FINE_TURNS, _SURVIVORS = 7, 4, 2
_POLISHES = 2
# A kernel of free form with less variance than this, in px², only mimics the texture of a sharp scene.
_LEAST_FREE_VARIANCE = 6


class Found(NamedTuple):
    kernel: Tensor
    advantage: float
    """How much better it explains the spectrum than no blur does, in the units of `Likelihood.cost`."""
    doubt: float
    """As `Likelihood.doubt` gives it."""
    is_exact_shape: bool


def _pyramid(picture: Level, sigma_at: Callable[[int], float], extent: float | None) -> list[Level]:
    """Coarsest first. There, a blur of this extent fits the first window."""
    levels = [picture]
    while min(levels[0].planes.shape[1:]) >= 2 * SMALLEST_SIDE:
        factor = levels[0].factor
        if factor >= _USUAL_FACTOR if extent is None else extent <= factor * _FIRST_WINDOW:
            break
        levels.insert(0, coarser(levels[0], sigma_at(2 * factor)))
    return levels


def _largest_window(level: Level, size: int | None) -> int:
    allowed = (size or _USUAL_WINDOW) // level.factor
    return (min(allowed if level.factor == 1 else max(allowed, 7), min(level.planes.shape[1:]) // 2) - 1) | 1


def _coarse_survivors(level: Level, starts: list[Tensor]) -> list[Tensor]:
    """The first start is tried in every temper, and the others in one."""
    window = max(len(start) for start in starts)
    level = informative(level, window, _COARSE_PIXELS)
    runs = [(starts[0], temper) for temper in _COARSE_TEMPERS] + [(start, _COARSE_TEMPERS[0]) for start in starts[1:]]
    tried = [alternated(level, start, _COARSE_TURNS, temper) for start, temper in runs]
    return sorted(tried, key=Likelihood(level, window).charged_cost)[:_SURVIVORS]


def _finest(level: Level, starts: list[Tensor], largest: int) -> Found:
    window = max(len(start) for start in starts)
    level = informative(level, window, FINE_PIXELS)
    likelihood = Likelihood(level, window)
    best = min(
        (alternated(level, start, _FINE_TURNS, _FINE_TEMPERS[0]) for start in starts), key=likelihood.charged_cost
    )
    further = [alternated(level, windows.reframed(best, 1, largest), _FINE_TURNS, each) for each in _FINE_TEMPERS]
    best = min(best, *further, key=likelihood.charged_cost)
    for _ in range(_POLISHES):
        best = likelihood.polished(best)

    disk, gaussian = round_shapes(Likelihood(level, 1), largest, best)
    shapes = [disk, gaussian, *streaks(likelihood, best, largest)]
    costs = [likelihood.charged_cost(best), *map(likelihood.cost, shapes)]
    if windows.covariance(best).trace() < _LEAST_FREE_VARIANCE:
        costs[0] = math.inf
    winner = [best, *shapes][costs.index(min(costs))]
    advantage = likelihood.cost(best.new_ones(1, 1)) - likelihood.cost(winner)
    kernel = narrowed(winner) if winner is gaussian else winner
    return Found(kernel, advantage, likelihood.doubt(winner), is_exact_shape=winner is not best)


def search(picture: Level, sigma_at: Callable[[int], float], size: int | None, start: Tensor | None) -> Found:
    """`sigma_at` gives the noise after reducing by a factor. `start` is a rough kernel."""
    survivors: list[Tensor] = []
    for level in _pyramid(picture, sigma_at, size if start is None else 3 * windows.reach(start)):
        largest = _largest_window(level, size)
        starts = [windows.reframed(kernel, 2, largest) for kernel in survivors]
        if start is not None:
            starts.append(windows.reframed(start, 1 / level.factor, largest))
        elif level.factor > 1 or not starts:
            # A fresh start finds the small blurs, which a coarser scale can only invent.
            starts.append(windows.first_guess(min(_FIRST_WINDOW, largest), level.planes))
        if level.factor > 1:
            survivors = _coarse_survivors(level, starts)
    return _finest(picture, starts, largest)

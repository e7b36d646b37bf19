"""Chooses among the kernels that the search offers, by deblurring with each and judging the results."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._estimation.kernel import windows
from ..._estimation.kernel.lights.streaks import find_streak
from ..._estimation.kernel.pyramid import Level
from ..._estimation.kernel.search.candidates import Candidate
from ..._estimation.kernel.search.coarse_to_fine import LARGEST_WINDOW, polish_candidate, search_kernel
from ..._estimation.kernel.tone import is_blurred_in_light, undo_tone_curve
from ..._estimation.kernel.turning import estimate_turning_field
from ..settings import SearchOptions
from ..verify.deblurring_check import choose_reduction
from ..verify.trials import Outcome, Trial, TrialPatches
from .model_errors import LEAST_KERNEL_ERROR, MOST_SEARCH_ERROR

# A blur must raise the spectrum's log-likelihood by this much over no blur, or by this much if the edges are soft too.
_LEAST_ADVANTAGE, _LEAST_WITH_SOFT_EDGES = 5.0, 2.5
# Whatever its spectrum says, a picture is blurred if its expected error exceeds this share of its squared contrast.
_MOST_SHARP_ERROR = 0.2
# The check understates a gain in linear light by this factor.
_LIGHT_PREFERENCE = 1.3
# The check and the spectrum are fooled by different scenes. A choice is sure with this expected gain in dB, and this
# sum of the gain and the spectrum's advantage.
_SURE_GAIN, _SURE_EVIDENCE = 1.5, 14
# At each of these predicted log errors, the predicted misfit times this factor is the σ that covers the kernel's error.
_LOG_ERRORS, _SIGMA_FACTORS = (-1.0, -0.5), (0.6, 1.5)


class Tones(NamedTuple):
    """How a picture's values may stand to its light."""

    white: float
    """The value at which it is clipped, or would be."""
    may_have_curve: bool = False
    has_lights: bool = False


class Choice(NamedTuple):
    trial: Trial
    outcome: Outcome
    is_sure: bool = False


def _weigh_gain(choice: Choice) -> float:
    return choice.outcome.gain * (_LIGHT_PREFERENCE if choice.trial.in_light else 1)


def _choose(patches: TrialPatches, best: Choice, others: Sequence[Trial]) -> Choice:
    """Another must both gain more and leave less error, since a wrong kernel can fool either measure."""
    tried = [Choice(trial, patches.run(trial)) for trial in others]
    rivals = [each for each in tried if each.outcome.after < best.outcome.after]
    return max([best, *rivals], key=_weigh_gain)


def _to_trial(candidate: Candidate, picture: Level, in_light: bool) -> Trial:
    error = float(np.interp(candidate.predicted_log_error, _LOG_ERRORS, _SIGMA_FACTORS)) * candidate.misfit
    deviation = float(picture.planes.std())
    error = min(max(error, LEAST_KERNEL_ERROR * deviation), MOST_SEARCH_ERROR * deviation)
    return Trial(candidate.kernel[None, None], error, in_light)


def _try_candidates(picture: Level, candidates: Sequence[Candidate], tones: Tones, search: SearchOptions) -> Choice:
    """Chooses the kernel, then the tone curve, and then whether to refine the kernel or let it vary."""
    first, *others = (_to_trial(each, picture, tones.may_have_curve and tones.has_lights) for each in candidates)
    patches = TrialPatches(picture, max(2 * windows.reach(each.kernel) for each in candidates), tones.white)
    best = _choose(patches, Choice(first, patches.run(first)), others)
    kernel = best.trial.kernels[0, 0]
    if choose_reduction(extent := 2 * windows.reach(kernel)) != patches.level.factor:
        patches = TrialPatches(picture, extent, tones.white)
        best = best._replace(outcome=patches.run(best.trial))
    if best.trial.in_light:
        best = _choose(patches, best, [best.trial._replace(in_light=False)])
    elif tones.may_have_curve and is_blurred_in_light(picture, kernel):
        best = Choice(trial := best.trial._replace(in_light=True), patches.run(trial))
    linear = undo_tone_curve(picture) if best.trial.in_light else picture
    field = None if search.field is False else estimate_turning_field(linear, kernel)
    refined = polish_candidate(linear, kernel, search.size)[None, None] if field is None else field
    outcome = patches.run(trial := best.trial._replace(kernels=refined))
    # Between results that are so alike, the errors themselves are a steadier guide than the gains.
    return Choice(trial, outcome) if outcome.after < best.outcome.after else best


def choose_kernel(
    picture: Level, sigma_at: Callable[[int], float], search: SearchOptions, rough: Tensor | None, tones: Tones
) -> Choice | None:
    """None for a sharp picture. `sigma_at` gives the noise after reducing by a factor."""
    streak = find_streak(picture, search.size or LARGEST_WINDOW) if tones.may_have_curve else None
    found = search_kernel(picture, sigma_at, search.size, rough, streak)
    if found.advantage < (_LEAST_WITH_SOFT_EDGES if found.has_soft_edges else _LEAST_ADVANTAGE):
        unchanged = Trial(picture.planes.new_ones(1, 1, 1, 1), 0)
        if TrialPatches(picture, 1, tones.white).run(unchanged).before < _MOST_SHARP_ERROR:
            return None
    candidates = found.candidates + ([] if streak is None else [found.candidates[0]._replace(kernel=streak)])
    best = _try_candidates(picture, candidates, tones, search)
    gain = best.outcome.gain
    return best._replace(is_sure=gain > _SURE_GAIN and gain + found.advantage > _SURE_EVIDENCE)

"""`TNTF`'s schedule of steps and weights, and its PD3O problem."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..._backends import make_backend, run_with_fallback
from ..._checks import check_broadcast
from ..._physics import colour
from ..._physics.measurements import select_planes
from ..._physics.observation import Observation
from ..._solver.differentiation import Checkpointed, Implicit, Unrolled
from ..._solver.pd3o import PD3O, State
from ..._solver.set_up import BoundDataTerm, SetUp, set_up, set_up_paper
from ..._solver.sweeps import WithoutGradient
from ..._solver.weighted_penalty import StepSetting, WeightedPenalty
from ..._tensors.constants import constant
from ..._tensors.modes import can_read, needs_grad
from ..._terms import weights as defaults
from ..._terms.group_norms import find_regularizer
from ..._terms.regularizer import Regularizer, WeightRule
from ..._terms.splitting import ImageChannelsStep
from ..inputs.noise import estimate_missing_sigma
from . import Unrolling, has_plain_kernel, outgrows_cache, split_for_cache

# The iterations, counted from 1, that estimate the weights.
PAPER_ESTIMATES = range(30, 201, 30)
ESTIMATES = range(1, 20, 2)
GAP_ESTIMATES = range(1, 41, 3)
# Where data is missing, the solver starts as if the noise were this strong, and eases off with each estimate.
GAP_SIGMA = 0.05
# With a smaller share missing, denoising blends towards the defaults for complete data. That gains up to 1.2 dB.
_MANY_GAPS = 0.15
# The product γ δ ‖A‖² must stay below 1.
_STEP_PRODUCT = 0.995


class Options(NamedTuple):
    paper: bool
    regularizer: str | Regularizer
    backend: str
    differentiation: str
    hold_weights: bool
    iterations: int
    data_term: BoundDataTerm | None = None
    table: defaults.Table | None = None
    """In place of the fitted defaults, while those are being fitted."""

    @property
    def own_modules(self) -> list[nn.Module]:
        """The parts that the caller gave."""
        parts = self.regularizer, self.data_term and self.data_term.term
        return [part for part in parts if isinstance(part, nn.Module)]


class Overrides(NamedTuple):
    """What the caller sets in place of the defaults. Each has 1 in place of any size that does not vary."""

    lam: Tensor | None = None
    """(B, C, 1, 1)"""
    gamma: Tensor | None = None
    """(B, C, iterations, 1), as is `delta`. The last value holds from there on."""
    delta: Tensor | None = None
    weights: Tensor | None = None
    """(B, C, groups, H, W)"""

    def select(self, images: slice = slice(None), channels: slice = slice(None)) -> "Overrides":
        return Overrides._make(select_planes(tensor, images, channels) for tensor in self)

    @property
    def scheduled_iterations(self) -> int:
        return max(1 if steps is None else steps.shape[2] for steps in (self.gamma, self.delta))

    def at_iteration(self, index: int) -> "Overrides":
        gamma, delta = (x if x is None else x[:, :, min(index, x.shape[2] - 1), None] for x in (self.gamma, self.delta))
        return self._replace(gamma=gamma, delta=delta)


def default_iterations(paper: bool, regularizer: Regularizer, is_slow: bool) -> int:
    """`is_slow` is for data with gaps, and for other data terms."""
    if paper:
        return 400
    return 200 if not regularizer.adaptive else 60 if is_slow else 30


class _Scheduler:
    """Chooses the step sizes and the weights of one problem."""

    def __init__(
        self,
        options: Options,
        overrides: Overrides,
        setting: SetUp,
        regularizer: Regularizer,
        squared_norm: float | Tensor,
    ) -> None:
        self.options, self.overrides = options, overrides
        self.regularizer, self.squared_norm = regularizer, squared_norm
        self.observation, self.problem = observation, problem = setting
        assert observation.data.sigma is not None
        self.sigma, self.gain, self.like = observation.data.sigma, problem.gain, problem.first_guess
        self.level = (self.sigma / self.gain).clamp_min(defaults.MIN_SIGMA)
        """The noise in the image."""
        self.curvature = 1 if options.data_term is None else options.data_term.curvature
        self.adapts = regularizer.adaptive and overrides.weights is None
        if not (options.paper and regularizer.adaptive):
            self.conditioning = observation.model.measure_conditioning(observation.data, problem, observation.has_gaps)

    def _share(self, setting: Tensor) -> Tensor:
        """One value for all channels, if the regulariser may mix them."""
        return setting.mean(1, keepdim=True) if self.regularizer._mixes_channels else setting

    def _choose_steps(self, given: Overrides, gamma: Tensor) -> tuple[Tensor, Tensor]:
        """The caller's steps, or else `gamma` and nearly the largest δ that converges with it."""
        gamma = self._share(gamma if given.gamma is None else given.gamma)
        delta = _STEP_PRODUCT / (self.squared_norm * gamma) if given.delta is None else self._share(given.delta)
        if given.delta is not None and can_read(delta) and (gamma * delta * self.squared_norm >= 1).any():
            raise ValueError(
                f"gamma * delta must be below {1 / float(torch.as_tensor(self.squared_norm).detach().max()):g} for "
                f"PD3O to converge; got {float((gamma * delta).detach().max()):g}"
            )
        shape = (*self.like.shape[:2], *[1] * (self.like.ndim - 2))
        return gamma.expand(shape).contiguous(), delta.expand(shape).contiguous()

    def _make_setting(self, gamma: Tensor, delta: Tensor, rules: tuple[WeightRule, WeightRule]) -> StepSetting:
        finest, coarser = (WeightRule._make(self._share(part).flatten(3) for part in rule) for rule in rules)
        rule = self.regularizer._spread_rules(finest, coarser, self.like) if self.adapts else None
        if self.regularizer._auxiliary_fields:
            gamma, delta = (step.repeat(1, 1 + self.regularizer._auxiliary_fields, 1, 1) for step in (gamma, delta))
        return StepSetting(gamma, delta, rule)

    def _paper_setting(self, given: Overrides) -> StepSetting:
        lipschitz = self.gain**2
        if given.gamma is not None and can_read(given.gamma) and (given.gamma * lipschitz >= 2).any():
            raise ValueError(
                f"gamma must be below 2 / ‖K‖² = {2 / float(lipschitz.detach().max()):g} for PD3O to converge; "
                f"got {float(given.gamma.detach().max()):g}"
            )
        gamma, delta = self._choose_steps(given, 1.99 / lipschitz)
        lam = 0.1 * self.sigma**2 if given.lam is None else given.lam
        return self._make_setting(gamma, delta, defaults.paper_rules(delta, lam, self.sigma))

    def _choose_table(self) -> defaults.Table:
        if self.options.table is not None:
            return self.options.table
        if not self.observation.has_gaps:
            return defaults.FITTED
        return defaults.FITTED_FOR_INPAINTING if self.regularizer._suits_inpainting else defaults.FITTED_FOR_GAPS

    def _compute_tuning(self, assumed: Tensor) -> defaults.Tuning:
        table = self._choose_table()
        tuning = defaults.compute_tuning(table, assumed, *self.conditioning)
        if not (table is defaults.FITTED_FOR_GAPS and self.observation.is_only_noise):
            return tuning
        complete = defaults.compute_tuning(defaults.FITTED, assumed, *self.conditioning)
        missing = 1 - self.conditioning[0] ** 2
        share = (missing / _MANY_GAPS).square().clamp_max(1)
        return defaults.Tuning._make(a ** (1 - share) * b**share for a, b in zip(complete, tuning, strict=True))

    def _default_setting(self, given: Overrides, assumed: Tensor) -> StepSetting:
        """For noise of `assumed` in the image, with the data weighted as its real noise deserves."""
        tuning = self._compute_tuning(assumed)
        scale = (self.level * self.gain / assumed) ** 2 * self.curvature
        gamma = tuning.gamma / scale / (1 if self.regularizer.adaptive else self.squared_norm**0.5)
        if given.delta is not None:
            gamma = _STEP_PRODUCT / (self.squared_norm * self._share(given.delta))
        gamma, delta = self._choose_steps(given, gamma)
        lam = tuning.lam * scale if given.lam is None else given.lam
        tuning = tuning._replace(lam=lam, dct_gain=tuning.dct_gain * scale)
        return self._make_setting(gamma, delta, defaults.smooth_rules(delta, tuning))

    def make_schedule(self) -> tuple[list[StepSetting], range]:
        """A setting for each iteration until they stop changing, and the iterations that estimate the weights."""
        given = [self.overrides.at_iteration(index) for index in range(self.overrides.scheduled_iterations)]
        if self.options.paper:
            return [self._paper_setting(each) for each in given], PAPER_ESTIMATES if self.adapts else range(0)
        if not (self.adapts and self.observation.has_gaps):
            return [self._default_setting(each, self.level) for each in given], ESTIMATES if self.adapts else range(0)
        ratio, last = (GAP_SIGMA / self.level).clamp_min(1), len(GAP_ESTIMATES) - 1
        schedule: list[StepSetting] = []
        for index in range(max(GAP_ESTIMATES[-1], len(given))):
            estimate, since = divmod(index, GAP_ESTIMATES.step)
            if since and index >= len(given):
                schedule.append(schedule[-1])  # The same tensors, so that the data step can reuse what it made of them.
            else:
                assumed = self.level * ratio ** max(1 - estimate / last, 0)
                schedule.append(self._default_setting(given[min(index, len(given) - 1)], assumed))
        return schedule, GAP_ESTIMATES

    def make_fixed_weights(self) -> Tensor | None:
        lam, weights, grid = self.overrides.lam, self.overrides.weights, self.problem.grid
        if weights is not None:
            weights = grid.extend(weights.expand(-1, -1, -1, *grid.picture))
            return weights if lam is None else weights * lam[..., None]
        if self.regularizer.adaptive:
            return None
        if lam is None:
            lam = self.gain**2 * self.curvature * defaults.total_variation_weight(self.level, self.conditioning[0])
            lam = lam * self.regularizer._default_lam_factor(self.squared_norm)
        return lam[..., None] * constant(self.regularizer._relative_weights, lam).view(-1, *[1] * len(grid.axes))


def _choose_differentiation(options: Options, frozen_from: int) -> Unrolled:
    if options.differentiation == "implicit":
        return Implicit(options.own_modules, frozen_from)
    return Checkpointed(options.own_modules) if options.differentiation == "checkpointed" else Unrolled()


def _needs_grad(options: Options, observation: Observation, overrides: Overrides) -> bool:
    model, data = observation.model, observation.data
    table = options.table if isinstance(options.table, Tensor) else None
    if needs_grad(*data, observation.floor, observation.initial, model.kernel, *overrides, table):
        return True
    # The caller's modules and operators may use tensors that are not among their parameters.
    return torch.is_grad_enabled() and (bool(options.own_modules) or not model.is_channelwise)


def unroll(options: Options, observation: Observation, overrides: Overrides, resuming: bool = False) -> Unrolling:
    """`resuming` says that a caller's state will be stepped, whose buffers must not be overwritten."""
    observation = estimate_missing_sigma(observation)
    is_differentiated, z = _needs_grad(options, observation, overrides), observation.data.z
    regularizer = find_regularizer(options.regularizer, observation.dims)
    may_overwrite = not (resuming or is_differentiated)
    wanted = options.backend if options.regularizer == "tntf" else "conv"
    backend = make_backend(wanted, z, may_overwrite=may_overwrite, dims=observation.dims)
    if options.paper:
        setting = set_up_paper(observation, backend)
    else:
        equal_steps = all(steps is None or steps.shape[1] == 1 for steps in (overrides.gamma, overrides.delta))
        is_implicit = options.differentiation == "implicit"
        setting = set_up(
            observation, backend, equal_steps=equal_steps, linear_steps=is_implicit, data_term=options.data_term
        )
    step, start = setting.problem.step, setting.problem.first_guess
    subbands, squared_norm = regularizer._bind(start)
    backend = backend.for_subbands(subbands)

    scheduler = _Scheduler(options, overrides, setting, regularizer, squared_norm)
    s, weights = backend.zero_subbands(start), backend.zero_weights(start)
    schedule, estimates = scheduler.make_schedule()
    if (fixed := scheduler.make_fixed_weights()) is not None:
        if overrides.weights is None and fixed.shape[1] != weights.shape[1]:
            fixed = fixed.mean(1, keepdim=True)
        check_broadcast("weights", fixed, weights.shape)
        weights = weights + fixed
    carry = step.first_carry(start)
    if regularizer._auxiliary_fields:
        step = ImageChannelsStep(step, start.shape[1])
        start = torch.cat([start] + [torch.zeros_like(start)] * regularizer._auxiliary_fields, 1)

    frozen_from = max(estimates[-1] if estimates else 0, len(schedule) - 1)
    return Unrolling(
        setting,
        PD3O(step, WeightedPenalty(backend, schedule, estimates, options.hold_weights)),
        State(v=start, w=start, s=s, carry=carry, weights=weights),
        _choose_differentiation(options, frozen_from) if is_differentiated else WithoutGradient(),
    )


def _run_in_cache(options: Options, observation: Observation, overrides: Overrides) -> Tensor:
    """The planes of a large picture share nothing but σ, so each is solved by itself."""
    z = observation.data.z
    if not outgrows_cache(z) or observation.has_gaps:
        return unroll(options, observation, overrides).run(options.iterations)
    observation, luma_chroma = estimate_missing_sigma(observation), observation.luma_chroma
    observation = observation.to_luma_chroma()._replace(luma_chroma=False) if luma_chroma else observation
    planes = [
        unroll(options, observation.select(channels=one), overrides.select(channels=one)).run(options.iterations)
        for one in (slice(index, index + 1) for index in range(z.shape[1]))
    ]
    return colour.to_rgb(torch.cat(planes, 1)) if luma_chroma else torch.cat(planes, 1)


def run(options: Options, observation: Observation, overrides: Overrides) -> Tensor:
    z = observation.data.z
    may_split = has_plain_kernel(observation) and not options.own_modules and options.backend != "conv"

    def solve() -> Tensor:
        if not (may_split and can_read(z)) or _needs_grad(options, observation, overrides):
            return unroll(options, observation, overrides).run(options.iterations)
        return torch.cat(
            [_run_in_cache(options, observation.select(some), overrides.select(some)) for some in split_for_cache(z)]
        )

    return run_with_fallback(options.backend, solve)

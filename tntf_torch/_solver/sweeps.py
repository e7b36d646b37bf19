"""The paper's split needs no FFT for a small blur, so a back end may take several steps in one pass over memory."""

from itertools import groupby

from .._backends.conv import Ascent
from .._physics.steps.box import BoxStep
from .differentiation import Unrolled, Watch
from .pd3o import PD3O, State
from .weighted_penalty import WeightedPenalty


class WithoutGradient(Unrolled):
    """Fuses the steps between two weight estimates, where that is possible."""

    def advance(self, problem: PD3O, state: State, steps: int, watch: Watch | None = None) -> State:
        data, dual = problem
        if not (
            watch is None
            and isinstance(data, BoxStep)
            and isinstance(dual, WeightedPenalty)
            and len(dual.schedule) == 1
            and data.direct is not None
            and data.direct.can_sweep(state.v)
        ):
            return super().advance(problem, state, steps, watch)
        gamma, delta = dual.step_sizes(state.iteration)
        numbers = range(state.iteration + 1, state.iteration + steps + 1)
        for estimating, stretch in groupby(numbers, dual.estimates.__contains__):
            count = len(list(stretch))
            if estimating:
                state = problem.run(state, count)
                continue
            # The next step reads v only through its proximity operator, so u can stand in for it.
            u, w = data.prox(state.v, gamma, None)[0].contiguous(), state.w.contiguous().clone()
            assert state.weights is not None
            data.direct.sweep(count, Ascent(u, w, previous=w, s=state.s, delta=delta), state.weights, gamma)
            state = state._replace(v=u, w=w, iteration=state.iteration + count)
        return state

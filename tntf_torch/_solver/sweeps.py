"""The paper's split needs no FFT for a small blur, so on the CPU several steps can share one pass over memory."""

from itertools import groupby

from .._backends.conv import Ascent
from .._backends.operators import launcher
from .._model.data import BoxConstrained
from .._model.regularizers import WeightedNorms
from .pd3o import PD3O, State


def in_sweeps(problem: PD3O, state: State, iterations: int) -> State:
    """`PD3O.run` without gradients, with the steps between two weight estimates fused where that is possible."""
    data, norms = problem
    if not (
        isinstance(data, BoxConstrained)
        and data.direct is not None
        and isinstance(norms, WeightedNorms)
        and launcher("numba").can_sweep(state.v, data.direct.up)
    ):
        return problem.run(state, iterations)
    gamma, delta = norms.steps(state.iteration)
    numbers = range(state.iteration + 1, state.iteration + iterations + 1)
    for estimating, stretch in groupby(numbers, norms.estimates.__contains__):
        count = len(list(stretch))
        if estimating:
            state = problem.run(state, count)
            continue
        # The next step reads v only through its proximity operator, so u can stand in for it.
        u, w = data.prox(state.v, gamma, None)[0].contiguous(), state.w.contiguous().clone()
        ascent = Ascent(u, w, previous=w, s=state.s, delta=delta)
        launcher("numba").paper_steps(
            count, ascent, data.direct, weights=state.weights, target=data.target, gamma=gamma
        )
        state = state._replace(v=u, w=w, iteration=state.iteration + count)
    return state

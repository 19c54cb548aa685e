"""The default method: greedy growth, then rounds that add good arrays and drop those that have become redundant."""

from itertools import count

import numpy as np

from hpc_erto.compute.kernels.pool import Steps
from hpc_erto.search.engine import RoundSizes
from hpc_erto.search.methods.greedy import grow
from hpc_erto.search.search import Search
from hpc_erto.search.state import DONE, State
from hpc_erto.survey.arrays import stack

_DEPTHS = (1.0, 0.5, 1.0, 0.25, 0.5, 0.1)  # of successive excursions, so that none retraces the one before


# A deeper excursion escapes a local optimum better, and leaves fewer of the round's steps for the next one.
_DEEPEST_SHARE_OF_DESIGN = 5  # as a divisor
_DEEPEST_SHARE_OF_STEPS = 8  # as a divisor


def _round_sizes(search: Search) -> RoundSizes:
    round_sizes = search.engine.round_sizes(search.goal.budget)
    stated = search.goal.exchange_rounds
    return round_sizes if stated == "by size" else round_sizes._replace(rounds=stated, least_gain=0.0)


def most_rounds(search: Search) -> int:
    """Return the most rounds of exchange that this search makes."""
    return _round_sizes(search).rounds


def exchange(search: Search, state: State) -> State:
    """Return the state after one more round: of growth until the budget is full, and then of exchange.

    A round of exchange adds the arrays that gain most and drops those that lose least, and keeps the best set seen:

        gain = cᵀUc / (σ² + cᵀVc)      loss = cᵀUc / (σ² − cᵀVc)

    The gain is Loke et al. 2014, equations 3 and 4, by pairs. The loss is the same update with its sign turned.
    """
    if state.phase == "grow":
        state = grow(search, state)
        if state.phase != DONE or not len(state.chosen) or state.margin:
            return state
        budget = search.size(search.design(state)) if search.goal.budget.by_quality else search.goal.budget.measurements
        return state.then(phase="exchange", budget=budget, exchanges=0)
    if state.phase == "shrink":
        return _swap(search, state, shrink=True).then(phase=DONE)
    ending = "shrink" if search.goal.budget.by_quality else DONE
    if state.exchanges >= most_rounds(search):
        return state.then(phase=ending)
    before = search.engine.factorise(search.design(state))
    swapped = _swap(search, state, shrink=False)
    gain = search.engine.factorise(search.design(swapped)) - before
    if gain > 0:
        history = np.vstack([state.history, search.point(search.design(swapped), before + gain)])
        state = swapped.then(history=history, exchanges=state.exchanges + 1)
    return state if gain > _round_sizes(search).least_gain * abs(before) else state.then(phase=ending)


def _excursions(search: Search, state: State, members: int) -> Steps:
    """Return steps that go beyond the budget and back, and then below it and back, by turns."""
    blocks = search.engine.blocks
    budget = search.budget(state)
    left = _round_sizes(search).steps
    deepest = min(members // _DEEPEST_SHARE_OF_DESIGN, left // _DEEPEST_SHARE_OF_STEPS)
    steps: list[tuple[bool, int]] = []
    for excursion in count(state.round):
        depth = max(1, int(deepest * _DEPTHS[excursion % len(_DEPTHS)]))
        if left <= 2 * (depth + blocks):
            break
        spare = (blocks > 1) * (blocks + depth // 4)  # for groups with few images
        if excursion % 2:
            steps += [(False, 0)] * depth + [(True, budget)] * (depth + spare)
        else:
            steps += (
                [(True, budget + depth * blocks)] * depth
                + [(False, budget)] * (depth + spare)
                + [(True, budget)] * spare
            )
        left -= 2 * depth
    adding, limits = np.array(steps, np.int64).reshape(-1, 2).T
    return Steps(adding > 0, limits.copy(), np.full(len(steps), -np.inf))


def _swap(search: Search, state: State, shrink: bool) -> State:
    """Return the state after one round of excursions, or (to `shrink`) of dropping what a wanted S_r does not need."""
    engine = search.engine
    design = search.design(state)
    budget = search.budget(state)
    quality = engine.factorise(design)
    engine.prepare_scoring()
    scoring = search.scoring(state, settled=search.goal.electrode_penalty > 0 or search.goal.capped)
    outsiders, _ = engine.top(scoring, _round_sizes(search).pool, design)
    droppable = engine.droppable(state.chosen)
    members = state.chosen[droppable]
    pool = engine.pooled(stack([members, outsiders]))
    if shrink:
        most = max(0, min(_round_sizes(search).steps, len(members) - 1))
        steps = Steps(np.zeros(most, bool), np.zeros(most, np.int64), np.full(most, -np.inf))
    else:
        steps = _excursions(search, state, len(members))
    with engine.timer("selection"):
        flips = engine.ranks.on_root(lambda: pool.flips(len(members), search.size(design), scoring, steps, engine.work))
    if shrink:
        kept = int(np.append(quality + flips.gains < search.wanted(state), True).argmax())
    else:
        within = (flips.sizes > budget - engine.blocks) & (flips.sizes <= budget)
        kept = int(np.append(0.0, np.where(within, flips.gains, 0.0)).argmax())
    return state.then(chosen=stack([state.chosen[~droppable], pool.chosen(len(members), flips.picks[:kept])]))

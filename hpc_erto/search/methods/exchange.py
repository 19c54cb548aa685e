"""The default method: greedy growth, then rounds that add good arrays and drop those that have become redundant."""

from itertools import count

import numpy as np

from hpc_erto.search.engine import Pace
from hpc_erto.search.methods.greedy import Selection, grow
from hpc_erto.search.search import Search
from hpc_erto.search.state import DONE, State
from hpc_erto.survey.arrays import stack

_DEPTHS = (1.0, 0.5, 1.0, 0.25, 0.5, 0.1)  # of successive excursions, so that none retraces the one before


# A deeper excursion escapes a local optimum better, and leaves fewer of the round's steps for the next one.
_DEEPEST_SHARE_OF_DESIGN, _DEEPEST_SHARE_OF_STEPS = 5, 8  # as divisors


def _pace(search: Search) -> Pace:
    pace, stated = search.engine.pace(search.goal.budget), search.goal.exchange_rounds
    return pace if stated == "by size" else pace._replace(rounds=stated, least_gain=0.0)


def most_rounds(search: Search) -> int:
    return _pace(search).rounds


def exchange(search: Search, state: State) -> State:
    if state.phase == "grow":
        state = grow(search, state)
        if state.phase != DONE or not len(state.chosen) or "margin" in state.counters:
            return state
        budget = search.size(search.design(state)) if search.goal.budget.by_quality else search.goal.budget.measurements
        return state.then(phase="exchange").counting(budget=budget, exchanges=0)
    if state.phase == "shrink":
        return _swap(search, state, shrink=True).then(phase=DONE)
    ending = "shrink" if search.goal.budget.by_quality else DONE
    if state.counters["exchanges"] >= most_rounds(search):
        return state.then(phase=ending)
    before = search.engine.factorise(search.design(state))
    swapped = _swap(search, state, shrink=False)
    gain = search.engine.factorise(search.design(swapped)) - before
    if gain > 0:
        history = np.vstack([state.history, search.point(search.design(swapped), before + gain)])
        state = swapped.then(history=history).counting(exchanges=state.counters["exchanges"] + 1)
    return state if gain > _pace(search).least_gain * abs(before) else state.then(phase=ending)


def _swap(search: Search, state: State, shrink: bool) -> State:
    """One round of excursions, or (to `shrink`) of dropping what a wanted S_r does not need."""
    engine, design, budget = search.engine, search.design(state), search.budget(state)
    quality = engine.factorise(design)
    engine.prepare_scoring()
    rule = search.rule(state, settled=search.goal.electrode_penalty > 0 or search.goal.capped)
    outsiders, _ = engine.top(rule, _pace(search).pool, design)
    droppable = engine.droppable(state.chosen)
    members, staying = state.chosen[droppable], state.chosen[~droppable]
    pooled = engine.pooled(stack([members, outsiders]))

    def select() -> State:
        selection = Selection(search, state, rule, pooled, len(members), quality)
        pool = selection.pool
        if shrink:
            while pool.steps_left and pool.chosen.sum() > 1:
                if selection.quality + pool.changes[i := selection.worst()] < search.wanted(state):
                    break
                selection.flip(i)
            return state.then(chosen=stack([staying, pool.arrays[pool.chosen]]))
        best, best_quality = pool.chosen.copy(), quality
        deepest = min(len(members) // _DEEPEST_SHARE_OF_DESIGN, pool.steps_left // _DEEPEST_SHARE_OF_STEPS)
        for excursion in count(state.round):
            depth = max(1, int(deepest * _DEPTHS[excursion % len(_DEPTHS)]))
            if pool.steps_left <= 2 * (depth + engine.blocks):
                break
            if excursion % 2:
                for _ in range(depth):
                    selection.flip(selection.worst())
            else:
                _add(selection, depth, budget + depth * engine.blocks)
            while selection.size > budget and pool.steps_left:
                selection.flip(selection.worst())
            _add(selection, pool.steps_left, budget)
            if budget - engine.blocks < selection.size <= budget and selection.quality > best_quality:
                best, best_quality = pool.chosen.copy(), selection.quality
        return state.then(chosen=stack([staying, pool.arrays[best]]))

    with engine.timer("selection"):
        return engine.ranks.on_root(select)


def _add(selection: Selection, most: int, budget: int) -> None:
    for _ in range(min(most, selection.pool.steps_left)):
        i, score = selection.best(budget - selection.size) if selection.size < budget else (-1, -np.inf)
        if score == -np.inf:
            return
        selection.flip(i)

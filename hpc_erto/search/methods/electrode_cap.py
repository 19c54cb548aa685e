"""A hard cap on the electrodes: design freely, give up the least useful ones, refill, and repeat.

The electrodes are chosen with a pilot design, which has as many readings as they can give independent ones. All but
the smallest budgets therefore get the same electrodes, and a larger one only adds to what they measure.
"""

import heapq
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from hpc_erto.search.goal import Budget
from hpc_erto.search.methods.relocation import relocated
from hpc_erto.search.search import CandidatesExhausted, Search
from hpc_erto.search.state import DONE, State

Step = Callable[[Search, State], State]

_LEAST_SHARE = 0.5  # of the pilot's readings; below it, each further reading gains more than other electrodes would
_SWEEPS = 3  # in which electrodes may move to places that were given up
_AFFORDABLE = 1e11  # flops of rating the design once for each electrode


def capped(step: Step, with_pilot: bool) -> Step:
    """Return the same method, but giving up electrodes whenever it has finished growing on too many."""

    def capped_step(search: Search, state: State) -> State:
        was_growing = state.phase == "grow"
        choosing = with_pilot and was_growing and not state.placed
        pilot = _pilot(search) if choosing else search
        try:
            state = step(pilot, state)
        except CandidatesExhausted:
            if pilot is search:
                raise
            state = state.then(phase=DONE)  # the job's own budget may still be met
        if not was_growing or state.phase == "grow":
            return state
        used = search.used(search.design(state))
        if (excess := used.sum() - 2 - search.goal.max_electrodes) > 0:
            exactly = with_pilot and _can_rate_each(search, state)
            state = state.then(banned=_give_up(search, state, used, excess, exactly))
            return _regrowing(state, ~state.banned[state.chosen].any(axis=1))
        if not choosing:
            return state
        if state.banned.any() and state.sweeps < _SWEEPS and _can_rate_each(search, state):
            moved = relocated(search, state)
            if (moved.banned != state.banned).any():
                return _regrowing(moved, search.admits(moved.chosen)).then(sweeps=state.sweeps + 1)
        return _regrowing(state, np.full(len(state.chosen), _is_within(search, state))).then(placed=True)

    return capped_step


def _pilot(search: Search) -> Search:
    """Return the search with a budget of the independent readings of the cap's n electrodes, n (n − 3) / 2.

    A budget that is much smaller, or is a wanted S_r, is its own pilot.
    """
    goal = search.goal
    cap = search.goal.max_electrodes
    independent = cap * (cap - 3) // 2 + search.engine.blocks
    injections = -(-independent // min(goal.rules.channels, cap - 3))
    if goal.budget.by_commands and goal.budget.injections >= _LEAST_SHARE * injections:
        return replace(search, goal=replace(goal, budget=Budget(injections=injections)))
    base = search.size(search.base)
    if goal.budget.by_measurements and goal.budget.measurements - base >= _LEAST_SHARE * independent:
        return replace(search, goal=replace(goal, budget=Budget(measurements=base + independent)))
    return search


def _is_within(search: Search, state: State) -> bool:
    """Return whether the job's own budget has room for the state's design."""
    budget = search.goal.budget
    if budget.by_commands:
        grown_to_time = budget.more_may_fit and _pilot(search) is search
        return grown_to_time or len(np.unique(state.commands)) <= budget.injections
    return search.size(search.design(state)) <= budget.measurements


def _regrowing(state: State, kept: np.ndarray) -> State:
    """Return the state with only the `kept` arrays, in whole commands, and about to grow again."""
    if len(state.commands):
        kept = kept & ~np.isin(state.commands, state.commands[~kept])
        state = state.then(commands=np.unique(state.commands[kept], return_inverse=True)[1])
    return state.then(chosen=state.chosen[kept]).growing_again()


def _can_rate_each(search: Search, state: State) -> bool:
    engine = search.engine
    flops = engine.blocks * engine.rank**2 * (engine.rank + len(search.design(state)))
    return len(search.points) * flops <= _AFFORDABLE


def _by_summed_losses(search: Search, state: State, banned: np.ndarray) -> Iterator[int]:
    """Give the electrodes in the order of what their arrays would lose one by one."""
    engine = search.engine
    engine.factorise(search.design(state))
    engine.prepare_scoring()
    leaders = engine.symmetry.lead(state.chosen)
    worth = np.bincount(leaders.ravel(), np.repeat(engine.losses(leaders), 4), len(banned))
    yield from engine.ranks.on_root(lambda: np.argsort(worth[engine.symmetry.electrodes].mean(axis=0), kind="stable"))


def _by_exact_losses(search: Search, state: State, banned: np.ndarray) -> Iterator[int]:
    """Give in turn the electrode whose arrays together would be missed least, beside those `banned` by then."""
    engine = search.engine
    mirrors = search.engine.symmetry.electrodes
    design = search.design(state)

    def quality(without: np.ndarray) -> float:
        found = engine.quality(design[~(banned[design] | np.isin(design, without)).any(axis=1)])
        return engine.ranks.on_root(lambda: found)

    leading = ~banned & ~search.used(search.base) & (mirrors.min(axis=0) == mirrors[0])
    queue = [(0.0, electrode) for electrode in np.flatnonzero(leading).tolist()]
    before = quality(np.empty(0))
    while queue:  # losses only rise as others go, so one that is still the least when renewed is the least
        group = np.unique(mirrors[:, electrode := heapq.heappop(queue)[1]])
        loss = (before - (after := quality(group))) / len(group)
        if queue and loss > queue[0][0]:
            heapq.heappush(queue, (loss, electrode))
        else:
            before = after
            yield electrode


def _give_up(search: Search, state: State, used: np.ndarray, excess: int, exactly: bool) -> np.ndarray:
    """Ban the unused electrodes, and the quarter of the excess whose arrays would be missed least."""
    banned = state.banned | ~used
    fixed = search.used(search.base)
    goal = banned.sum() + max(1, excess // 4)
    for electrode in (_by_exact_losses if exactly else _by_summed_losses)(search, state, banned):
        if not fixed[electrode]:
            banned[search.engine.symmetry.electrodes[:, electrode]] = True
        if banned.sum() >= goal:
            break
    return banned

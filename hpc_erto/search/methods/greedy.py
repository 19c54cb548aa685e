"""Greedy growth: always the array that gains most per measurement, exactly, within each round's pool."""

import numpy as np

from hpc_erto.compute.kernels.pool import Steps
from hpc_erto.search.search import Search
from hpc_erto.search.state import DONE, State
from hpc_erto.survey.arrays import stack

_STALE = 0.4  # a round ends once its best gain is this share of the best that was left outside the pool


def grow(search: Search, state: State) -> State:
    """Return the state after one round of adding the arrays that gain most, with an exact update after each.

    The gain is that of `Scoring`. The phase is DONE once the budget is spent or the wanted S_r is reached.
    """
    engine = search.engine
    design = search.design(state)
    size = search.size(design)
    budget = search.budget(state)
    wanted = search.wanted(state)
    quality = engine.factorise(design)
    if quality >= wanted or budget <= size:
        return state.then(phase=DONE)
    engine.prepare_scoring()
    scoring = search.scoring(state)
    sizes = engine.round_sizes(search.goal.budget)
    outsiders, scores = engine.top(scoring, sizes.pool, design)
    if not len(outsiders):
        raise search.exhausted(state)
    stale = _STALE * scores[-1] if len(scores) == sizes.pool else -np.inf
    # A design's first arrays change every gain so much that waiting for an unstale pool would take many rounds.
    numbers = np.arange(min(sizes.steps, budget - size))
    steps = Steps(
        numbers >= 0, np.full(len(numbers), budget), np.where(numbers < max(8, len(design) // 8), -np.inf, stale)
    )
    pool = engine.pooled(outsiders)
    with engine.timer("selection"):
        picks, readings, gains = engine.ranks.on_root(lambda: pool.flips(0, size, scoring, steps, engine.work))
    reached = quality + gains >= wanted
    count = int(reached.argmax()) + 1 if reached.any() else len(picks)
    room = budget - (readings[count - 1] if count else size)
    full = room < engine.blocks and not (np.delete(engine.symmetry.images(outsiders), picks) <= room).any()
    chosen = outsiders[picks[:count]]
    used = search.used(design)
    points = [
        [readings[step], quality + gains[step], (used | search.used(chosen[: step + 1])).sum() - 2]
        for step in range(count)[:: -max(1, count // 24)][::-1]
    ]
    phase = DONE if full or reached.any() else state.phase
    return state.then(chosen=stack([state.chosen, chosen]), history=np.vstack([state.history, *points]), phase=phase)

"""Moving single electrodes of a capped design, with their arrays, to places that the cap has given up."""

import numpy as np

from hpc_erto.search.search import Search
from hpc_erto.search.state import State
from hpc_erto.survey.arrays import stack

_NEAREST = 4  # free places that are tried for each electrode
_LEAST_KEPT = 0.5  # of an electrode's arrays must still be candidates at its new place


def relocated(search: Search, state: State) -> State:
    """Return the state after each electrode in turn has moved to the best free place near it, if one is better.

    A move is judged on the arrays that are candidates at both places. The others stay in the state, to be replaced.
    """
    engine = search.engine
    mirrors = search.engine.symmetry.electrodes
    chosen = state.chosen
    banned = state.banned.copy()
    for electrode in np.flatnonzero(search.used(chosen) & ~search.used(search.base)):
        if electrode != mirrors[:, electrode].min():
            continue
        alike = ((mirrors == mirrors[0]) == (mirrors[:, [electrode]] == electrode)).all(axis=0)
        free = np.flatnonzero(banned & alike)
        distances = np.linalg.norm(search.points[free] - search.points[electrode], axis=1)
        best = 0.0, electrode, chosen
        for place in free[np.argsort(distances, kind="stable")[:_NEAREST]]:
            moves = np.arange(len(banned), dtype=np.int32)
            moves[mirrors[:, electrode]] = mirrors[:, place]
            if (gain := _gain(search, chosen, moves[chosen])) > best[0]:
                best = gain, place, moves[chosen]
        _, place, chosen = best
        banned[mirrors[:, electrode]] = True
        banned[mirrors[:, place]] = False
    return state.then(chosen=chosen if len(state.commands) else engine.symmetry.lead(chosen), banned=banned)


def _gain(search: Search, before: np.ndarray, after: np.ndarray) -> float:
    """Return what the move of some (n, 4) arrays gains in quality, as rank 0 finds it."""
    kept = search.admits(before) & search.admits(after)
    moving = (before != after).any(axis=1)
    if kept[moving].mean() < _LEAST_KEPT:
        return 0.0
    old, new = (search.engine.quality(stack([search.base, arrays[kept]])) for arrays in (before, after))
    return search.engine.ranks.on_root(lambda: new - old)

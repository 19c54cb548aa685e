"""Random candidates of one kind (Rucker and Glaser), as a baseline."""

import numpy as np

from hpc_erto.search.search import Search
from hpc_erto.search.state import DONE, State
from hpc_erto.survey.arrays import kinds, stack, to_keys


def _random_scores(keys: np.ndarray, seed: int) -> np.ndarray:
    """Return a random number from each key alone (SplitMix64), so that the draw is the same on any number of ranks."""
    mixed = keys.astype(np.uint64) + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return (mixed ^ (mixed >> np.uint64(31))).astype(np.float64)


def draw(kind: int | None, search: Search, state: State) -> State:
    """Return the state with random candidates of one kind added, each as likely as any other (Rucker and Glaser).

    The design doubles until it fills the budget; for a wanted S_r, it grows by the job's step until that is reached.
    """
    engine = search.tables
    design = search.design(state)
    quality = engine.factorise(design)
    size = search.size(design)
    state = state.then(history=np.vstack([state.history, search.point(design, quality)]))
    room = search.budget(state) - size
    if quality >= search.wanted(state) or room < engine.blocks:
        return state.then(phase=DONE)
    growth = search.goal.step if search.goal.budget.by_quality else 1.0
    room = min(room, max(16, int(growth * size)))

    def score(arrays: np.ndarray) -> np.ndarray:
        scores = _random_scores(to_keys(arrays), search.goal.seed)
        return scores if kind is None else np.where(kinds(arrays, search.points) == kind, scores, np.nan)

    drawn = engine.top_by(score, search.scoring(state), room, design)
    if not len(drawn):
        raise search.exhausted(state)
    return state.then(chosen=stack([state.chosen, drawn[np.cumsum(engine.symmetry.images(drawn)) <= room]]))

"""What the published methods share: rank all candidates, then add a step's worth that pass a cosine filter."""

from collections.abc import Callable

import numpy as np

from hpc_erto.candidates.shard import Shard
from hpc_erto.compute.arrays import Array, beside, to_host
from hpc_erto.compute.batches import spans
from hpc_erto.search.search import Search
from hpc_erto.search.state import DONE, State
from hpc_erto.survey.arrays import stack

Ranking = Callable[[int], np.ndarray]
"""It returns that many of the best candidates outside the design, best first. Every rank must call it."""

_DEEPEST = 2**22  # candidates looked at in one iteration before the filter is taken to pass no more


def compare_r_ranking(search: Search, state: State, shard: Shard | None = None) -> Ranking:
    """Return the ranking by the gain in R, divided by Rc (Loke et al. 2014) or by the current R (2010)."""
    engine = search.tables
    problem = search.tables.problem
    weights = None
    if search.goal.normalisation == "current":
        floor = 1e-9 * np.abs(problem.comprehensive).clip(1e-10)
        weights = problem.weights * problem.comprehensive / np.maximum(engine.resolution(), floor)
    engine.build_tables(weights)
    return lambda count: engine.top(search.scoring(state), count, search.design(state), shard)[0]


def iterate(
    search: Search, state: State, rank: Callable[[], Ranking], cosine_limit: float, whole_set: bool = False
) -> State:
    """Return the state after one iteration, which adds the best-ranked arrays that pass the cosine test.

        |g₁ · g₂| / (|g₁| |g₂|) < limit      (Loke et al. 2010)

    The limit is the method's own `cosine_limit` unless the job gives one. Arrays are tested against those of this
    iteration, or against the `whole_set` (Stummer et al. 2004).
    """
    engine = search.tables
    options = search.goal
    design = search.design(state)
    quality = engine.factorise(design)
    size = search.size(design)
    state = state.then(history=np.vstack([state.history, search.point(design, quality)]))
    room = search.budget(state) - size
    if quality >= search.wanted(state) or room <= 0:
        return state.then(phase=DONE)
    limit = cosine_limit
    if options.cosine_limit != "the method's own":
        limit = quality if options.cosine_limit == "current" else options.cosine_limit
    goal = min(room, max(1, int(options.step * size)))
    ranking = rank()
    count = max(1024, 8 * goal)
    while True:
        ranked = ranking(count)
        with engine.timer("selection"):
            earlier = design if whole_set else stack([])
            picks = engine.ranks.on_root(lambda: _filter(search, ranked, earlier, limit, goal, room))  # noqa: B023
        if min(goal, room - engine.blocks + 1) <= search.size(picks) or len(ranked) < count or count >= _DEEPEST:
            break
        count *= 6
    if not len(picks) and room >= engine.blocks:
        if not len(ranked):
            raise search.exhausted(state)
        # Every remaining candidate resembles the design, which only the whole-set test can find: relax it.
        picks = engine.ranks.on_root(lambda: _filter(search, ranked, stack([]), limit, goal, room))
    return state.then(chosen=stack([state.chosen, picks]), phase=state.phase if len(picks) else DONE)


def _filter(search: Search, ranked: np.ndarray, earlier: np.ndarray, limit: float, goal: int, room: int) -> np.ndarray:
    """Go down the ranking until `goal` measurements are taken, skipping arrays too like one taken or its image."""
    engine = search.tables
    # The subspace keeps angles only where it is orthonormal, which a roughness constraint prevents.
    sensitivities = engine.sensitivities if engine.problem.constraint.matrix is None else engine.problem.sensitivities
    xp = engine.xp
    characters = beside(sensitivities.blocks, engine.symmetry.characters)

    def directions(arrays: np.ndarray) -> Array:
        rows = xp.stack([sensitivities.rows(arrays, block, 1.0) for block in range(engine.blocks)])
        return rows / xp.sqrt((rows * rows).sum(axis=(0, 2)))[:, None].clip(1e-300, None)

    def alike(these: Array, those: Array) -> np.ndarray:
        cosines = xp.tensordot(characters, these @ those.transpose(0, 2, 1), 1)
        return to_host(xp.abs(cosines).max(axis=0) >= limit)

    taken = directions(earlier)
    picks = []
    size = 0
    for span in spans(len(ranked), 256):
        rows = directions(ranked[span])
        fresh = np.flatnonzero(~alike(rows, taken).any(axis=1))
        arrays = ranked[span][fresh]
        rows = rows[:, beside(rows, fresh)]
        clashes = alike(rows, rows)
        barred = np.zeros(len(arrays), bool)
        accepted = []
        for i, images in enumerate(engine.symmetry.images(arrays)):
            if size < goal and not barred[i] and size + images <= room:
                accepted.append(i)
                barred |= clashes[i]
                size += images
        picks.append(arrays[accepted])
        if size >= goal:
            break
        taken = xp.concatenate([taken, rows[:, beside(rows, np.array(accepted, np.int64))]], axis=1)
    return stack(picks)


def share_of_iterations(search: Search, state: State) -> float:
    """Return how far through its iterations a method with a fixed step is."""
    if search.goal.budget.by_quality:
        return search.tables.factorise(search.design(state)) / search.wanted(state)
    first = max(1, search.size(search.base))
    size = max(1, search.size(search.design(state)))
    if search.goal.step == 0:
        return (size - first) / max(1, search.budget(state) - first)
    return float(np.log(size / first) / max(np.log(search.budget(state) / first), 1e-9))


def switched(search: Search, state: State, default: float) -> State:
    """Return the state, marked as `switched` once a two-stage method should enter its second stage.

    With `switch = "stall"` that is when an iteration gains less than a quarter of the first stage's mean gain.
    """
    switch = default if search.goal.switch == "the method's own" else search.goal.switch
    if isinstance(switch, str):
        gains = np.diff(np.append(state.history[:, 1], search.tables.factorise(search.design(state))))
        due = len(gains) >= 3 and gains[-2:].mean() < 0.25 * gains.mean()
    else:
        due = share_of_iterations(search, state) >= switch - 2e-3
    return state.then(switched=True) if due else state


def compare_r(search: Search, state: State) -> State:
    """Return the state after one iteration of Compare R (Wilkinson et al. 2006), with a cosine limit of 0.97.

        F_CR = mean over the cells of ΔR_jj / Rc_jj      ΔR = z (g − Az)ᵀ / (1 + g · z)      z = Bg

    These are Loke et al. 2014, equations 3 and 4. Loke et al. 2010, equation 5, divides by the current R instead.
    """
    return iterate(search, state, lambda: compare_r_ranking(search, state), 0.97)

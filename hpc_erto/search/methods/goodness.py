"""The goodness-function methods of Loke et al. 2010.

They rank by Σ_j (|G_ij| / mean |G_j|)^p (1 − R_j / Rc_j)^(1/p), with p = 2 for BGS and 1 for ETH.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from hpc_erto.candidates.shard import Shard
from hpc_erto.compute.arrays import Array, beside, to_host
from hpc_erto.compute.batches import batch_size, each, spans
from hpc_erto.compute.kernels.gathering import sum_rows
from hpc_erto.search.methods.published import Ranking, compare_r, iterate, switched
from hpc_erto.search.search import Search
from hpc_erto.search.state import State
from hpc_erto.survey.arrays import PAIR_SIGNS


def _magnitudes(search: Search, pairs: Array, arrays: np.ndarray) -> Iterator[tuple[slice, Array]]:
    """Give |G| of some of the arrays at a time, over each image of the columns' cells in turn.

    `pairs` is (mirrors × rows, columns): each row's sensitivity at each image of each column's cell.
    """
    xp = search.tables.xp
    full = search.tables.problem.sensitivities
    codes = full.codes(arrays)
    weights = PAIR_SIGNS / full.noise.deviations(arrays)[:, None]
    for mirror in range(full.symmetry.order):
        terms = (mirror ^ (codes & 3)) * full.blocks.shape[1] + (codes >> 2)
        for span in spans(len(arrays), batch_size(xp, 16 * pairs.shape[1])):
            rows = sum_rows(pairs, terms[span], weights[span])
            yield span, xp.abs(rows, out=rows)


def _unfolded(search: Search) -> tuple[Array, np.ndarray]:
    """Return S over the cells themselves, and each column's mean |G| over the candidates."""
    if "unfolded" not in search.memo:
        engine = search.tables
        symmetry = engine.symmetry
        blocks = engine.problem.sensitivities.blocks
        pairs = engine.xp.tensordot(beside(blocks, symmetry.characters), blocks, 1).reshape(-1, blocks.shape[2])
        pairs /= beside(blocks, np.sqrt(symmetry.cell_images))

        def add_up(part: Shard) -> np.ndarray:
            arrays, images = part.arrays()
            counts = beside(pairs, images, np.float64)
            return to_host(sum(counts[span] @ rows for span, rows in _magnitudes(search, pairs, arrays)))

        own = sum(each(engine.xp, add_up, engine.problem.shard.parts(512)), np.zeros(pairs.shape[1]))
        search.memo["unfolded"] = pairs, engine.ranks.sum(own) / symmetry.order / engine.problem.candidates
    return search.memo["unfolded"]


def _ranking(search: Search, state: State, power: int) -> Ranking:
    engine = search.tables
    problem = search.tables.problem
    symmetry = search.tables.symmetry
    pairs, means = _unfolded(search)
    wanting = (1 - engine.resolution() / problem.comprehensive.clip(1e-300)).clip(0, 1) ** (1 / power)
    by_cell = (wanting * problem.weights * problem.comprehensive)[symmetry.first_cells] * symmetry.cell_images
    by_cell /= means.clip(1e-100) ** power
    scoring = search.scoring(state)
    design = search.design(state)
    weights = beside(pairs, by_cell)

    def score(arrays: np.ndarray) -> np.ndarray:
        sums = engine.xp.zeros(len(arrays))
        for span, rows in _magnitudes(search, pairs, arrays):
            rows **= power
            sums[span] += rows @ weights
        return scoring.penalty[scoring.status[arrays].sum(axis=1)] * to_host(sums)

    return lambda count: engine.top_by(score, scoring, count, design)


def bgs(search: Search, state: State) -> State:
    """Return the state after one iteration of the modified goodness function of Wilkinson et al. 2006.

        F_i = Σ_j (G_ij / Ḡ_j)² (1 − R_jj / Rc_jj)^½      Ḡ_j = mean of |G_kj| over the candidates

    This is Loke et al. 2010, equation 7, with their cosine limit of 0.95.
    """
    return iterate(search, state, partial(_ranking, search, state, 2), 0.95)


def eth(search: Search, state: State) -> State:
    """Return the state after one iteration of the goodness function of Stummer et al. 2004.

        F_i = Σ_j (|G_ij| / Ḡ_j) (1 − R_jj / Rc_jj)      Ḡ_j = mean of |G_kj| over the candidates

    This is Loke et al. 2010, equation 8. As there, the cosine test is only against the arrays of this iteration.
    """
    return iterate(search, state, partial(_ranking, search, state, 1), 0.98)


def original_gf(search: Search, state: State) -> State:
    """Return the state after one iteration of `eth`, with the cosine test against the whole design.

    That is the method as Stummer et al. 2004 gave it; see Loke et al. 2010, equation 8 and the text after it.
    """
    return iterate(search, state, partial(_ranking, search, state, 1), 0.98, whole_set=True)


def bgs_cr(search: Search, state: State) -> State:
    """Return the state after one iteration of `bgs`, or of `compare_r` in the last fifth of the iterations.

    This is the third method of Loke et al. 2010, which ranks by their equation 7 and then by their equation 5.
    """
    state = switched(search, state, 0.8)
    return (compare_r if state.switched else bgs)(search, state)

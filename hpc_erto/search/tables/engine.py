"""Scoring every candidate against a design, through the pair tables.

Each round factorises the design afresh. Its tables are built from that, or updated from the last round's where
few arrays have changed.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from hpc_erto.candidates.shard import Shard
from hpc_erto.candidates.stability import Stability
from hpc_erto.linalg.lapack import inverse_cholesky, times_lower
from hpc_erto.parallel.ranked import RANKED, best, ranked_keys
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.resolution.constraint import by_cell
from hpc_erto.resolution.problem import ListedProblem
from hpc_erto.resolution.subspace import Subspace
from hpc_erto.search.engine import Engine, Rating, RoundSizes, Timer
from hpc_erto.search.goal import Budget
from hpc_erto.search.pool import Pool, PoolTables
from hpc_erto.search.scoring import BANNED, Scoring
from hpc_erto.search.state import State
from hpc_erto.search.tables.cpu import MakeTables
from hpc_erto.search.tables.normals import DesignNormals
from hpc_erto.search.tables.rounds import table_round_sizes
from hpc_erto.search.woodbury import update_directions
from hpc_erto.survey.arrays import array_keys, distinct, from_keys, stack, to_keys

_MOST_UPDATES = 15  # in a row; this bounds the drift, and the tables that a resumed run retraces


def build_flops(blocks: int, rows: float, rank: float) -> float:
    """Return the flops of building the tables anew."""
    return blocks * rows * rank * (2 * rows + 3 * rank)


def update_flops(blocks: int, rows: float, rank: float, changes: int) -> float:
    """Return the flops of updating the tables for so many arrays that join or leave."""
    return blocks * rows * changes * (3 * rows + 4 * rank)


class TableEngine(Engine):
    """This engine scores every listed candidate from a few entries of the pair tables."""

    problem: ListedProblem

    def __init__(
        self, ranks: Ranks, problem: ListedProblem, subspace: Subspace, make_tables: MakeTables, timer: Timer
    ) -> None:
        super().__init__(ranks, problem, timer)
        self.subspace, self._all_candidates = subspace, problem.shard
        self.sensitivities = subspace.sensitivities
        self.tables = make_tables(ranks, self.sensitivities.blocks, self.sensitivities.index, self.sensitivities.noise)
        self.rank = self.sensitivities.blocks.shape[2]
        self.rows = len(self.sensitivities.index.row_start)
        self._squares = [ranks.shared((self.blocks, self.rank, self.rank)) for _ in range(5)]
        self.objective, self._factors, self._metrics, self._tabled_factors, self._tabled_metrics = self._squares
        self._each_block(self.objective, lambda block: subspace.metric(block, problem.weights))
        self._normals = DesignNormals(self.sensitivities)
        self._factorised: tuple[bytes, float] | None = None
        self._design: np.ndarray | None = None  # the factorised one, unless it has shares
        self.trail: list[np.ndarray] = []  # the design that the tables were built for, then those they were updated to

    def keep_to(self, stability: Stability) -> None:
        super().keep_to(stability)
        self.problem = replace(self.problem, shard=stability.part_of(self._all_candidates, self.ranks.threads))

    def round_sizes(self, budget: Budget) -> RoundSizes:
        return table_round_sizes(self.blocks, self.rows, self.rank, self.problem.candidates, budget)

    def _rate(self, arrays: np.ndarray, repeats: float) -> Rating:
        leaders, damping = distinct(self.symmetry.lead(arrays)), self.problem.constraint.damping
        amounts = repeats * self.symmetry.images(leaders)

        def resolved(block: int) -> list[float]:
            factor = self.inverse_factor(DesignNormals(self.sensitivities).of(leaders, amounts, block))
            metric = self.objective[block]
            unresolved = np.vdot(factor, times_lower(metric, factor, transposed=True).T), np.vdot(factor, factor)
            return [np.trace(metric) - damping * unresolved[0], self.rank - damping * unresolved[1]]

        quality, trace = np.sum(self.ranks.map(resolved, range(self.blocks)), axis=0).tolist()
        return Rating(quality, trace / self.symmetry.cells.shape[1])

    def prepare_scoring(self) -> None:
        self.build_tables()

    def pooled(self, arrays: np.ndarray) -> list[PoolTables]:
        rows = self.sensitivities
        variances = rows.noise.deviations(arrays) ** 2
        return [
            PoolTables(arrays, self.symmetry.images(arrays), variances, rows.codes(arrays), rows.index, self.tables)
        ]

    def losses(self, members: np.ndarray) -> np.ndarray:
        pooled = self.pooled(members)
        return self.ranks.on_root(lambda: -Pool(pooled, len(members), 0, self.work).changes)

    def droppable(self, members: np.ndarray) -> np.ndarray:
        return np.ones(len(members), bool)

    def remembered(self, state: State) -> State:
        return state.with_trail(self.trail)

    def _each_block(self, shared: np.ndarray, work: Callable[[int], np.ndarray]) -> None:
        self.ranks.fill(lambda block: np.copyto(shared[block], work(block)), range(self.blocks), shared.__getitem__)

    def inverse_factor(self, normal: np.ndarray) -> np.ndarray:
        """Return L⁻¹ for LLᵀ = normal + λI, in the place of `normal`."""
        normal[np.diag_indices(self.rank)] += self.problem.constraint.damping
        return inverse_cholesky(normal)

    def whiten(self, factor: np.ndarray, metric: np.ndarray) -> np.ndarray:
        """Return λ L⁻¹ W̃ L⁻ᵀ for the `factor` L⁻¹ and the `metric` W̃."""
        half = times_lower(metric, factor, transposed=True)
        return self.problem.constraint.damping * times_lower(half.T, factor, transposed=True)

    def factorise(self, arrays: np.ndarray, shares: np.ndarray | None = None) -> float:
        """Factorise a design, whose arrays may be present only in `shares` from 0 to 1, and return its S_r."""
        amounts = self.symmetry.images(arrays) * (1.0 if shares is None else shares)
        design = arrays.tobytes() + amounts.tobytes()
        self._design = arrays if shares is None else None
        if self._factorised is None or self._factorised[0] != design:
            with self.timer("factorisation"):
                normal = partial(self._normals.of, arrays, amounts)
                self._each_block(self._factors, lambda block: self.inverse_factor(normal(block)))
                self._each_block(self._metrics, lambda block: self.whiten(self._factors[block], self.objective[block]))
                self._factorised = design, float(np.einsum("bii->", self.objective) - np.einsum("bii->", self._metrics))
        return self._factorised[1]

    def resolution(self) -> np.ndarray:
        """Return R_jj of the factorised design for each cell, as far as the subspace sees it."""
        damping, right, left = self.problem.constraint.damping, self.subspace.right, self.subspace.left

        def diagonal(block: int) -> np.ndarray:
            factor = self._factors[block]
            resolved = np.eye(self.rank) - damping * factor.T @ factor
            return np.einsum("ji,ji->j", right[block] @ resolved, left[block])

        return by_cell(self.symmetry, np.array(self.ranks.map(diagonal, range(self.blocks))))

    def build_tables(self, weights: np.ndarray | None = None) -> None:
        """Bring the tables to the factorised design, with the problem's weights by cell or with others."""
        with self.timer("tables"):
            if weights is not None:
                self._factorised = self._design = None
                metric = self.subspace.metric
                self._each_block(self._metrics, lambda block: self.whiten(self._factors[block], metric(block, weights)))
            if self._design is None or not self._update_tables(self._design):
                self.tables.build(self._factors, self._metrics)
                self.trail = []
                self.work["table_flops"] += build_flops(self.blocks, self.rows, self.rank)
            if self._design is not None:
                self.trail.append(self._design)
                self._each_block(self._tabled_factors, self._factors.__getitem__)
                self._each_block(self._tabled_metrics, self._metrics.__getitem__)

    def _update_tables(self, design: np.ndarray) -> bool:
        """Update the tables to the design, unless new ones are cheaper or much more accurate."""
        if not 0 < len(self.trail) <= _MOST_UPDATES:
            return False
        before, after = array_keys(self.trail[-1]), array_keys(design)
        left, joined = self.trail[-1][~np.isin(before, after)], design[~np.isin(after, before)]
        arrays, signs = stack([left, joined]), np.repeat([-1.0, 1.0], [len(left), len(joined)])
        if not 0 < 2 * len(arrays) <= self.rank:
            return not len(arrays)

        def work(block: int) -> np.ndarray:
            rows = self.sensitivities.rows(arrays, block, self.symmetry.images(arrays))
            return update_directions(rows, signs, self._tabled_factors[block], self._tabled_metrics[block])

        directions = self.ranks.shared((self.blocks, self.rank, 2 * len(arrays)))
        self._each_block(directions, work)
        if accurate := not np.isnan(directions[:, 0, 0]).any():
            self.tables.update(directions, signs)
            self.work["table_flops"] += update_flops(self.blocks, self.rows, self.rank, len(arrays))
        self.ranks.release(directions)
        return accurate

    def resume(self, state: State, scoring: Scoring) -> None:
        for step, design in enumerate(state.trail_designs()):
            self.factorise(design)
            self.build_tables()
            if not step:
                self.top(scoring, 256, design)  # a GPU checks its first scores from new tables

    def top(
        self, scoring: Scoring, count: int, taken: np.ndarray, shard: Shard | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the best candidates of all ranks that are not `taken`, best first, and their scores."""
        with self.timer("scoring"):
            self.work["scoring_passes"] += 1
            ranked = self.tables.top(shard or self.problem.shard, scoring, count + len(taken))
            return self._merge(ranked, count, taken)

    def top_by(
        self, score: Callable[[np.ndarray], np.ndarray], scoring: Scoring, count: int, taken: np.ndarray
    ) -> np.ndarray:
        """Return the best (count, 4) candidates by another `score`, which is NaN for the arrays that it rejects."""

        def rank(part: Shard) -> np.ndarray:
            arrays = part.arrays()[0]
            scores = score(arrays := arrays[scoring.status[arrays].sum(axis=1) < BANNED])
            return best(ranked_keys(scores, to_keys(arrays))[~np.isnan(scores)], count + len(taken))

        with self.timer("scoring"):
            parts = self.ranks.threads.map(rank, self.problem.shard.parts(512))
            return self._merge(best(np.concatenate([np.empty(0, RANKED), *parts]), count + len(taken)), count, taken)[0]

    def _merge(self, ranked: np.ndarray, count: int, taken: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Reduce each rank's best `count + len(taken)` to the result of `top`."""
        ranked = self.ranks.best(ranked, count + len(taken))
        ranked = ranked[~np.isin(ranked["key"], array_keys(taken))][:count]
        return from_keys(ranked["key"]), ranked["score"]

    def release(self) -> None:
        """Free the tables; the subspace stays its maker's."""
        self.tables.release()
        for array in self._squares:
            self.ranks.release(array)
        del self._normals
        del self._squares, self.objective, self._factors, self._metrics, self._tabled_factors, self._tabled_metrics

"""Scoring every candidate against a design, through the pair tables.

Each round factorises the design afresh. Its tables are built from that, or updated from the last round's where
few arrays have changed.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpc_erto.candidates.shard import Shard
from hpc_erto.candidates.stability import Stability
from hpc_erto.compute.arrays import Array, to_host
from hpc_erto.compute.batches import each
from hpc_erto.compute.kernels.tables import BANNED, Scoring, best_candidates, quadratic_forms
from hpc_erto.compute.linalg import dense
from hpc_erto.compute.mpi.ranked import RANKED, best, ranked_keys
from hpc_erto.compute.runtime import Runtime
from hpc_erto.compute.threads import Value
from hpc_erto.estimation.constraint import by_cell, too_little_damping
from hpc_erto.estimation.problem import ListedProblem
from hpc_erto.estimation.subspace import Subspace
from hpc_erto.search.engine import Engine, Rating, RoundSizes
from hpc_erto.search.goal import Budget
from hpc_erto.search.pool import Pool
from hpc_erto.search.tables.normals import DesignNormals
from hpc_erto.search.tables.pair_tables import PairTables
from hpc_erto.search.tables.rounds import table_round_sizes
from hpc_erto.search.woodbury import LARGEST_FACTOR, update_directions
from hpc_erto.survey.arrays import array_keys, distinct, from_keys, stack, to_keys

_MOST_UPDATES = 15  # in a row, which bounds the drift


class _Factorised(NamedTuple):
    """A design with each block's L⁻¹, for B = L⁻ᵀL⁻¹, and its L⁻¹ M L⁻ᵀ."""

    arrays: np.ndarray
    amounts: np.ndarray  # the times that each is measured, images counted
    factors: list[Array]
    metrics: list[Array]
    quality: float


class TableEngine(Engine):
    """The engine that scores every listed candidate from a few entries of the pair tables."""

    name = "tables"
    problem: ListedProblem
    _design: _Factorised

    def __init__(self, problem: ListedProblem, subspace: Subspace, runtime: Runtime) -> None:
        super().__init__(problem, runtime)
        self.xp = runtime.xp
        self.subspace = subspace
        self.sensitivities = subspace.sensitivities
        self.tables = PairTables(self.sensitivities, runtime)
        self.rank = self.sensitivities.blocks.shape[2]
        self.rows = len(self.sensitivities.index.row_start)
        self.objective = self.each_block(lambda block: subspace.metric(block, problem.weights))
        self._whole = sum(float(self.xp.trace(metric)) for metric in self.objective)
        self._all_candidates = problem.shard
        self._normals = DesignNormals(self.sensitivities)
        self._tabled: _Factorised | None = None  # the design of the tables, if they can be updated from it
        self._updates = 0

    def each_block(self, work: Callable[[int], Value]) -> list[Value]:
        """Deal out the symmetry blocks, and give every rank all the values."""
        return self.ranks.map(work, range(self.blocks), self.xp)

    def keep_to(self, stability: Stability) -> None:
        super().keep_to(stability)
        self.problem = replace(self.problem, shard=stability.part_of(self._all_candidates))

    def round_sizes(self, budget: Budget) -> RoundSizes:
        return table_round_sizes(self.blocks, self.rows, self.rank, self.problem.candidates, budget)

    def _rate(self, surveys: list[np.ndarray], repeats: float) -> list[Rating]:
        return [self._rating(arrays, repeats) for arrays in surveys]

    def _rating(self, arrays: np.ndarray, repeats: float) -> Rating:
        leaders = distinct(self.symmetry.lead(arrays))
        amounts = repeats * self.symmetry.images(leaders)
        damping = self.problem.constraint.damping

        def unresolved(block: int) -> np.ndarray:
            factor = self.inverse_factor(DesignNormals(self.sensitivities).of(leaders, amounts, block))
            weighted = dense.lower_times(factor, self.objective[block])
            return damping * to_host(self.xp.stack([(factor * weighted).sum(), (factor * factor).sum()]))

        of_quality, of_trace = np.sum(self.each_block(unresolved), axis=0).tolist()
        return Rating(self._whole - of_quality, (self.blocks * self.rank - of_trace) / self.symmetry.cells.shape[1])

    def prepare_scoring(self) -> None:
        self.build_tables()

    def pooled(self, arrays: np.ndarray) -> Pool:
        rows = self.sensitivities
        variances = rows.noise.deviations(arrays)[None] ** 2
        return Pool(arrays, self.symmetry, self.tables.packed[None], rows.index, rows.codes(arrays), variances)

    def losses(self, members: np.ndarray) -> np.ndarray:
        return self.ranks.on_root(self.pooled(members).losses)

    def slopes(self, arrays: np.ndarray) -> np.ndarray:
        """Return cᵀUc / σ² of some arrays, which is the derivative of S_r by the share with which each is measured."""
        forms = quadratic_forms(self.tables.packed, self.sensitivities.index, self.sensitivities.codes(arrays))
        return to_host(forms[:, 1].sum(axis=1)) / self.sensitivities.noise.deviations(arrays) ** 2

    def droppable(self, members: np.ndarray) -> np.ndarray:
        return np.ones(len(members), bool)

    def inverse_factor(self, normal: Array) -> Array:
        """Return L⁻¹ for LLᵀ = normal + λI. This overwrites `normal`."""
        damping = self.problem.constraint.damping
        try:
            return dense.invert_lower(dense.cholesky(dense.plus_diagonal(normal, damping)))
        except np.linalg.LinAlgError:
            raise too_little_damping(damping) from None

    def whiten(self, factor: Array, metric: Array) -> Array:
        """Return λ L⁻¹ W̃ L⁻ᵀ for the `factor` L⁻¹ and the `metric` W̃."""
        return self.problem.constraint.damping * dense.lower_times(factor, dense.lower_times(factor, metric).T)

    def factorise(self, arrays: np.ndarray, shares: np.ndarray | None = None) -> float:
        """Factorise a design, whose arrays may be present only in `shares` from 0 to 1, and return its S_r."""
        amounts = self.symmetry.images(arrays) * (1.0 if shares is None else shares)
        last = getattr(self, "_design", None)
        if last and np.array_equal(last.arrays, arrays) and np.array_equal(last.amounts, amounts):
            return last.quality

        def in_block(block: int) -> tuple[Array, Array]:
            factor = self.inverse_factor(self._normals.of(arrays, amounts, block))
            return factor, self.whiten(factor, self.objective[block])

        with self.timer("factorisation"):
            factors, metrics = map(list, zip(*self.each_block(in_block), strict=True))
            quality = self._whole - float(sum(map(self.xp.trace, metrics)))
        self._design = _Factorised(arrays.copy(), amounts, factors, metrics, quality)
        return quality

    def resolution(self) -> np.ndarray:
        """Return R_jj of the factorised design for each cell, as far as the subspace sees it."""

        def diagonal(block: int) -> Array:
            factor = self._design.factors[block]
            resolved = dense.plus_diagonal(-self.problem.constraint.damping * factor.T @ factor, 1.0)
            return (self.subspace.right[block] @ resolved * self.subspace.left[block]).sum(axis=1)

        return by_cell(self.symmetry, to_host(self.xp.stack(self.each_block(diagonal))))

    def build_tables(self, weights: np.ndarray | None = None) -> None:
        """Bring the tables to the factorised design, with the problem's weights by cell or with others."""
        design = self._design
        plain = weights is None and np.array_equal(design.amounts, self.symmetry.images(design.arrays))
        with self.timer("tables"):
            if weights is not None:
                metrics = self.each_block(lambda n: self.whiten(design.factors[n], self.subspace.metric(n, weights)))
                design = design._replace(metrics=metrics)
            if not (plain and self._update_tables(design.arrays)):
                self.tables.build(design.factors, design.metrics)
                self._updates = 0
        self._tabled = design if plain else None

    def _update_tables(self, design: np.ndarray) -> bool:
        """Update the tables to the design, unless new ones are cheaper or much more accurate."""
        tabled = self._tabled
        if tabled is None or self._updates >= _MOST_UPDATES:
            return False
        before = array_keys(tabled.arrays)
        after = array_keys(design)
        left = tabled.arrays[~np.isin(before, after)]
        joined = design[~np.isin(after, before)]
        arrays = stack([left, joined])
        signs = np.repeat([-1.0, 1.0], [len(left), len(joined)])
        if not 0 < 2 * len(arrays) <= self.rank:
            return not len(arrays)

        def in_block(block: int) -> tuple[Array, Array]:
            rows = self.sensitivities.rows(arrays, block, self.symmetry.images(arrays))
            return update_directions(rows, signs, tabled.factors[block], tabled.metrics[block])

        directions, by_block = zip(*self.each_block(in_block), strict=True)
        factors = to_host(self.xp.stack(by_block))
        if accurate := bool(factors.min() >= 1 / LARGEST_FACTOR and factors.max() <= LARGEST_FACTOR):
            self.tables.update(list(directions), signs)
            self._updates += 1
        return accurate

    def top(
        self, scoring: Scoring, count: int, taken: np.ndarray, shard: Shard | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the best candidates of all ranks that are not `taken`, best first, and their scores."""
        with self.timer("scoring"):
            self.work["scoring_passes"] += 1
            shard = shard or self.problem.shard
            tables = self.tables.packed, self.sensitivities.index, self.sensitivities.noise
            ranked = best_candidates(*tables, scoring, shard.heads, shard.masks, count + len(taken))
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
            parts = each(self.xp, rank, self.problem.shard.parts(512))
            return self._merge(best(np.concatenate([np.empty(0, RANKED), *parts]), count + len(taken)), count, taken)[0]

    def _merge(self, ranked: np.ndarray, count: int, taken: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Reduce each rank's best `count + len(taken)` to the result of `top`."""
        ranked = self.ranks.best(ranked, count + len(taken))
        ranked = ranked[~np.isin(ranked["key"], array_keys(taken))][:count]
        return from_keys(ranked["key"]), ranked["score"]

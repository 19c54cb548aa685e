"""Memory and rough time of listing the candidates, and of the engine that scores them through pair tables."""

from dataclasses import dataclass

import numpy as np

from hpc_erto.candidates.families import FAMILIES
from hpc_erto.candidates.space import CandidateSpace
from hpc_erto.estimation.problem import Model
from hpc_erto.planning.costs import Cluster, Work, figures_bytes
from hpc_erto.search.goal import Goal
from hpc_erto.search.methods.registry import METHODS
from hpc_erto.search.tables.rounds import steps_per_round, table_round_sizes

# Fitted to the benchmark jobs. Too high refuses jobs that would fit; too low lets one run out of memory.
_RANK_OF_COMPLETE = 2.4  # directions for each electrode and decade of eigenvalues
_RANK_OF_PATTERNS = 1.9
_BYTES_PER_WORD = 26  # its head, mask and population
USUAL_READINGS = 20  # for each electrode, where the budget is no number of them
_BASE_READINGS = 5  # for each electrode, in the papers' base
_EXTRA_ROUNDS = 4  # the short ones at the start
_BOUND_ROUNDS = 12
# Seconds on one core.
_TO_LIST_A_CANDIDATE = 1e-7
_TO_SCORE_A_CANDIDATE = 1e-8
_PER_STEP_SQUARED_AND_ROW = 4e-10


@dataclass(frozen=True)
class TableSizes:
    """The sizes that set the cost of a design by tables. Rows, columns and rank are those of one symmetry block."""

    blocks: int
    rows: float  # pairs
    columns: float  # cells
    rank: float
    words: float  # of candidates, over all ranks

    @classmethod
    def of(cls, space: CandidateSpace, model: Model, goal: Goal) -> "TableSizes":
        """Return a job's sizes, with a guess at the subspace's rank."""
        blocks = model.symmetry.order
        rows = model.symmetry.pair_rows(space.measurable)[2][0]
        columns = len(model.symmetry.first_cells)
        # The rank is known only after the comprehensive A. This rule of thumb follows the published cases.
        tolerance = goal.truncation.usual if goal.truncation.stated is None else goal.truncation.stated
        decades = np.log10(1 / (model.damping * max(tolerance, 1e-30))).clip(1)
        streamed = not FAMILIES[space.options.name].patterns
        count = space.layout.count
        rank = min(rows, columns, count * decades * (_RANK_OF_COMPLETE if streamed else _RANK_OF_PATTERNS) / blocks)
        neighbours = space.near.sum(axis=1).astype(float)
        words = (neighbours**2 * (1 + neighbours / 128)).sum() / (3 * blocks) if streamed else rows * count**0.5
        return cls(blocks, rows, columns, rank, words)

    def held_bytes(self) -> float:
        """Return the bytes of S, which a node holds throughout."""
        return 8 * self.blocks * self.rows * self.columns

    def table_bytes(self, rank: float) -> float:
        """Return the bytes that a node holds while it searches in so many directions."""
        return self.held_bytes() + 8 * self.blocks * self.rows * (self.rows + 2 * rank)

    def listing_phases(self, cluster: Cluster) -> list[tuple[float, float]]:
        """Return the shared and the private bytes while Rc is found, and the final figures."""
        shard = _BYTES_PER_WORD * self.words / cluster.ranks
        summing = 8 * (self.rows * self.columns / cluster.ranks + (self.blocks + 1) * self.columns**2)
        counts = 4 * self.blocks * self.rows**2
        figures = figures_bytes(self.columns, self.blocks, cluster)
        return [(self.held_bytes() + counts, shard + summing), (self.held_bytes(), shard + figures)]

    def search_phase(self, cluster: Cluster, bound: bool) -> tuple[float, float]:
        """Return the shared and the private bytes of the search, or of its bound."""
        rank = self.columns if bound else self.rank
        history = 16 * self.rows * steps_per_round(self.rows, self.rank, 0) / cluster.ranks_on_node
        own = self.blocks * (history + 8 * rank * (self.columns + 3 * rank))
        return self.table_bytes(rank / (1 + bound)), own + _BYTES_PER_WORD * self.words / cluster.ranks

    def listing_work(self, candidates: int) -> list[Work]:
        """Return the work up to the subspace."""
        rows = self.rows
        columns = self.columns
        rank = self.rank
        summing = rows * columns * (min(rows, 20 * candidates / self.blocks**2 / rows or rows) + 2 * columns)
        return [
            Work("candidates", core_seconds=_TO_LIST_A_CANDIDATE * candidates / self.blocks),
            Work("comprehensive", self.blocks * summing, on_rank=self.blocks * columns**3),
            Work(
                "subspace",
                2 * self.blocks * rows * columns * rank,
                on_rank=1.5 * self.blocks * rank * (columns + 3 * rank) ** 2,
            ),
        ]

    def search_work(self, goal: Goal, electrodes: int, candidates: int) -> list[Work]:
        """Return the work of the search, and of assessing its result."""
        blocks = self.blocks
        rows = self.rows
        rank = self.rank
        size = goal.budget.fewest_readings or USUAL_READINGS * electrodes
        steps = steps_per_round(rows, rank, size / blocks)
        rounds = _EXTRA_ROUNDS + size / blocks / steps
        if METHODS[goal.method].published:
            growth = max(size / (_BASE_READINGS * electrodes), 1.1)
            rounds = np.log(growth) / np.log1p(max(goal.step, blocks / size))
        elif goal.method == "exchange" and goal.exchange_rounds == "by size":
            rounds += table_round_sizes(blocks, rows, rank, candidates, goal.budget).rounds / 2
        elif goal.method == "exchange":
            rounds += int(goal.exchange_rounds)
        build = blocks * rows * rank * (2.2 * rows + 3 * rank)
        update = min(build, blocks * rows * steps * (3 * rows + 4 * rank))
        tables = (2 + _BOUND_ROUNDS * goal.bound) * build + (rounds - 2) * update
        rounds += _BOUND_ROUNDS * goal.bound
        scoring = rounds * _TO_SCORE_A_CANDIDATE * candidates / blocks
        selection = rounds * _PER_STEP_SQUARED_AND_ROW * steps**2 * rows * blocks
        return [
            Work("search", on_node=tables, core_seconds=scoring, serial_seconds=selection),
            Work("evaluation", 3 * blocks * self.columns**3, on_rank=blocks * self.columns**3),
        ]

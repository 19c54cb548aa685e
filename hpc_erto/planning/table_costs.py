"""Memory and time of the engine that scores through pair tables."""

from dataclasses import dataclass

import numpy as np

from hpc_erto.candidates.families import FAMILIES
from hpc_erto.candidates.space import CandidateSpace
from hpc_erto.parallel.meter import allreduce_bytes
from hpc_erto.planning.costs import Cluster, Memory, Work
from hpc_erto.resolution.normal import SPARSE
from hpc_erto.resolution.pair_index import table_entries
from hpc_erto.resolution.problem import Model
from hpc_erto.search.goal import Goal
from hpc_erto.search.methods.registry import METHODS
from hpc_erto.search.tables.cpu import table_bands
from hpc_erto.search.tables.engine import build_flops, update_flops
from hpc_erto.search.tables.gpu import device_bytes
from hpc_erto.search.tables.rounds import steps_per_round, table_round_sizes

# Fitted to the benchmark jobs. Too high refuses jobs that would fit; too low lets one run out of memory.
_RANK_OF_COMPLETE, _RANK_OF_PATTERNS = 2.4, 1.9  # directions for each electrode and decade of eigenvalues
_BYTES_PER_WORD = 26  # its head, mask and population
# These only shape the estimate of time.
_BAND_WASTE = 0.2
_ENTRIES_PER_CANDIDATE, _SLOWER_WHEN_SPARSE = 2.2, 4  # of Σ ccᵀ; a sparse flop beside a dense one
_USUAL_READINGS, _BASE_READINGS = 20, 5  # for each electrode: of a design for a wanted S_r, and of the papers' base
_EXTRA_ROUNDS, _BOUND_ROUNDS = 4, 12  # the short rounds at the start; the passes of the certificate
# Seconds on one core.
_TO_LIST_A_CANDIDATE, _TO_SCORE_A_CANDIDATE = 1e-7, 1e-8
_PER_STEP_SQUARED_AND_ROW = 4e-10


@dataclass(frozen=True)
class TableSizes:
    """These sizes set the cost of a design by tables. Rows, columns and rank are those of one symmetry block."""

    blocks: int
    rows: float  # pairs
    columns: float  # cells
    rank: float
    words: float  # of candidates, over all ranks

    @classmethod
    def of(cls, space: CandidateSpace, model: Model, goal: Goal) -> "TableSizes":
        """Return a job's sizes, with a guess at the subspace's rank."""
        blocks = model.symmetry.order
        rows, columns = model.symmetry.pair_rows(space.measurable)[2][0], len(model.symmetry.first_cells)
        # The rank is known only after the comprehensive A. This rule of thumb follows the published cases.
        tolerance = goal.truncation.usual if goal.truncation.stated is None else goal.truncation.stated
        decades = np.log10(1 / (model.damping * max(tolerance, 1e-30))).clip(1)
        streamed = not FAMILIES[space.options.name].patterns
        count = space.layout.count
        rank = min(rows, columns, count * decades * (_RANK_OF_COMPLETE if streamed else _RANK_OF_PATTERNS) / blocks)
        neighbours = space.near.sum(axis=1).astype(float)
        words = (neighbours**2 * (1 + neighbours / 128)).sum() / (3 * blocks) if streamed else rows * count**0.5
        return cls(blocks, rows, columns, rank, words)

    def table_flops(self) -> float:
        """Return the flops of building the tables, with those that its bands waste below the diagonal."""
        return build_flops(self.blocks, self.rows, self.rank) + _BAND_WASTE * self.blocks * self.rows**2 * self.rank

    def listing_bytes(self) -> float:
        """Return the peak bytes that a node holds once while it finds Rc and the subspace."""
        pairs, square = self.rows * self.columns, self.columns**2
        counting = 2 * pairs + max(self.rows**2 / 2, 2 * square)
        return 8 * self.blocks * max(counting, pairs + 3 * square + self.rows * self.rank)

    def shared_bytes(self, bound: bool = False) -> float:
        """Return the peak bytes that a node holds once during the whole run."""
        pairs = self.rows * self.columns
        searching = pairs + self.rows**2 + (2 * self.rows + self.columns + 6 * self.rank) * self.rank
        if bound:
            searching += pairs + 4 * self.columns**2
        return max(self.listing_bytes(), 8 * self.blocks * searching)

    def shard_bytes(self, cluster: Cluster) -> float:
        """Return the bytes of one rank's candidates."""
        return _BYTES_PER_WORD * self.words / cluster.ranks

    def memory(self, cluster: Cluster, bound: bool) -> Memory:
        """Return the bytes at the peak, with or without the bound."""
        history = 16 * self.blocks * self.rows * steps_per_round(self.rows, self.rank, 0)
        on_device = device_bytes(self.blocks, self.rows, self.columns if bound else self.rank) + self.shard_bytes(
            cluster
        )
        return Memory(self.shared_bytes(bound) + history, self.shard_bytes(cluster), on_device)


def listing_work(sizes: TableSizes, candidates: int, cluster: Cluster) -> list[Work]:
    """Return the work up to the subspace, where every candidate is listed."""
    blocks, rows, columns, rank = sizes.blocks, sizes.rows, sizes.columns, sizes.rank
    by_block = [1.0] * blocks if blocks > 1 else [1.0] * cluster.threads
    sent = allreduce_bytes(8 * blocks * (rows**2 + 2 * rows * columns + columns**2) / 2, cluster.nodes)
    multiplying = rows**2 * columns + 2 * rows * columns**2
    if 0 < candidates * _ENTRIES_PER_CANDIDATE / blocks < SPARSE * table_entries(int(rows)):
        multiplying = (
            _SLOWER_WHEN_SPARSE * 4 * _ENTRIES_PER_CANDIDATE * candidates / blocks**2 * columns + rows * columns**2
        )
    return [
        Work("candidates", core_seconds=_TO_LIST_A_CANDIDATE * candidates / blocks),
        Work("comprehensive", blocks * multiplying, sent=sent),
        Work("comprehensive", blocks * 2 / 3 * columns**3, 0.5, by_block if blocks > 1 else []),
        Work("subspace", blocks * (columns**2 * rank + 6 * columns * rank**2 + 4 * rank**3), 0.5, by_block),
        Work("subspace", blocks * 2 * rows * columns * rank),
    ]


def table_work(goal: Goal, electrodes: int, sizes: TableSizes, candidates: int, cluster: Cluster) -> list[Work]:
    """Return the work of the search, and of assessing its result."""
    size = goal.budget.fewest_readings or _USUAL_READINGS * electrodes
    steps = steps_per_round(sizes.rows, sizes.rank, size / sizes.blocks)
    rounds = _EXTRA_ROUNDS + size / sizes.blocks / steps
    if METHODS[goal.method].published:
        growth = max(size / (_BASE_READINGS * electrodes), 1.1)
        rounds = np.log(growth) / np.log1p(max(goal.step, sizes.blocks / size))
    elif goal.method == "exchange" and goal.exchange_rounds == "by size":
        rounds += table_round_sizes(sizes.blocks, sizes.rows, sizes.rank, candidates, goal.budget).rounds / 2
    elif goal.method == "exchange":
        rounds += int(goal.exchange_rounds)
    each_update = min(sizes.table_flops(), update_flops(sizes.blocks, sizes.rows, sizes.rank, steps))
    table_flops = 2 * sizes.table_flops() + (rounds - 2) * each_update
    if goal.bound:
        table_flops += _BOUND_ROUNDS * sizes.table_flops()
        rounds += _BOUND_ROUNDS
    selection = _PER_STEP_SQUARED_AND_ROW * steps**2 * sizes.rows * sizes.blocks
    bands = [
        (band.stop - band.start) * (sizes.rows - band.start) for band in table_bands(int(sizes.rows), cluster.workers)
    ]
    sent = rounds * allreduce_bytes(4 * sizes.blocks * sizes.rows * (sizes.rows + sizes.rank), cluster.nodes)
    return [
        Work("search", table_flops, tasks=bands, sent=sent, on_device=True),
        Work("search", core_seconds=rounds * _TO_SCORE_A_CANDIDATE * candidates / sizes.blocks),
        Work("search", serial_seconds=rounds * selection),
        Work("evaluation", 4 * sizes.blocks * sizes.columns**3, tasks=[1.0] * max(sizes.blocks, cluster.threads)),
    ]

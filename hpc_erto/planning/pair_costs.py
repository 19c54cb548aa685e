"""Memory and rough time of sampling the candidates, and of the engine that scans single current dipoles."""

from dataclasses import dataclass

import numpy as np

from hpc_erto.candidates.sampling import sample_size
from hpc_erto.candidates.space import CandidateSpace
from hpc_erto.compute.runtime import Algorithms
from hpc_erto.estimation.comprehensive import RANK_PER_DIMENSION, SPARE_DIRECTIONS
from hpc_erto.estimation.problem import Model
from hpc_erto.estimation.sampled.sample import pilot_rows, sketch_rows
from hpc_erto.planning.costs import Cluster, Work, figures_bytes
from hpc_erto.planning.table_costs import USUAL_READINGS
from hpc_erto.search.goal import Goal
from hpc_erto.search.methods import commands
from hpc_erto.search.pairs.engine import FOR_POOL, pair_round_sizes, precision
from hpc_erto.search.pairs.reach import searched_pairs
from hpc_erto.search.pairs.walks import PROBES

# What is known only during the run, fitted to the benchmark jobs.
_RANK_PER_ELECTRODE_AND_DECADE = 1.9
_RANK_PER_CELL = 0.3  # the lesser of the two holds
_FACTOR_WIDTH = {True: 24, False: 44}  # in a section, and in 3-D
_USUAL_PASSES = 1.2  # of exchange, before it gains too little
_CONVENTIONAL_READINGS = 25  # the most for each electrode
_RATED_SURVEYS = 15  # conventional ones, in the subspace
# Seconds on one core.
_PER_SCAN = 1.5e-3
_PER_WALK = 4e-5
_PER_DRAW = 1.5e-5
_SERIAL_PER_ROUND = 0.02
_SERIAL_PER_READING = 2e-4


@dataclass(frozen=True)
class PairSizes:
    """The sizes that set the cost of a design by scans of single current dipoles."""

    electrodes: int
    cells: int
    pairs: int  # with a row
    all_pairs: int
    rank: int
    itemsize: int
    width: float  # of a cell's factor
    readings: int
    rounds: float
    walks: float  # in a round
    scans: float
    scanned: float  # potential electrodes in a scan
    compared: float  # arrays whose cross terms a round takes
    pilot_rows: int
    sketch_rows: int  # 0 where Rc is estimated by cells

    @classmethod
    def of(cls, space: CandidateSpace, model: Model, goal: Goal, algorithms: Algorithms) -> "PairSizes":
        """Return a job's sizes, with a guess at the subspace's rank."""
        searched = searched_pairs(space.layout.points, space.measurable, algorithms.reach)
        count = space.layout.count
        cells = model.cells.count
        pairs = int(searched.sum()) // 2
        usual = _RANK_PER_ELECTRODE_AND_DECADE * count * max(1.0, np.log10(1 / model.damping))
        rank = cells if goal.truncation.stated == 0 else int(min(usual, _RANK_PER_CELL * cells + 128, cells))
        channels = goal.rules.channels if goal.budget.by_commands else 1
        injections = goal.budget.fewest_readings or USUAL_READINGS * count
        passes = min(commands.passes(goal), _USUAL_PASSES if goal.exchange_rounds == "by size" else np.inf)
        if goal.budget.by_commands:
            in_round = commands.commands_in_round(injections, channels)
            in_scans = commands.scan_sizes(goal, in_round, injections)
            rounds = (1 + passes) * injections / in_round
            compared = 2 * in_round * channels
        else:
            sizes = pair_round_sizes(injections)
            in_scans = FOR_POOL
            rounds = injections / sizes.steps + sizes.rounds * min(1.0, passes)
            compared = sizes.pool + sizes.steps
        sketched = sketch_rows(max(rank - SPARE_DIRECTIONS, rank / 2) / RANK_PER_DIMENSION)
        plain = not model.roughness and model.lowest is None
        return cls(
            electrodes=count,
            cells=cells,
            pairs=pairs,
            all_pairs=int(space.measurable.sum()) // 2,
            rank=rank,
            itemsize=np.dtype(precision(pairs, rank, model.damping, model.roughness)).itemsize,
            width=min(count, _FACTOR_WIDTH[model.cells.planar]),
            readings=channels * injections,
            rounds=rounds,
            walks=in_scans.walks * (in_scans.links + 2) / 12,
            scans=in_scans.scans,
            scanned=min(in_scans.electrodes, searched.sum(axis=1)[:count].mean()),
            compared=compared,
            pilot_rows=pilot_rows(cells, count, model.damping),
            sketch_rows=sketched if plain and sketched < cells else 0,
        )

    def held_bytes(self) -> float:
        """Return the bytes of the factors, which a node holds throughout."""
        return 4 * self.cells * self.width * self.electrodes

    def sampling_phases(self, cluster: Cluster) -> list[tuple[float, float]]:
        """Return the shared and the private bytes while Rc is estimated, and the final figures."""
        own_cells = self.cells / cluster.ranks
        rows = max(self.pilot_rows, self.sketch_rows)
        sketching = 8 * (2 * own_cells + 2.5 * rows) * rows
        by_cells = 0 if self.sketch_rows else 8 * self.cells * (3 * self.cells + 2 * self.rank)
        held = self.held_bytes() + 8 * self.cells * self.rank
        by_electrodes = 90.0 * self.electrodes**2
        figures = figures_bytes(self.cells, 1, cluster)
        return [(self.held_bytes(), by_electrodes + max(sketching, by_cells)), (held, by_electrodes + figures)]

    def search_phase(self, held: float) -> tuple[float, float]:
        """Return the shared and the private bytes of the search, beside those that are `held` already."""
        rank = self.rank
        shared = (self.itemsize * (self.pairs + rank) + 8 * (self.cells + rank)) * rank + 8 * PROBES * self.pairs
        return held + shared, 90.0 * self.electrodes**2 + self.itemsize * self.cells * (rank + 2048) + 8 * rank**2

    def sampling_work(self) -> list[Work]:
        """Return the work of estimating Rc and the subspace from a sample."""
        cells = self.cells
        rank = self.rank
        pilot = self.pilot_rows
        size = self.sketch_rows or cells
        sample = sample_size(cells)
        forming = 10 * self.width * cells * (sample + self.all_pairs + self.pairs)
        summing = 4 * cells * size**2 if self.sketch_rows else sample * cells**2
        return [
            Work("candidates", core_seconds=_PER_DRAW * sample),
            Work("comprehensive", forming + summing + cells * pilot**2 + size**3, on_rank=pilot**3 / 3 + size**3),
            Work(
                "subspace",
                2 * rank * (2 * size**2 + 3 * size * rank + cells * (self.sketch_rows + rank)),
                on_rank=rank**3,
            ),
        ]

    def search_work(self) -> list[Work]:
        """Return the work of the search, and of assessing its result."""
        cells = self.cells
        rank = self.rank
        rounds = self.rounds
        single = self.itemsize / 8
        conventional = min(self.readings, _CONVENTIONAL_READINGS * self.electrodes)
        scanning = 2 * single * self.scans * self.scanned * rank * (rank + 2 * self.scanned)
        updating = rank * (4 * single * PROBES * self.pairs + self.compared * (5 * rank + 2 * self.compared))
        on_host = rounds * (_PER_SCAN * self.scans + _PER_WALK * self.walks)
        both = self.readings + conventional
        figures = cells**2 * (both + cells) / 2 + sum(min(n, cells) * n * cells for n in (self.readings, conventional))
        ratings = single * _RATED_SURVEYS * rank**2
        return [
            Work("subspace", (1 + 2 * single) * cells * rank**2, on_rank=8 * single * rank**3),
            Work("projection", 2 * single * self.pairs * cells * rank),
            Work("search", rounds * scanning, rounds * updating, 0.0, on_host, rounds * _SERIAL_PER_ROUND),
            Work("evaluation", figures + ratings * conventional, on_rank=cells**3 / 4 + ratings * rank / 3),
            Work("evaluation", serial_seconds=_SERIAL_PER_READING * conventional),
        ]

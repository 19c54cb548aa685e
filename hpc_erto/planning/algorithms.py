"""Choosing how a job is computed, from its sizes alone, and the work that follows from the choice."""

import numpy as np

from hpc_erto.candidates.space import CandidateSpace
from hpc_erto.compute.runtime import Algorithms
from hpc_erto.estimation.problem import Model
from hpc_erto.planning.costs import Cluster, Work
from hpc_erto.planning.pair_costs import PairSizes
from hpc_erto.planning.table_costs import TableSizes
from hpc_erto.search.goal import Goal
from hpc_erto.search.methods.registry import METHODS
from hpc_erto.search.pairs.reach import affordable_reach
from hpc_erto.search.state import State
from hpc_erto.site.survey_site import Site

LARGEST_LISTED = 2.5e8  # bytes of Σ ccᵀ, up to which listing the candidates costs less than sampling them
LARGEST_TABLES = 8e9  # bytes
_LAPTOP = Cluster(1, 1, 2, False)  # on which the two engines are compared
_CORE_RATE = 45e9
_WORTH_SCANS = 1.5  # times as fast; tables score every candidate, and so end slightly higher


def algebra_work(
    space: CandidateSpace, model: Model, goal: Goal, algorithms: Algorithms, candidates: int
) -> list[Work]:
    """Return one scenario's work from the candidates on."""
    if algorithms.tables:
        tables = TableSizes.of(space, model, goal)
        return tables.listing_work(candidates) + tables.search_work(goal, space.layout.count, candidates)
    pairs = PairSizes.of(space, model, goal, algorithms)
    preparing = (
        TableSizes.of(space, model, goal).listing_work(candidates) if algorithms.listed else pairs.sampling_work()
    )
    return preparing + pairs.search_work()


def _choose(site: Site, begun: State | None) -> Algorithms:
    goal = site.goal
    space = site.space
    model = site.scenarios[0].model
    reach = (
        affordable_reach(space.layout.points, space.measurable) if goal.search_reach == "by size" else goal.search_reach
    )
    listed = bool(4.0 * (space.measurable.sum() // 2) ** 2 <= LARGEST_LISTED) or goal.bound
    by_scans = Algorithms(False, listed, None if reach == np.inf else reach)
    by_tables = Algorithms()
    if goal.budget.by_commands or len(site.scenarios) > 1:
        return by_scans
    if goal.bound or not METHODS[goal.method].by_scans:
        return by_tables
    if begun is not None:
        return by_tables if begun.engine == "tables" else by_scans
    sizes = TableSizes.of(space, model, goal)
    if goal.search_reach != "by size" or sizes.table_bytes(sizes.rank) > LARGEST_TABLES:
        return by_scans

    def seconds(algorithms: Algorithms, model: Model) -> float:
        work = algebra_work(space, model, goal, algorithms, 0)
        return sum(part.seconds(_LAPTOP, _CORE_RATE) for part in work)

    quicker = _WORTH_SCANS * seconds(by_scans, model.without_symmetry()) < seconds(by_tables, model)
    return by_scans if quicker else by_tables


def choose_algorithms(site: Site, begun: State | None = None) -> tuple[Site, Algorithms]:
    """Return the site as its algorithms need it, and those. Only the tables use mirror symmetry.

    A search that has `begun` keeps its engine, even if the release that began it weighed their costs differently.
    """
    algorithms = _choose(site, begun)
    return site if algorithms.tables else site.without_symmetry(), algorithms

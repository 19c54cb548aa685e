"""Setting up the engine that a run's algorithms and its objective call for."""

import numpy as np

from hpc_erto.candidates.families import membership
from hpc_erto.compute.arrays import Array
from hpc_erto.compute.runtime import Runtime
from hpc_erto.estimation.problem import ListedProblem, Problem
from hpc_erto.estimation.study import Study
from hpc_erto.estimation.subspace import Bases, Subspace, no_truncation
from hpc_erto.search.engine import Engine
from hpc_erto.search.goal import Goal
from hpc_erto.search.pairs.basis import Basis, turned
from hpc_erto.search.pairs.dipoles import DipoleSampler
from hpc_erto.search.pairs.engine import PairEngine, precision
from hpc_erto.search.pairs.reach import searched_pairs
from hpc_erto.search.pairs.scenarios import Scorers
from hpc_erto.search.pairs.scorer import ScenarioScorer
from hpc_erto.search.tables.engine import TableEngine
from hpc_erto.survey.arrays import pairs_of


def search_engine(studies: list[Study], goal: Goal, held: np.ndarray, runtime: Runtime) -> Engine:
    """Return the engine of the run's algorithms, which ends the preparation. `held` is as for `pair_engine`."""
    runtime.store.close()
    if runtime.algorithms.tables:
        return table_engine(studies[0].problem, goal, runtime)
    return pair_engine(studies, goal, held, runtime)


def _for_objective(problem: Problem, directions: list[Array], goal: Goal, runtime: Runtime) -> tuple[Problem, Bases]:
    if goal.objective == "error":
        return problem.for_error(), Bases.for_error(problem.prior, directions, runtime)
    return problem, Bases.for_resolution(directions)


def table_engine(problem: Problem, goal: Goal, runtime: Runtime, truncated: bool = True) -> TableEngine:
    """Return the engine that scores every listed candidate: in the problem's subspace if `truncated`, or over cells."""
    assert isinstance(problem, ListedProblem)
    with runtime.stage("subspace"):
        directions = problem.directions if truncated else no_truncation(problem.sensitivities)
        posed, bases = _for_objective(problem, directions, goal, runtime)
        assert isinstance(posed, ListedProblem)
        rows = posed.sensitivities
        if truncated or posed is not problem:
            rows = rows.projected(bases.projection, runtime)
        return TableEngine(posed, Subspace(rows, bases.right, bases.left), runtime)


def _basis(problem: Problem, goal: Goal, pairs: int, runtime: Runtime) -> tuple[Problem, Basis]:
    """Return the objective's problem, and its basis in the precision of an S of so many pairs."""
    with runtime.stage("subspace"):
        posed, bases = _for_objective(problem, problem.directions, goal, runtime)
        damping = posed.constraint.damping
        dtype = precision(pairs, bases.projection.shape[2], damping, posed.constraint.matrix is not None)
        return posed, turned(bases, posed.weights, damping, dtype, runtime)


def pair_engine(studies: list[Study], goal: Goal, held: np.ndarray, runtime: Runtime) -> PairEngine:
    """Return the engine that scans single current dipoles, for all the scenarios at once.

    `held` are (n, 4) arrays that the scans would not find, whose pairs need rows of S too.
    """
    teams, team = runtime.in_teams(len(studies))
    space = studies[0].candidates.space
    searched = searched_pairs(space.layout.points, space.measurable, runtime.algorithms.reach)
    pairs, codes, _ = space.symmetry.pair_rows(searched | pairs_of(held, len(searched)))
    own: list[ScenarioScorer] = []

    def project(number: int) -> int:
        posed, basis = _basis(studies[number].problem, goal, len(pairs), team)
        own.append(ScenarioScorer(posed, basis, pairs, codes >> 2, studies[number].scenario.weight, team))
        return own[-1].rank

    with runtime.stage("projection"):
        rank = max(teams.map(project))
    each = [study.candidates.limits for study in studies]
    limits = each[0]._replace(
        actual=np.vstack([own.actual for own in each]), min_resistivity=min(own.min_resistivity for own in each)
    )
    sampler = DipoleSampler(space.layout.points, limits.paired, searched, space.roles)
    members = membership(space.layout, space.options, limits)
    scorers = Scorers(teams, own, [study.problem.noise for study in studies], rank)
    return PairEngine(studies[0].problem, scorers, codes >> 2, sampler, members, runtime)

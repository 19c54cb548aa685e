"""How near the best possible design this one is."""

from typing import NamedTuple

import numpy as np

from hpc_erto.candidates.stability import NO_TEST, Stability
from hpc_erto.compute.runtime import Runtime
from hpc_erto.estimation.study import Study
from hpc_erto.search import bound
from hpc_erto.search.engines import table_engine
from hpc_erto.search.goal import Goal
from hpc_erto.search.selection import Selection
from hpc_erto.search.tables.engine import TableEngine


class Certificate(NamedTuple):
    """A certificate bounds the job's objective over every design of the same budget."""

    note: str  # what it holds for, or why there is none
    resolution: float | None = None  # no design has a higher S_r
    error: float | None = None  # no design has a lower expected error


class Relaxation(NamedTuple):
    """The design problem in which arrays may be measured in part, and the best solution that is known."""

    goal: Goal
    stability: Stability
    base: np.ndarray
    room: int  # readings beside the base
    arrays: np.ndarray
    shares: np.ndarray | None = None  # of those arrays, once tables have found them

    def solved(self, engine: TableEngine) -> "Relaxation":
        """Return the relaxation with nearly optimal shares."""
        arrays, shares = bound.relax(engine, self.base, self.arrays, self.room)
        return self._replace(arrays=arrays, shares=shares)


def relaxation_of(selection: Selection, study: Study) -> Relaxation | Certificate:
    """Return the solved relaxation of a selection's problem, or why there is no bound. It needs tables."""
    search = selection.search
    goal = search.goal
    if not goal.bound:
        return Certificate("it is computed only with design.bound = true")
    if study.scenario.model.roughness and goal.objective == "resolution":
        return Certificate("S_r is not concave under a roughness constraint, so none can be proved")
    readings = goal.budget.measurements if goal.budget.by_measurements else len(selection.sequence)
    room = readings - len(study.candidates.base)
    if goal.budget.by_commands:  # as many as any design of those injections could hold
        room = goal.budget.injections * goal.rules.channels
    engine = search.engine
    relaxation = Relaxation(goal, engine.stability, search.base, room, engine.symmetry.lead(selection.state.chosen))
    return relaxation.solved(engine) if isinstance(engine, TableEngine) else relaxation


def certify(relaxation: Relaxation | Certificate, study: Study, runtime: Runtime) -> Certificate:
    """Return the bound on every design of the relaxation's budget."""
    if isinstance(relaxation, Certificate):
        return relaxation
    goal, stability, base, room, *_ = relaxation

    def tables(truncated: bool) -> TableEngine:
        engine = table_engine(study.problem, goal, runtime, truncated)
        engine.keep_to(stability)
        return engine

    if relaxation.shares is None:
        relaxation = relaxation.solved(tables(truncated=True))
    assert relaxation.shares is not None
    value = bound.upper_bound(tables(truncated=False), base, relaxation.arrays, relaxation.shares, room)[1]
    kept = len(study.candidates.base)
    kind = "candidates" if stability is NO_TEST else "stable candidates"
    scope = f"any {room + kept:,} of these {kind}" + (" that include the base" if kept else "")
    if goal.objective == "error":
        return Certificate(scope, error=study.problem.prior.error_at(value))
    return Certificate(scope, resolution=value)

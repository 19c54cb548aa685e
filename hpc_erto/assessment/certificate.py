"""How near the best possible design this one is."""

from typing import NamedTuple

from hpc_erto.candidates.stability import NO_TEST
from hpc_erto.resolution.study import Study
from hpc_erto.runtime.runtime import Runtime
from hpc_erto.search import bound
from hpc_erto.search.engines import table_engine
from hpc_erto.search.selection import Selection
from hpc_erto.search.tables.engine import TableEngine


class Certificate(NamedTuple):
    """A certificate bounds the job's objective over every design of the same budget."""

    note: str  # what it holds for, or why there is none
    resolution: float | None = None  # no design has a higher S_r
    error: float | None = None  # no design has a lower expected error


def certify(selection: Selection, study: Study, runtime: Runtime) -> Certificate:
    """Return the bound on every design of the selection's budget, or why there is none, and free the engine."""
    search, base = selection.search, len(study.candidates.base)
    engine, goal, stability = search.engine, search.goal, search.engine.stability
    if not goal.bound:
        engine.release()
        return Certificate("it is computed only with design.bound = true")
    if study.scenario.model.roughness and goal.objective == "resolution":
        engine.release()
        return Certificate("S_r is not concave under a roughness constraint, so none can be proved")
    room = (goal.budget.measurements if goal.budget.by_measurements else len(selection.sequence)) - base
    if goal.budget.by_commands:  # as many as any design of those injections could hold
        room = goal.budget.injections * goal.rules.channels
    if not isinstance(engine, TableEngine):
        engine.release()
        engine = table_engine(study.problem, goal, runtime)
        engine.keep_to(stability)
    arrays, shares = bound.relax(engine, search.base, engine.symmetry.lead(selection.state.chosen), room)
    engine.release()
    exact = table_engine(study.problem, goal, runtime, truncated=False)
    exact.keep_to(stability)
    value = bound.upper_bound(exact, search.base, arrays, shares, room)[1]
    exact.release()
    kind = "candidates" if stability is NO_TEST else "stable candidates"
    scope = f"any {room + base:,} of these {kind}" + (" that include the base" if base else "")
    if goal.objective == "error":
        return Certificate(scope, error=study.problem.prior.error_at(value))
    return Certificate(scope, resolution=value)

"""How near the best possible design this one is."""

from typing import NamedTuple

from hpc_erto.parallel.devices import Devices
from hpc_erto.run.engines import table_engine
from hpc_erto.run.study import Study
from hpc_erto.search import bound
from hpc_erto.search.search import Search
from hpc_erto.search.state import State
from hpc_erto.search.tables.engine import TableEngine


class Certificate(NamedTuple):
    note: str  # what it holds for, or why there is none
    resolution: float | None = None  # no design has a higher S_r
    error: float | None = None  # no design has a lower expected error


def _obstacle(study: Study) -> str | None:
    site = study.site
    if not site.goal.bound:
        return "it is computed only with design.bound = true"
    if site.roughness and site.goal.objective == "resolution":
        return "S_r is not concave under a roughness constraint, so none can be proved"
    return None


def certify(study: Study, search: Search, state: State, size: int, devices: Devices) -> Certificate:
    """For a design of so many readings. Frees the search's engine."""
    engine, budget = search.engine, search.goal.budget
    if reason := _obstacle(study):
        engine.release()
        return Certificate(reason)
    if budget.by_commands:  # as many as any design of those injections could hold
        size = len(study.base) + budget.injections * search.channels
    room = (budget.measurements if budget.by_measurements else size) - len(study.base)
    if not isinstance(engine, TableEngine):
        engine.release()
        engine = table_engine(study, devices, engine.timer)
    arrays, shares = bound.relax(engine, search.base, engine.symmetry.lead(state.chosen), room)
    engine.release()
    exact = table_engine(study, devices, engine.timer, truncated=False)
    value = bound.certify(exact, search.base, arrays, shares, room)[1]
    exact.release()
    scope = f"any {room + len(study.base):,} of these candidates"
    if len(study.base):
        scope += " that include the base"
    if search.goal.objective == "error":
        return Certificate(scope, error=study.problem.prior.error_at(value))
    return Certificate(scope, resolution=value)

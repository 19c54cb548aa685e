"""Selecting a design: running the job's method on its engine until the budget is spent."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpc_erto.candidates.families import membership
from hpc_erto.candidates.space import CandidateSpace
from hpc_erto.candidates.stability import NO_TEST
from hpc_erto.compute.runtime import Runtime
from hpc_erto.errors import NOTES, InputError
from hpc_erto.estimation.study import Study, resolutions, weighted
from hpc_erto.field.packing import as_chains, joined_at_remotes, pack
from hpc_erto.field.schedule import Procedure, packed_base
from hpc_erto.search.engines import search_engine
from hpc_erto.search.goal import UNLIMITED, Budget, Goal
from hpc_erto.search.methods.registry import rounds, share_done
from hpc_erto.search.search import CandidatesExhausted, Search
from hpc_erto.search.state import DONE, State
from hpc_erto.survey.arrays import distinct, stack
from hpc_erto.survey.sequence import Sequence


class Selection(NamedTuple):
    """A selection is a finished search."""

    search: Search
    state: State  # its last, as a checkpoint holds it
    base: Sequence
    sequence: Sequence  # the base and the chosen arrays in commands, with their geometric factors
    budget: int  # the job's injections, or else the number of readings


def select(
    studies: list[Study], goal: Goal, procedure: Procedure, compared: Callable[[], np.ndarray], runtime: Runtime
) -> Selection:
    """Return the readings that serve the goal best over the weighted scenarios, base included.

    `compared` gives the (n, 4) arrays of the surveys that the engine will be asked to score afterwards.
    """
    space = studies[0].candidates.space
    base = studies[0].candidates.base
    earlier = runtime.resumed
    allowed = goal.budget.injections
    kept = space.sequence(base)
    if goal.budget.by_commands:
        kept = packed_base(kept, procedure)
        goal = replace(goal, budget=_beside_base(goal.budget, kept, procedure))
    held = [base, earlier.chosen if earlier else base, compared() if runtime.algorithms.reach else base]
    engine = search_engine(studies, goal, stack(held), runtime)
    earlier = earlier and earlier.then(engine=engine.name)

    def seconds(state: State) -> float:
        return runtime.ranks.on_root(lambda: procedure.field_seconds(_in_commands(space, goal, kept, state)))

    members = [membership(space.layout, space.options, study.candidates.limits) for study in studies if goal.capped]

    def admits(arrays: np.ndarray) -> np.ndarray:
        turned = space.roles.broken(arrays) & goal.budget.by_commands  # it would leave its command
        offered = engine.can_score(arrays) & engine.stability.holds(arrays)
        return np.all([each.holds(arrays) for each in members], axis=0) & offered & ~turned

    search = Search(engine, goal, space.symmetry.leaders(base), space.layout.points, seconds, admits)
    with runtime.stage("search"):
        state = _run_stably(search, _obeying(search, space, earlier) if earlier else search.start(), studies, runtime)
    selection = _finished(Selection(search, state, kept, kept, allowed), engine.remembered(state), studies, runtime)
    return selection if goal.budget.by_commands else selection._replace(budget=len(selection.sequence))


def _beside_base(budget: Budget, base: Sequence, procedure: Procedure) -> Budget:
    """Return the budget with the injections that the base leaves, or raise InputError if it overruns."""
    if budget.more_may_fit and (seconds := procedure.field_seconds(base)) > budget.seconds:
        raise InputError(
            f"the base takes {seconds / 60:.4g} minutes with its reciprocals, more than the budget's "
            f"{budget.seconds / 60:.4g}"
        )
    if not budget.more_may_fit and base.injections > budget.injections:
        raise InputError(f"the base takes {base.injections:,} injections, more than the budget's {budget.injections:,}")
    return replace(budget, injections=max(0, budget.injections - base.injections))


def _obeying(search: Search, space: CandidateSpace, state: State) -> State:
    """Return a checkpoint's state, cut to the instrument's rules and time, which an earlier release took as wider."""
    if not len(state.commands):
        return state
    given = space.sequence(state.chosen, state.commands)
    chains = as_chains(given, search.goal.rules)
    piloting = search.goal.capped and state.phase == "grow" and not state.placed
    may_exceed = piloting or search.goal.budget.more_may_fit  # the search itself then comes back within the budget
    if chains.injections == given.injections and (may_exceed or given.injections <= search.injections(state)):
        return state
    kept = chains.taking_commands(np.argsort(-chains.sizes, kind="stable")[: search.injections(state)])
    return state.then(chosen=kept.arrays, commands=kept.commands, phase="grow", swaps=0)


def _in_commands(space: CandidateSpace, goal: Goal, base: Sequence, state: State) -> Sequence:
    if goal.budget.by_commands:
        chains = as_chains(base.followed_by(space.sequence(state.chosen, state.commands)), goal.rules)
        return joined_at_remotes(chains, goal.rules) if goal.budget.more_may_fit else chains
    return pack(base.followed_by(space.sequence(space.symmetry.expand(state.chosen))), goal.rules)


def _finished(selection: Selection, state: State, studies: list[Study], runtime: Runtime) -> Selection:
    """Return the selection with this state and its sequence."""
    space = studies[0].candidates.space
    goal = selection.search.goal
    with runtime.stage("ordering"):
        sequence = runtime.ranks.on_root(lambda: _in_commands(space, goal, selection.base, state))
        return selection._replace(state=state, sequence=studies[0].with_factors(sequence))


def started_from(
    selection: Selection, start: Sequence, allowed: np.ndarray, studies: list[Study], runtime: Runtime
) -> list[Selection]:
    """Return selections of the same cost that begin with the base and `start`: improved, filled up, and as they are.

    They use only the electrodes that `allowed` flags. A run that is stopped meanwhile resumes before this step.
    """
    search = selection.search
    goal = selection.search.goal
    first = search.start().then(banned=np.append(~allowed, [False, False]), history=selection.state.history)
    if goal.budget.by_commands:
        first = first.then(chosen=start.arrays, commands=start.commands)
        first = first.then(injections=start.injections) if goal.budget.more_may_fit else first
    else:
        first = first.then(chosen=distinct(search.engine.symmetry.lead(start.arrays)))
        goal = replace(goal, budget=Budget(measurements=selection.budget))
    states = []
    paused = replace(runtime, checkpoint=lambda _: runtime.checkpoint(selection.state))
    for method in dict.fromkeys([goal.method, "greedy"]):
        again = replace(search, goal=replace(goal, method=method, max_electrodes=UNLIMITED))
        with runtime.stage("search"), suppress(CandidatesExhausted):
            states.append(_run(again, first, studies, paused))
    ends = [state.then(phase=DONE, round=selection.state.round + state.round) for state in [*states, first]]
    return [_finished(selection, search.engine.remembered(state), studies, runtime) for state in ends]


def _run_stably(search: Search, state: State, studies: list[Study], runtime: Runtime) -> State:
    """Run the method on the stable candidates if the goal wants that. A mere default gives way if they are too few."""
    if search.goal.stable and not state.unstable:
        search.engine.keep_to(studies[0].stability)
        try:
            return _run(search, state, studies, runtime)
        except CandidatesExhausted as error:
            if search.goal.stable is True:
                raise CandidatesExhausted(f"{error}, or set design.stable = false") from None
        NOTES.warning("too few candidates are stable to fill the budget, so the design is chosen from all of them")
        search.engine.keep_to(NO_TEST)
        search.memo.clear()
        state = search.start().then(unstable=True)
    return _run(search, state, studies, runtime)


def _run(search: Search, state: State, studies: list[Study], runtime: Runtime) -> State:
    """Run the method to its end. A wanted S_r must hold over the cells, not just in the subspace."""
    engine = search.engine
    goal = search.goal
    problem = studies[0].problem
    engine.resume(state)
    while True:
        for state in rounds(search, state):  # noqa: B020
            size, quality = state.history[-1, :2] if len(state.history) else (0, 0.0)
            reached = (
                f"error {problem.prior.error_at(quality):.3f}" if goal.objective == "error" else f"S_r {quality:.3f}"
            )
            runtime.progress.searching(f"{state.phase}: {size:,.0f} arrays, {reached}", share_done(search, state))
            runtime.checkpoint(engine.remembered(state))
        if not search.size(design := search.design(state)):
            raise InputError(
                f"no mirror group fits the budget; raise it to {engine.blocks}, or set design.symmetry = false"
            )
        if not goal.budget.by_quality or search.size(design) >= problem.candidates:
            return state
        wanted = goal.budget.quality
        arrays = engine.symmetry.expand(design)
        shortfall = wanted - weighted(studies, map(Study.relative, studies, resolutions(studies, arrays, runtime)))
        if shortfall <= 0:
            return state
        margin = engine.factorise(design) + 1.5 * shortfall - wanted
        state = state.then(phase="grow", margin=max(margin, 1e-9), budget=0)

"""The design and evaluate pipelines, from a job to its figures. Every rank runs them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.field.packing import pack
from hpc_erto.formats.result import Result
from hpc_erto.formats.summary import Evaluation, Summary
from hpc_erto.job.reading import identity
from hpc_erto.job.schema import Job
from hpc_erto.linalg.choice import choose_solver
from hpc_erto.parallel.devices import Devices
from hpc_erto.parallel.keeper import Keeper
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.run.comparison import compare
from hpc_erto.run.engines import engine_for, table_engine
from hpc_erto.run.folder import RunFolder
from hpc_erto.run.outputs import assemble_result, check_exports, write_outputs
from hpc_erto.run.planning import memory_needed, node_memory, own_cluster, require_room
from hpc_erto.run.progress import Progress
from hpc_erto.run.route import Route, choose_route
from hpc_erto.run.study import Study, prepare
from hpc_erto.run.summary import Certificate, Outcome, counts_by_rank, evaluation
from hpc_erto.search import bound
from hpc_erto.search.engine import Engine
from hpc_erto.search.goal import Budget
from hpc_erto.search.methods.registry import rounds, share_done
from hpc_erto.search.problem import ListedProblem
from hpc_erto.search.search import Search
from hpc_erto.search.state import State
from hpc_erto.search.subspace import Subspace, whole_space
from hpc_erto.search.tables.engine import TableEngine
from hpc_erto.site.survey_site import Site, survey_site
from hpc_erto.survey.arrays import remotes_last, stack


def _affordable(
    ranks: Ranks, job: Job, devices: Devices, sequence: Path | None = None, tables_wanted: bool = False
) -> tuple[Site, Route]:
    """The job's site and its route, unless they would not fit the nodes or the GPUs."""
    available = node_memory(ranks, job)
    site = ranks.on_root(lambda: survey_site(job, (available, ranks.local_size), sequence))
    route = choose_route(site, tables_wanted)
    site = route.site_for(site)
    if sequence is None:
        devices.reserve(memory_needed(site, route, own_cluster(ranks, True)).device)
    require_room(ranks, site, route, own_cluster(ranks, devices.cupy is not None), available)
    return site, route


def design(ranks: Ranks, job: Job, path: Path, resume: bool, overwrite: bool, progress: Progress) -> Summary:
    # PETSc sets a handler for SIGTERM as it loads, so it must come before the folder's.
    devices, solver = Devices(job.compute.device, ranks), choose_solver(job.compute.solver, ranks)
    folder = RunFolder(ranks, path, ranks.on_root(lambda: identity(job)), job.compute.checkpoint_seconds)
    with folder.held():
        earlier = ranks.on_root(lambda: folder.earlier_work(resume, overwrite))
        if isinstance(earlier, Result):
            return earlier.summary
        with progress.stage("site"):
            site, route = _affordable(ranks, job, devices, None, earlier is not None and earlier.by_tables)
            if not site.goal.budget.stated:
                raise InputError("the job has no budget; give design.measurements, relative_resolution or injections")
            ranks.on_root(lambda: check_exports(site))
        keeper = folder.keeper((route.tables, route.listed, solver.name))
        study, subspace = prepare(ranks, solver, site, route, progress, keeper)
        keeper.close()
        assert subspace is not None
        held = stack([study.base, earlier.chosen]) if earlier else study.base
        engine = engine_for(study, subspace, held, devices, progress.stage)
        search = _search_for(study, engine)
        with progress.stage("search"):
            state = _select(study, search, earlier or search.start(), folder, progress)
        arrays = stack(
            [study.base, state.chosen if site.goal.budget.by_commands else site.symmetry.expand(state.chosen)]
        )
        with progress.stage("bound"):
            certificate = _certificate(study, search, subspace, state, len(arrays), devices)
        with progress.stage("evaluation"):
            comparison = compare(study, arrays)
        outcome = Outcome(state, certificate, devices, engine.rank, dict(engine.work), counts_by_rank(ranks))

        def finish() -> Summary:
            with progress.stage("ordering"):
                result = assemble_result(study, comparison, outcome, folder.identity)
            with folder.publishing(engine.remembered(state)) as staging:
                return write_outputs(staging, site, result, progress)

        return ranks.on_root(finish)


def _search_for(study: Study, engine: Engine) -> Search:
    site, goal, rules = study.site, study.site.goal, study.site.procedure.rules
    if goal.budget.by_commands:
        allowed = goal.budget.injections
        spent = len(pack(site.layout.to_numbers(remotes_last(study.base, site.layout.count)), rules))
        if spent > allowed:
            raise InputError(f"the base takes {spent:,} injections, more than design.injections = {allowed:,}")
        goal = replace(goal, budget=Budget(injections=allowed - spent))
    return Search(engine, goal, site.symmetry.leaders(study.base), site.layout.points, rules.channels, rules.chained)


def _select(study: Study, search: Search, state: State, folder: RunFolder, progress: Progress) -> State:
    """Run the method to its end. A wanted S_r must hold over the cells, not just in the subspace."""
    search.engine.resume(state, search.rule(state))
    state = state.with_trail([])
    while True:
        for state in rounds(search, state):  # noqa: B020
            size, quality = state.history[-1, :2] if len(state.history) else (0, 0.0)
            progress.searching(f"{state.phase}: {size:,.0f} arrays, S_r {quality:.3f}", share_done(search, state))
            folder.pause(search.engine.remembered(state))
        if not search.size(search.design(state)):
            raise InputError(
                f"no mirror group fits the budget; raise it to {search.engine.blocks}, or set design.symmetry = false"
            )
        wanted = search.goal.budget.quality
        if not search.goal.budget.by_quality or search.size(search.design(state)) >= study.problem.candidates:
            return state
        shortfall = wanted - study.relative(study.resolution(study.site.symmetry.expand(search.design(state))))
        if shortfall <= 0:
            return state
        margin = search.engine.factorise(search.design(state)) + 1.5 * shortfall - wanted
        state = state.then(phase="grow").counting(margin=max(margin, 1e-9), budget=0)


def _certificate(
    study: Study, search: Search, subspace: Subspace | list[np.ndarray], state: State, size: int, devices: Devices
) -> Certificate:
    """The summary's bound, or the reason that there is none. Frees the search's tables."""
    engine, problem, ranks, budget = search.engine, study.problem, study.ranks, search.goal.budget
    if not search.goal.bound:
        engine.release()
        return Certificate(None, "it is computed only with design.bound = true")
    if problem.constraint.matrix is not None:
        engine.release()
        return Certificate(None, "S_r is not concave under a roughness constraint, so none can be proved")
    room = (budget.measurements if budget.by_measurements else size) - len(study.base)
    assert isinstance(problem, ListedProblem) and isinstance(subspace, Subspace)
    if not isinstance(engine, TableEngine):
        engine.release()
        engine = table_engine(study, subspace, devices, engine.timer)
    arrays, shares = bound.relax(engine, search.base, engine.symmetry.lead(state.chosen), room)
    engine.release()
    exact = table_engine(study, whole_space(ranks, problem.sensitivities), devices, engine.timer)
    value = bound.certify(exact, search.base, arrays, shares, room)[1]
    exact.release()
    scope = f"any {room + len(study.base):,} of these candidates"
    return Certificate(value, f"{scope} that include the base" if len(study.base) else scope)


def evaluate(ranks: Ranks, job: Job, sequence: Path, progress: Progress) -> Evaluation:
    with progress.stage("site"):
        solver = choose_solver(job.compute.solver, ranks)
        # Nothing is scored here, but a missing GPU is still an error.
        site, route = _affordable(ranks, job, Devices(job.compute.device, ranks), sequence)
        # The route is the design's, so that S_r is too; the conventional survey has the sequence's own size.
        site = replace(site, goal=replace(site.goal, budget=Budget()))
    study, _ = prepare(ranks, solver, site, route, progress, Keeper(), searching=False)
    with progress.stage("evaluation"):
        comparison = compare(study, site.sequence)
    return evaluation(study, comparison, progress.seconds)

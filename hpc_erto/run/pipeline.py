"""The design and evaluate pipelines, from a job to its figures. Every rank runs them."""

from dataclasses import replace
from pathlib import Path

from hpc_erto.errors import InputError
from hpc_erto.field.packing import pack
from hpc_erto.formats.result import Result
from hpc_erto.formats.summary import Evaluation, Summary
from hpc_erto.job.reading import identity
from hpc_erto.job.schema import Job
from hpc_erto.linalg.choice import choose_solver
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.run.comparison import compare
from hpc_erto.run.folder import RunFolder
from hpc_erto.run.outputs import assemble_result, check_exports, write_outputs
from hpc_erto.run.planning import affordable_site, peak_memory
from hpc_erto.run.progress import Progress
from hpc_erto.run.study import Study, prepare
from hpc_erto.run.summary import Certificate, Outcome, evaluation
from hpc_erto.search import bound
from hpc_erto.search.engine import Engine
from hpc_erto.search.goal import Budget
from hpc_erto.search.methods.registry import rounds, share_done
from hpc_erto.search.state import Search, State
from hpc_erto.search.subspace import reduce, whole_space
from hpc_erto.search.tables.cpu import MakeTables
from hpc_erto.search.tables.gpu import choose_device
from hpc_erto.survey.arrays import remotes_last, stack


def design(ranks: Ranks, job: Job, path: Path, resume: bool, overwrite: bool, progress: Progress) -> Summary:
    folder = RunFolder(ranks, path, ranks.on_root(lambda: identity(job)), job.compute.checkpoint_seconds)
    with folder.held():
        earlier = ranks.on_root(lambda: folder.earlier_work(resume, overwrite))
        if isinstance(earlier, Result):
            return earlier.summary
        with progress.stage("site"):
            device, make_tables = choose_device(job.compute.device, ranks)
            solver = choose_solver(job.compute.solver, ranks)
            site = affordable_site(ranks, job)
            if not site.goal.budget.stated:
                raise InputError("the job has no budget; give design.measurements, relative_resolution or injections")
            ranks.on_root(lambda: check_exports(site))
        study, normal = prepare(ranks, solver, site, progress)
        folder.pause(None)
        with progress.stage("subspace"):
            problem, kept = study.problem, site.symmetry.leaders(site.base.kept)
            subspace = reduce(ranks, problem.sensitivities, normal, problem.constraint, kept, site.goal.rank_tolerance)
            ranks.release(normal)
            del normal
            search = _search_for(study, Engine(ranks, problem, subspace, make_tables, progress.stage))
        with progress.stage("search"):
            state = _select(study, search, earlier or search.start(), folder, progress)
        arrays = stack(
            [study.base, state.chosen if site.goal.budget.by_commands else site.symmetry.expand(state.chosen)]
        )
        with progress.stage("bound"):
            certificate = _certificate(study, search, state, len(arrays), make_tables)
        with progress.stage("evaluation"):
            comparison = compare(study, arrays)
        outcome = Outcome(state, certificate, device, search.engine.rank, dict(search.engine.work), peak_memory(ranks))

        def finish() -> Summary:
            with progress.stage("ordering"):
                result = assemble_result(study, comparison, outcome, folder.identity)
            with folder.publishing(state) as staging:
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
    search.engine.retrace(state.trail_designs(), search.rule(state))
    state = state.with_trail([])
    while True:
        for state in rounds(search, state):  # noqa: B020
            size, quality = state.history[-1, :2] if len(state.history) else (0, 0.0)
            progress.searching(f"{state.phase}: {size:,.0f} arrays, S_r {quality:.3f}", share_done(search, state))
            folder.pause(state.with_trail(search.engine.trail))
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


def _certificate(study: Study, search: Search, state: State, size: int, make_tables: MakeTables) -> Certificate:
    """The summary's bound, or the reason that there is none. Frees the search's tables."""
    engine, problem, ranks, budget = search.engine, study.problem, study.ranks, search.goal.budget
    if not search.goal.bound:
        engine.release()
        return Certificate(None, "it is computed only with design.bound = true")
    if problem.constraint.matrix is not None:
        engine.release()
        return Certificate(None, "S_r is not concave under a roughness constraint, so none can be proved")
    room = (budget.measurements if budget.by_measurements else size) - len(study.base)
    arrays, shares = bound.relax(engine, search.base, engine.symmetry.lead(state.chosen), room)
    engine.release()
    exact = Engine(ranks, problem, whole_space(ranks, problem.sensitivities), make_tables, engine.timer)
    value = bound.certify(exact, search.base, arrays, shares, room)[1]
    exact.release()
    scope = f"any {room + len(study.base):,} of these candidates"
    return Certificate(value, f"{scope} that include the base" if len(study.base) else scope)


def evaluate(ranks: Ranks, job: Job, sequence: Path, progress: Progress) -> Evaluation:
    with progress.stage("site"):
        solver = choose_solver(job.compute.solver, ranks)
        choose_device(job.compute.device, ranks)  # nothing is scored here, but a missing GPU is still an error
        site = affordable_site(ranks, job.changed("design", injections=None), sequence)
    study, normal = prepare(ranks, solver, site, progress)
    ranks.release(normal)
    with progress.stage("evaluation"):
        comparison = compare(study, site.sequence)
    return evaluation(study, comparison, progress.seconds)

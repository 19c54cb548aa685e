"""The design and evaluate pipelines, from a job to its figures. Every rank runs them."""

from pathlib import Path
from typing import Any

import numpy as np

from hpc_erto.comparison import compare
from hpc_erto.compute.cpu import MakeTables
from hpc_erto.compute.gpu import choose_device
from hpc_erto.compute.ranks import Ranks
from hpc_erto.compute.solvers import choose_solver
from hpc_erto.errors import InputError
from hpc_erto.field.instruments import rules_for
from hpc_erto.field.packing import pack
from hpc_erto.formats.result import Result
from hpc_erto.job import Job
from hpc_erto.job_file import identity
from hpc_erto.outputs import assemble_result, check_exports, write_outputs
from hpc_erto.planning import affordable_site, peak_memory
from hpc_erto.progress import Progress
from hpc_erto.run_folder import RunFolder
from hpc_erto.search import bound
from hpc_erto.search.engine import Engine
from hpc_erto.search.methods import rank_tolerance, rounds, share_done
from hpc_erto.search.state import Search, State
from hpc_erto.search.subspace import reduce, whole_space
from hpc_erto.study import Study, prepare
from hpc_erto.survey.arrays import remotes_last, stack


def design(ranks: Ranks, job: Job, path: Path, resume: bool, overwrite: bool, progress: Progress) -> dict[str, Any]:
    folder = RunFolder(ranks, path, ranks.on_root(lambda: identity(job)), job.compute.checkpoint_seconds)
    with folder.held():
        earlier = ranks.on_root(lambda: folder.earlier_work(resume, overwrite))
        if isinstance(earlier, Result):
            return earlier.summary
        with progress.stage("site"):
            device, make_tables = choose_device(job.compute.device, ranks)
            solver = choose_solver(job.compute.solver, ranks)
            site = affordable_site(ranks, job)
            if not site.job.design.given("measurements", "relative_resolution", "injections"):
                raise InputError("the job has no budget; give design.measurements, relative_resolution or injections")
            ranks.on_root(lambda: check_exports(site))
        study, normal = prepare(ranks, solver, site, progress)
        folder.pause(None)
        with progress.stage("subspace"):
            problem, kept = study.problem, site.symmetry.leaders(site.kept)
            subspace = reduce(
                ranks, problem.sensitivities, normal, problem.constraint, kept, rank_tolerance(job.design)
            )
            ranks.release(normal)
            del normal
            search = _search_for(study, Engine(ranks, problem, subspace, make_tables, progress.stage))
        with progress.stage("search"):
            state = _select(study, search, earlier or search.start(), folder, progress)
        arrays = stack([study.base, state.chosen if job.design.injections else site.symmetry.expand(state.chosen)])
        with progress.stage("bound"):
            certificate = _certificate(study, search, state, len(arrays), make_tables)
        with progress.stage("evaluation"):
            own, usual, figures = compare(study, arrays)
        figures |= certificate | {"device": device, "method": job.design.method, "rounds": state.round}
        figures |= {"peak_memory_bytes": peak_memory(ranks), "subspace_rank": search.engine.rank}
        figures |= {"work": dict(search.engine.work)}

        def finish() -> dict[str, Any]:
            with progress.stage("ordering"):
                result = assemble_result(study, state, own, usual, figures, folder.identity)
            with folder.publishing(state) as staging:
                return write_outputs(staging, site, result, progress)

        return ranks.on_root(finish)


def _search_for(study: Study, engine: Engine) -> Search:
    site, options = study.site, study.site.job.design
    rules = rules_for(site.job.instrument.model, site.job.instrument.channels)
    if options.injections:
        spent = len(pack(site.layout.to_numbers(remotes_last(study.base, site.layout.count)), rules))
        if spent > options.injections:
            raise InputError(
                f"the base takes {spent:,} injections, more than design.injections = {options.injections:,}"
            )
        options = options.model_copy(update={"injections": options.injections - spent})
    return Search(engine, options, site.symmetry.leaders(study.base), site.layout.points, rules.channels, rules.chained)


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
        wanted = search.options.relative_resolution
        if not wanted or search.size(search.design(state)) >= study.problem.candidates:
            return state
        shortfall = wanted - study.relative(study.resolution(study.site.symmetry.expand(search.design(state))))
        if shortfall <= 0:
            return state
        margin = search.engine.factorise(search.design(state)) + 1.5 * shortfall - wanted
        state = state.then(phase="grow").counting(margin=max(margin, 1e-9), budget=0)


def _certificate(study: Study, search: Search, state: State, size: int, make_tables: MakeTables) -> dict[str, Any]:
    """The summary's bound, or the reason that there is none. Frees the search's tables."""
    engine, problem, ranks = search.engine, study.problem, study.ranks
    if not search.options.bound or problem.constraint.matrix is not None:
        engine.release()
        if not search.options.bound:
            return {"bound_note": "it is computed only with design.bound = true"}
        return {"bound_note": "S_r is not concave under a roughness constraint, so none can be proved"}
    room = max(size, search.options.measurements or 0) - len(study.base)
    arrays, shares = bound.relax(engine, search.base, engine.symmetry.lead(state.chosen), room)
    engine.release()
    exact = Engine(ranks, problem, whole_space(ranks, problem.sensitivities), make_tables, engine.timer)
    value = bound.certify(exact, search.base, arrays, shares, room)[1]
    exact.release()
    scope = f"any {room + len(study.base):,} of these candidates" + " that include the base" * bool(len(study.base))
    return {"relative_resolution_bound": value, "bound_note": scope}


def evaluate(ranks: Ranks, job: Job, sequence: Path, progress: Progress) -> dict[str, Any]:
    with progress.stage("site"):
        solver = choose_solver(job.compute.solver, ranks)
        choose_device(job.compute.device, ranks)  # nothing is scored here, but a missing GPU is still an error
        site = affordable_site(ranks, job.changed("design", injections=None), sequence)
    study, normal = prepare(ranks, solver, site, progress)
    ranks.release(normal)
    with progress.stage("evaluation"):
        figures = compare(study, site.sequence)[2]
    unusable = int(np.append(site.failed, [False, False])[site.sequence].any(axis=1).sum())
    figures |= {"readings": len(site.sequence), "readings_on_failed_electrodes": unusable}
    return figures | {"device": "cpu", "seconds": progress.seconds}

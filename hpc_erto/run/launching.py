"""From a job to its pipeline: reading the site, refusing what cannot fit, and taking the output folder."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc_erto.compute.runtime import Runtime
from hpc_erto.errors import InputError
from hpc_erto.formats.registry import read_survey
from hpc_erto.formats.result import Result
from hpc_erto.formats.summary import Evaluation, FitFigures, Summary
from hpc_erto.job.reading import identity
from hpc_erto.job.schema import Job
from hpc_erto.physics.image import GroundImage
from hpc_erto.planning.algorithms import choose_algorithms
from hpc_erto.planning.plan import memory_needed, node_memory, own_cluster, require_room
from hpc_erto.run import pipeline
from hpc_erto.run.folder import RunFolder
from hpc_erto.run.outputs import check_exports, write
from hpc_erto.site.data import with_remotes_of
from hpc_erto.site.sequences import sequence_in
from hpc_erto.site.survey_site import Site, survey_site


def _from_last_survey(job: Job, path: Path, runtime: Runtime) -> tuple[Job, GroundImage, FitFigures]:
    """Return the job that the survey at `path` leaves, that survey's image, and how well it fits."""
    # Most designs need no finite elements, which are slow to import.
    from hpc_erto.inversion.last_survey import job_after, job_to_invert
    from hpc_erto.run.inverting import fit_figures, invert_files

    inverted = invert_files(runtime.ranks.on_root(lambda: job_to_invert(job, path)), [path], runtime)[1]
    return job_after(job, inverted), inverted.image, fit_figures(inverted)


def load_site(job: Job, runtime: Runtime, data_given: bool = False) -> tuple[Site, Runtime]:
    """Return the job's site, and the runtime with its algorithms, unless they would not fit the nodes or the GPUs.

    `data_given` says that a sequence is to be evaluated.
    """
    ranks = runtime.ranks
    image = None
    fit = None
    available = node_memory(ranks, job.compute.memory_gb)
    if job.ground.survey:
        ranks.on_root(lambda: survey_site(job, (available, ranks.local_size), 0, data_given))  # bad keys fail first
        job, image, fit = _from_last_survey(job, job.ground.survey, runtime)
    site = ranks.on_root(lambda: survey_site(job, (available, ranks.local_size), data_given=data_given, image=image))
    site = replace(site, last_survey=fit)
    site, algorithms = choose_algorithms(site, runtime.resumed)
    if runtime.xp is not np:
        runtime.devices.reserve(memory_needed(site, algorithms, own_cluster(runtime)).device)
    cluster = own_cluster(runtime)
    require_room(ranks, site, algorithms, cluster, available)
    return site, replace(runtime, algorithms=algorithms)


def prepare_design(job: Job, folder: RunFolder, runtime: Runtime) -> tuple[Site, Runtime]:
    """Return a site that can be designed and exported, and a runtime that keeps its checkpoints in the held folder."""
    with runtime.stage("site"):
        site, runtime = load_site(job, replace(runtime, store=folder.store("survey")))
        if not site.goal.budget.stated:
            raise InputError(
                "the job has no budget; give design.minutes, injections, measurements or relative_resolution"
            )
        runtime.ranks.on_root(lambda: check_exports(site))
    store = folder.store((runtime.algorithms.tables, runtime.algorithms.listed))
    return site, replace(runtime, store=store, checkpoint=folder.pause)


def design_job(job: Job, path: Path, resume: bool, overwrite: bool, runtime: Runtime) -> Summary:
    """Design the job into the folder at `path`, from its checkpoint if there is one to `resume`."""
    ranks = runtime.ranks
    folder = RunFolder(ranks, path, ranks.on_root(lambda: identity(job)), job.compute.checkpoint_seconds, overwrite)
    with folder.held():
        earlier = ranks.on_root(lambda: folder.earlier_work(resume, overwrite))
        if isinstance(earlier, Result):
            return earlier.summary
        ranks.on_root(lambda: folder.require_free_for_design(job.output))
        site, runtime = prepare_design(job, folder, replace(runtime, resumed=earlier))
        return write(job, pipeline.design(site, runtime), folder, runtime)


def evaluate_job(job: Job, path: Path, runtime: Runtime) -> Evaluation:
    """Evaluate the sequence at `path`. The algorithms are those of the job's design, so that S_r is the same too."""
    with runtime.stage("site"):
        survey = runtime.ranks.on_root(lambda: read_survey(path))  # before any mesh is made, so a bad file fails fast
        job = runtime.ranks.on_root(lambda: with_remotes_of(job, survey, path))
        site, runtime = load_site(job, runtime, data_given=True)
        sequence = sequence_in(site.matcher.matched(survey, path).survey, site.layout, site.procedure.rules)
    return pipeline.evaluate(site, sequence, runtime)

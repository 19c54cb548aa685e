"""The next cycle's sequence: an ordinary design of the job, with a ground, an aim and a base handed to it."""

from dataclasses import replace

import numpy as np

from hpc_erto.candidates.limits import Limits
from hpc_erto.candidates.space import limits_in
from hpc_erto.compute.runtime import Runtime
from hpc_erto.compute.stage_store import StageStore
from hpc_erto.errors import NOTES
from hpc_erto.estimation.study import Scenario
from hpc_erto.field.schedule import packed_base
from hpc_erto.inversion.likelihood import split
from hpc_erto.job.schema import Job, NoiseKeys
from hpc_erto.monitoring.aiming import aimed, believed_deviations
from hpc_erto.monitoring.baseline import Baseline
from hpc_erto.monitoring.carrying import carried, share_spent
from hpc_erto.monitoring.installation import Installation
from hpc_erto.physics.ground import solve_ground
from hpc_erto.run import pipeline
from hpc_erto.run.folder import RunFolder
from hpc_erto.run.launching import prepare_design
from hpc_erto.run.summary import Design
from hpc_erto.search.goal import WELL_USED
from hpc_erto.search.methods.registry import METHODS
from hpc_erto.site.survey_site import Site
from hpc_erto.survey.arrays import KINDS
from hpc_erto.survey.sequence import Sequence


def _for_next_cycle(job: Job, installation: Installation, baseline: Baseline, aiming: bool) -> Job:
    """Return the job with a budget, if it has none, and with the objective of an aim.

    The baseline takes the place of a ground.survey, and gives the noise and the prior as that would.
    """
    site = installation.site
    in_use = installation.in_use
    method = METHODS[job.design.method]
    job = job.changed("design", symmetry=False)
    if "arrays" not in job.candidates.model_fields_set and not job.candidates.file:
        remotes = np.unique((in_use.arrays >= in_use.electrodes).sum(axis=1))
        job = job.changed("candidates", arrays=[KINDS[count] for count in remotes])
    if job.ground.survey:
        noise, prior, _ = split(baseline.posterior.sizes)
        job = job.changed("ground", survey=None)
        job = job.model_copy(update={"noise": job.noise or NoiseKeys(**noise._asdict()), "prior": prior.as_keys()})
    if not site.goal.budget.stated and method.by_scans and site.procedure.rules.channels > 1:
        job = job.changed("design", injections=in_use.injections)
    elif not site.goal.budget.stated or (aiming and site.goal.budget.by_quality):
        job = job.changed("design", measurements=len(in_use), relative_resolution=None)
    if aiming:
        job = job.changed(
            "design", objective="error", bound=False, method=job.design.method if method.by_scans else "exchange"
        )
    return job


def _stated(limits: Limits, job: Job) -> Limits:
    """Return only those limits that the job states. Defaults are for new readings, and drop none that is running."""
    keys = job.candidates
    return limits._replace(
        max_factor=limits.max_factor if keys.given("max_dipole_n", "max_geometric_factor") else np.inf,
        max_error=limits.max_error if keys.given("max_geometric_error") else np.inf,
    )


def _without_spare_time(site: Site, kept: Sequence) -> Site:
    """Return the site with the budget that these readings fill. Packing may need fewer commands than they had."""
    injections = packed_base(kept, site.procedure).injections
    goal = replace(site.goal, budget=replace(site.goal.budget, injections=injections))
    return replace(site, goal=goal, record=site.record | {"design": site.record["design"] | {"injections": injections}})


def _in_image(scenario: Scenario, baseline: Baseline) -> Scenario:
    """Return a solved scenario with the baseline's image as its ground. Its geometric factors stay the job's."""
    ground = scenario.ground
    own = scenario.ground.response
    assert own is not None
    resistances, sensitivities = baseline.imager.tables(baseline.posterior.model, ground.cells)
    name = f"finite-element, {ground.cells.dimensions}, in the baseline's image"
    response = replace(own, name=name, resistances=resistances, sensitivities=sensitivities)
    return replace(scenario, ground=replace(ground, response=response))


def _with_aim(
    scenarios: list[Scenario], baseline: Baseline, changes: list[np.ndarray], in_use: Sequence
) -> list[Scenario]:
    ground = scenarios[0].ground
    assert ground.response is not None
    deviations = believed_deviations(ground.cells, changes, ground.layout.spacing)
    priors = (aimed(each.model.prior, deviations, baseline, ground.response, in_use.arrays) for each in scenarios)
    return [replace(each, model=replace(each.model, prior=own)) for each, own in zip(scenarios, priors, strict=True)]


def next_design(
    job: Job, installation: Installation, baseline: Baseline, changes: list[np.ndarray], folder: RunFolder,
    runtime: Runtime,
) -> tuple[Design, Runtime]:  # fmt: skip
    """Return the design that goes on from the sequence in use, and the runtime with its algorithms.

    With any `changes`, all but the core is aimed at them. Readings are chosen in the baseline's image; where there are
    none to choose, the figures stay those of the job's own ground. Every rank must call this.
    """
    aiming = bool(changes)
    in_use = installation.in_use
    site, runtime = prepare_design(_for_next_cycle(job, installation, baseline, aiming), folder, runtime)
    runtime = replace(runtime, store=StageStore())  # the folder's is only for what the job alone decides
    first, *others = site.scenarios
    response = solve_ground(first.ground, first.model.symmetry, runtime)
    first = replace(first, ground=replace(first.ground, response=response))
    limits = limits_in(site.space, first.ground, response)
    stated = _stated(limits, job)
    share = job.monitoring.core if aiming else None
    base = runtime.ranks.on_root(lambda: carried(site, limits, stated, in_use, installation.core, share))
    lost = ~np.isin(in_use.keys, base.kept.keys)
    if not aiming and lost.any() and not in_use.using(site.space.failed).any():
        NOTES.warning("%d readings of the sequence in use are beyond the job's limits or its budget", lost.sum())
    if not (aiming or lost.any() or installation.site.goal.budget.stated) and site.goal.budget.by_commands:
        site = _without_spare_time(site, base.kept)
        spare = False
    else:
        spare = runtime.ranks.on_root(lambda: share_spent(base.kept, site)) < WELL_USED
    if aiming or spare or lost.any() or job.ground.survey:
        first = _in_image(first, baseline)
    scenarios = _with_aim([first, *others], baseline, changes, in_use) if aiming else [first, *others]
    return pipeline.design(replace(site, scenarios=scenarios, base=base), runtime), runtime

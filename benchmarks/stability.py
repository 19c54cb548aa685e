"""The remedies for unstable arrays, tried on models that no other benchmark uses.

python benchmarks/stability.py [SITE ...]
"""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest import mock

import numpy as np
from harness import ROOT
from records import record
from trials import FOR_CHOOSING, NOISE, SITES, designed, difference, imaging, job_of, model

from hpc_erto.candidates import stability
from hpc_erto.candidates.space import CandidateSpace
from hpc_erto.compute.runtime import Runtime
from hpc_erto.job.reading import load_job
from hpc_erto.run import pipeline
from hpc_erto.site.survey_site import survey_site
from hpc_erto.survey.arrays import array_keys, superpose
from hpc_erto.trial.measures import log_error
from hpc_erto.trial.models import measured, simulated_resistances, true_image

sys.path.append(str(ROOT / "tests"))
from exact_grounds import negative_shares

MODELS = {"line": 10, "grid": 6, "cross-hole": 10}
USUAL_DEVIATION = 0.7


def within_spread(job: dict[str, Any], runtime: Runtime) -> AbstractContextManager[Any]:
    """Within this context, the candidates are those that vary under the prior no more than the ground does."""
    site = survey_site(load_job(job), (np.inf, 1)).without_symmetry()
    study = pipeline.study(site, site.scenarios[0], runtime)
    prior = study.problem.prior
    arrays = study.problem.shard.arrays()[0]
    pairs = study.response.sensitivities(np.arange(len(prior.places)))
    values, vectors = np.linalg.eigh(prior.covariance.dense(np))
    whitened = np.tensordot(pairs, vectors * np.sqrt(values), (0, 0)).astype(np.float32)
    spreads = np.concatenate(
        [np.linalg.norm(superpose(whitened, part), axis=1) for part in np.array_split(arrays, 2000)]
    )
    kept = arrays[spreads <= prior.deviation * np.abs(superpose(study.response.resistances, arrays))]
    keys = np.sort(array_keys(kept))
    limits = CandidateSpace.limits
    return mock.patch.object(CandidateSpace, "limits", lambda *arguments: limits(*arguments)._replace(listed=keys))


def remedies(name: str, runtime: Runtime) -> Iterator[tuple[str, dict[str, Any], AbstractContextManager[Any]]]:
    """Each remedy's name, its job, and the context to design that in."""
    free = job_of(name, stable=False)
    yield "none", free, nullcontext()
    if name == "line":
        yield "no gamma arrays", free | {"candidates": {"set": "complete", "gamma": False}}, nullcontext()
    yield "prior spread ≤ 0.7", free, within_spread(free, runtime)
    for contrast in (3, 7, 10):
        across = np.log(contrast) / USUAL_DEVIATION
        yield f"contacts of {contrast}", job_of(name), mock.patch.object(stability, "DEVIATIONS_ACROSS", across)


def compare(name: str) -> None:
    job = job_of(name)
    results = {}
    with imaging(job) as (imager, runtime):
        for remedy, own, context in remedies(name, runtime):
            with context:
                results[remedy] = designed(own)
        errors, negative = ({remedy: [] for remedy in results} for _ in range(2))
        for number in range(MODELS[name]):
            geology = model(imager.site, FOR_CHOOSING, number)
            resistances = simulated_resistances(load_job(job), geology, runtime)
            true = true_image(geology, imager.site.ground)
            for remedy, result in results.items():
                readings = measured(result.sequence, resistances, NOISE, [FOR_CHOOSING, number])
                errors[remedy].append(log_error(true, imager.invert(readings).image.resistivities, imager.site.shares))
                negative[remedy].append(np.mean(superpose(resistances, readings.arrays) * readings.values["k"] < 0))
    rows = []
    for remedy, result in results.items():
        sequence = result.sequence
        exact = ""
        if not result.buried.any():
            exact = f"{100 * np.mean(negative_shares(result.electrodes, sequence.arrays, sequence.values['k'])):.2f}"
        against = difference(errors[remedy], errors["none"]) if remedy != "none" else ""
        figures = f"{100 * np.mean(negative[remedy]):.2f}", f"{result.summary['expected_error']:.3f}"
        rows.append([remedy, exact, *figures, f"{np.mean(errors[remedy]):.3f}", against])
    headings = ["negative over exact grounds (%)", "over the models (%)", "expected error", "real error", "less none's"]
    record(f"stability-{name}", [f"{name}, {MODELS[name]} models", *headings], rows)


if __name__ == "__main__":
    for site in sys.argv[1:] or SITES:
        compare(site)

"""The imaging trial: simulate both surveys over a test model, invert them, and measure the images.

Data come from this package's finite elements and are inverted with pyGIMLi's, so mesh and program both differ.
"""

import json
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from hpc_erto.errors import NOTES, InputError
from hpc_erto.field.noise import MODELLING_ERROR, USUAL_NOISE, NoiseModel
from hpc_erto.formats.result import Result, read_result, write_hdf5
from hpc_erto.formats.text.files import write_lines
from hpc_erto.job.ground_keys import BlockKeys
from hpc_erto.job.schema import Job, TrialKeys
from hpc_erto.parallel.machine import available_memory
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.physics.cells import Cells
from hpc_erto.physics.ground import Ground, solve_ground
from hpc_erto.physics.regions import Places
from hpc_erto.report import trial_figures
from hpc_erto.report.page import write_report
from hpc_erto.resolution.problem import Model
from hpc_erto.resolution.study import Scenario
from hpc_erto.runtime.progress import Progress
from hpc_erto.runtime.runtime import Runtime
from hpc_erto.site.goals import trial_noise
from hpc_erto.site.survey_site import survey_site
from hpc_erto.survey.arrays import superpose
from hpc_erto.survey.layout import Layout
from hpc_erto.survey.sequence import Sequence
from hpc_erto.trial.inversion import Inverter, image_cells, import_pygimli
from hpc_erto.trial.measures import image_measures, paired


def _test_scenario(job: Job, options: TrialKeys, result: Result) -> Scenario:
    if job.ground.walls or job.ground.mesh or job.ground.closed or job.ground.water:
        raise InputError(
            "`trial` works on open ground with a generated mesh, not with ground.walls, mesh, closed or water"
        )
    geology = {key: getattr(options, key) for key in ("resistivity", "layers", "blocks", "circles")}
    job = job.changed("ground", **geology, resistivity_file=None, physics="finite-element").changed(
        "design", symmetry=False
    )
    site = survey_site(job.model_copy(update={"scenarios": []}), (available_memory(), 1))
    positions = site.layout.positions
    if positions.shape != result.electrodes.shape or np.abs(positions - result.electrodes).max() > 1e-6:
        raise InputError("the result was designed for other electrodes than this job's; design the job first")
    return site.scenarios[0]


def _true_image(ground: Ground, cells: Cells, options: TrialKeys) -> np.ndarray:
    """Return the mean log resistivity of each cell, from points spread through it."""
    bounds = np.where(np.isfinite(cells.bounds), cells.bounds, 0.0)
    shares = np.stack(np.meshgrid(*[[1 / 6, 1 / 2, 5 / 6]] * 3), axis=-1).reshape(-1, 1, 3)
    points = (bounds[:, 0] + shares * (bounds[:, 1] - bounds[:, 0])).reshape(-1, 3)
    values = Places.at(ground.terrain.place(points), ground.layout.frame, ground.terrain, cells.planar).resistivities(
        options.geology()
    )
    return cells.on_grid(np.exp(np.log(values).reshape(len(shares), -1).mean(axis=0)))


def _surveys(result: Result) -> dict[str, Sequence]:
    designed = result.sequence.without_repeats()
    if not len(result.conventional):
        raise InputError("no conventional array fits this layout, so there is nothing to compare the design with")
    if len(result.conventional) < 0.97 * len(designed):
        message = "only %d conventional arrays exist within the limits, against the design's %d"
        NOTES.warning(message, len(result.conventional), len(designed))
    return {"conventional": result.conventional, "designed": designed}


def random_model(options: TrialKeys, layout: Layout, model: Model, number: int) -> TrialKeys:
    """Return the test model with three to five more blocks under the electrodes, at contrasts of 2.5 to 10."""
    random, blocks = np.random.default_rng([options.seeds[0], number]), list(options.blocks)
    low, high = layout.positions.min(axis=0), layout.positions.max(axis=0)
    deepest = model.cells.centres[model.prior.shares[: model.cells.count] > 1e-9, 2].max()
    for _ in range(random.integers(3, 6)):
        sides = {}
        for name, start, length in zip(("x", "y", "depth"), (*low[:2], 0.0), (*(high - low)[:2], deepest), strict=True):
            size = max(layout.spacing, length * random.uniform(0.1, 0.3 if name == "x" else 0.5))
            first = start + random.uniform() * max(0.0, length - size)
            if length > layout.spacing:
                sides[name] = [round(float(first), 3), round(float(first + size), 3)]
        contrast = 10 ** (random.choice([-1, 1]) * random.uniform(0.4, 1.0))
        blocks.append(BlockKeys(resistivity=float(options.resistivity * contrast), **sides))
    return options.model_copy(update={"blocks": blocks})


def image_surveys(
    job: Job, result: Result, surveys: dict[str, Sequence]
) -> tuple[dict[str, list[dict[str, float]]], dict[str, np.ndarray], NoiseModel]:
    """Return each survey's measures in every run, the first run's grid and images, and the noise.

    A run is one model with one seed of noise. The surveys must hold their geometric factors.
    """
    assert job.trial is not None
    options, first = job.trial, _test_scenario(job, job.trial, result)
    noise, cells = trial_noise(options) or first.noise.model or USUAL_NOISE, image_cells(first.ground)
    inverter = Inverter(first.ground, cells, options)
    runs: dict[str, list[dict[str, float]]] = {name: [] for name in surveys}
    images = {"x": cells.x, "y": cells.y, "depth": cells.depth, "z": cells.corner_elevations(first.ground.terrain)}
    for number in range(options.models or 1):
        geology = random_model(options, first.ground.layout, first.model, number) if options.models else options
        scenario = _test_scenario(job, geology, result) if options.models else first
        table = _resistances(scenario, not options.models, job.compute.threads)
        true = _true_image(scenario.ground, cells, geology)
        images.setdefault("true", true)
        for (name, sequence), seed in product(surveys.items(), options.seeds):
            clean = superpose(table, sequence.arrays)
            draws = np.random.default_rng([seed, number] if options.models else seed).standard_normal(len(clean))
            noisy = clean + noise.deviations(clean) * draws
            apparent, errors = noisy * sequence.values["k"], np.maximum(noise.relative(noisy), MODELLING_ERROR)
            kept = apparent > 0  # as in the field, a negative apparent resistivity is thrown out
            image, misfit = inverter.invert(sequence.taking(kept), apparent[kept], errors[kept])
            images.setdefault(name, image)
            runs[name].append({"readings": int(kept.sum()), **image_measures(true, image), "data_rms_percent": misfit})
    return runs, images, noise


def _resistances(scenario: Scenario, cached: bool, threads: int | None) -> np.ndarray:
    ground = replace(scenario.ground, cached=cached and scenario.ground.cached)
    with Ranks().working(threads) as ranks:
        runtime = Runtime.start(ranks, "cpu", "scipy", Progress(False))
        return solve_ground(ground, scenario.model.symmetry, runtime).resistances


def run_trial(job: Job, folder: Path) -> dict[str, Any]:
    """Write trial.h5 and trial.json into a result's folder, add the trial to its report, and return the measures."""
    if job.trial is None:
        raise InputError("the job has no test model; add a [trial] section with layers, blocks, circles or models")
    import_pygimli()
    options, result = job.trial, read_result(folder)
    runs, images, noise = image_surveys(job, result, _surveys(result))
    figures: dict[str, Any] = {
        "norm": options.norm,
        "noise": noise._asdict(),
        "seeds": options.seeds,
        "models": options.models or 1,
    }
    figures["smoothing"] = options.smoothing or "by marginal likelihood"
    figures |= {name: {key: float(np.mean([run[key] for run in own])) for key in own[0]} for name, own in runs.items()}
    if len(runs["designed"]) > 1:  # the seeds of one model are not independent of each other
        figures["differences"] = paired(
            runs["designed"], runs["conventional"], len(options.seeds) if options.models else 1
        )
    write_hdf5(folder / trial_figures.FILE_NAME, images | {"figures": figures})
    write_lines(folder / "trial.json", [json.dumps(figures | {"by_seed": runs}, indent=2)])
    return figures | {"report": str(write_report(folder, result))}

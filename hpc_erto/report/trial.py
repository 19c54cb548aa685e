"""The imaging trial: simulate both surveys over a test model, invert them, and measure the images.

Data come from this package's finite elements and are inverted by pyGIMLi, so mesh and program both differ.
"""

import json
import logging
from pathlib import Path
from typing import Any

import numpy as np

from hpc_erto.errors import InputError
from hpc_erto.field.noise import NoiseModel
from hpc_erto.formats.result import Result, read_result, write_hdf5
from hpc_erto.formats.text import write_lines
from hpc_erto.job.schema import Job, Trial
from hpc_erto.linalg.solvers import ScipySolver
from hpc_erto.parallel.keeper import Keeper
from hpc_erto.parallel.machine import available_memory
from hpc_erto.parallel.ranks import Ranks
from hpc_erto.physics.cells import Cells
from hpc_erto.physics.finite_element import finite_element
from hpc_erto.physics.regions import Places
from hpc_erto.report import trial_figures
from hpc_erto.report.inversion import Inverter, image_cells, import_pygimli
from hpc_erto.report.measures import image_measures
from hpc_erto.report.page import write_report
from hpc_erto.site.goals import MODELLING_ERROR, trial_noise
from hpc_erto.site.survey_site import Site, survey_site
from hpc_erto.survey.arrays import array_keys, superpose

_DEFAULT_NOISE = 0.02


def _test_site(job: Job, options: Trial, result: Result) -> Site:
    if job.ground.walls or job.ground.mesh or job.ground.closed or job.ground.water:
        raise InputError(
            "`trial` works on open ground with a generated mesh, not with ground.walls, mesh, closed or water"
        )
    geology = {key: getattr(options, key) for key in ("resistivity", "layers", "blocks", "circles")}
    job = job.changed("ground", **geology, resistivity_file=None, physics="finite-element").changed(
        "design", symmetry=False
    )
    site = survey_site(job, (available_memory(), 1))
    if (
        site.layout.positions.shape != result.electrodes.shape
        or np.abs(site.layout.positions - result.electrodes).max() > 1e-6
    ):
        raise InputError("the result was designed for other electrodes than this job's; design the job first")
    return site


def _true_image(site: Site, cells: Cells, options: Trial) -> np.ndarray:
    """The mean log resistivity of each cell, from points spread through it."""
    bounds = np.where(np.isfinite(cells.bounds), cells.bounds, 0.0)
    shares = np.stack(np.meshgrid(*[[1 / 6, 1 / 2, 5 / 6]] * 3), axis=-1).reshape(-1, 1, 3)
    points = (bounds[:, 0] + shares * (bounds[:, 1] - bounds[:, 0])).reshape(-1, 3)
    values = Places.at(site.terrain.place(points), site.layout.frame, site.terrain, cells.planar).resistivities(
        options.geology()
    )
    return cells.on_grid(np.exp(np.log(values).reshape(len(shares), -1).mean(axis=0)))


def _surveys(result: Result) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    surveys = {"conventional": (result.conventional, result.conventional_factors)}
    once = np.sort(np.unique(array_keys(result.sequence), return_index=True)[1])
    if not len(result.conventional):
        raise InputError("no conventional array fits this layout, so there is nothing to compare the design with")
    if len(result.conventional) < 0.97 * len(once):
        message = "only %d conventional arrays exist within the limits, against the design's %d"
        logging.getLogger("hpc_erto").warning(message, len(result.conventional), len(once))
    return surveys | {"designed": (result.sequence[once], result.geometric_factors[once])}


def run_trial(job: Job, folder: Path) -> dict[str, Any]:
    """Write trial.h5 and trial.json into a result's folder, add the trial to its report, and return the measures."""
    if job.trial is None:
        raise InputError("the job has no test model; add a [trial] section with layers, blocks or circles")
    import_pygimli()
    options, result = job.trial, read_result(folder)
    site, surveys = _test_site(job, options, result), _surveys(result)
    assert site.mesh is not None
    a, b = trial_noise(options) or site.noise or NoiseModel(0.0, _DEFAULT_NOISE)
    with Ranks().working(job.compute.threads) as ranks:
        table = finite_element(
            ranks, ScipySolver(ranks), site.mesh, site.terrain, site.layout.points, job.compute.cache, Keeper()
        ).resistances
    cells = image_cells(site)
    inverter, images = Inverter(site, cells, options), {"true": _true_image(site, cells, options)}
    figures: dict[str, Any] = {"norm": options.norm, "noise": {"a": a, "b": b}, "seeds": options.seeds}
    by_seed: dict[str, list[dict[str, float]]] = {name: [] for name in surveys}
    for name, (numbers, factors) in surveys.items():
        clean = superpose(table, site.layout.from_numbers(numbers, str(folder)))
        for seed in options.seeds:
            noisy = clean + (a + b * np.abs(clean)) * np.random.default_rng(seed).standard_normal(len(clean))
            kept = noisy * factors > 0  # as in the field, a negative apparent resistivity is thrown out
            errors = np.maximum(b + a / np.abs(noisy), MODELLING_ERROR)
            image, misfit = inverter.invert(numbers[kept], factors[kept], (noisy * factors)[kept], errors[kept])
            images.setdefault(name, image)
            by_seed[name].append(
                {"readings": int(kept.sum()), **image_measures(images["true"], image), "data_rms_percent": misfit}
            )
        figures[name] = {key: float(np.mean([run[key] for run in by_seed[name]])) for key in by_seed[name][0]}
    grid = {"x": cells.x, "y": cells.y, "depth": cells.depth, "z": cells.corner_elevations(site.terrain)}
    write_hdf5(folder / trial_figures.FILE_NAME, grid | images | {"figures": figures})
    write_lines(folder / "trial.json", [json.dumps(figures | {"by_seed": by_seed}, indent=2)])
    return figures | {"report": str(write_report(folder, result))}

"""The imaging trial: simulate both surveys over a test model, invert them, and measure the images.

The data come from a finer mesh than the inversion's, and from another formulation of the finite elements.
"""

import json
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpc_erto.compute.runtime import Runtime
from hpc_erto.errors import NOTES, InputError
from hpc_erto.field.noise import USUAL_NOISE, NoiseModel
from hpc_erto.formats.folders.publishing import Destination
from hpc_erto.formats.result import Result, read_result, write_hdf5
from hpc_erto.formats.text.files import write_lines
from hpc_erto.inversion.imaging import Imager, Inverted
from hpc_erto.inversion.mending import mended_image
from hpc_erto.job.ground_keys import GeologyKeys
from hpc_erto.job.schema import Job, PriorKeys, TrialKeys
from hpc_erto.planning.plan import node_memory
from hpc_erto.report import trial_figures
from hpc_erto.report.page import drawn, write_report
from hpc_erto.report.rendering import FILE_NAME as REPORT
from hpc_erto.report.wording import costs_as_much
from hpc_erto.site.imaging_site import ImagingSite, imaging_site
from hpc_erto.survey.arrays import any_pole_pole
from hpc_erto.survey.sequence import Sequence
from hpc_erto.trial.measures import image_measures, log_error, paired
from hpc_erto.trial.models import measured, random_model, simulated_resistances, true_image

Run = dict[str, float]


def _site(job: Job, options: TrialKeys, result: Result, memory: tuple[float, int]) -> ImagingSite:
    """Return the site as `invert` has it, with the noise that the trial adds."""
    if job.ground.walls or job.ground.mesh or job.ground.closed or job.ground.water:
        raise InputError(
            "`trial` works on open ground with a generated mesh, not with ground.walls, mesh, closed or water"
        )
    prior = (
        PriorKeys.model_validate(result.summary["prior"])
        if job.ground.survey and "last_survey" in result.summary
        else job.prior
    )
    site = imaging_site(
        job.model_copy(update={"prior": prior}), memory, pole_pole=any_pole_pole(result.sequence.numbers)
    )
    positions = site.layout.positions
    if positions.shape != result.electrodes.shape or np.abs(positions - result.electrodes).max() > 1e-6:
        raise InputError("the result was designed for other electrodes than this job's; design the job first")
    designed_for = result.summary.get("noise")
    noise = site.noise or (NoiseModel(**designed_for) if designed_for else USUAL_NOISE)
    if options.given("noise_a", "noise_b"):
        noise = NoiseModel(options.noise_a or 0.0, options.noise_b or 0.0)
    return replace(site, noise=noise)


def _surveys(result: Result) -> dict[str, Sequence]:
    designed = result.sequence.without_repeats()
    if not len(result.conventional):
        raise InputError("no conventional array fits this layout, so there is nothing to compare the design with")
    return {"conventional": result.conventional, "designed": designed}


def _shown(site: ImagingSite) -> tuple[slice, slice]:
    """Return the rows along y and the columns along x of the cells that lie within a spacing of the electrodes."""
    cells = site.ground.cells
    local = site.layout.local
    reach = 0.999 * site.layout.spacing
    near = [
        np.flatnonzero((edges[1:] > local[:, axis].min() - reach) & (edges[:-1] < local[:, axis].max() + reach))
        for axis, edges in ((1, cells.y), (0, cells.x))
    ]
    rows, columns = (slice(each[0], each[-1] + 1) for each in near)
    return rows, columns


def _on_grid(site: ImagingSite, resistivities: np.ndarray) -> np.ndarray:
    return site.ground.cells.on_grid(resistivities[: site.ground.cells.count])[:, *_shown(site)]


def _edges(site: ImagingSite) -> dict[str, np.ndarray]:
    cells = site.ground.cells
    rows, columns = (slice(span.start, span.stop + 1) for span in _shown(site))
    z = cells.corner_elevations(site.ground.terrain)[:, rows, columns]
    return {"x": cells.x[columns], "y": cells.y[rows], "depth": cells.depth, "z": z}


def _measures(site: ImagingSite, true: np.ndarray, inverted: Inverted) -> Run:
    readings = inverted.readings
    image = inverted.image
    positive = readings.values["r"] * readings.values["k"] > 0
    misfits = (inverted.modelled / readings.values["r"] - 1)[positive]
    return {
        "readings": len(readings),
        "negative_readings": int((~positive).sum()),
        **image_measures(_on_grid(site, true), _on_grid(site, image.resistivities)),
        "log_error": log_error(true, image.resistivities, site.shares),
        "data_rms_percent": 100 * float(np.sqrt(np.mean(misfits**2))),
        "chi_squared": inverted.chi_squared,
    }


def _image_surveys(
    job: Job, options: TrialKeys, site: ImagingSite, surveys: dict[str, Sequence], runtime: Runtime
) -> tuple[dict[str, list[Run]], dict[str, np.ndarray]]:
    """Return each survey's measures in every run, and the first run's images.

    A run is a model with a seed of noise. On several ranks, a team simulates whole models and inverts whole surveys.
    """
    models = options.models or 1
    teams, own = runtime.in_teams(models)
    noise = site.noise
    assert noise
    imager = Imager(site, own)
    pole_pole = any(any_pole_pole(sequence.numbers) for sequence in surveys.values())

    def simulated(number: int) -> tuple[np.ndarray, np.ndarray]:
        geology: GeologyKeys = random_model(options, site, [options.seeds[0], number]) if options.models else options
        return simulated_resistances(job, geology, own, pole_pole), true_image(geology, site.ground)

    grounds = teams.map(simulated)

    def imaged(name: str, number: int) -> tuple[list[Run], np.ndarray]:
        resistances, true = grounds[number]
        runs = []
        images = []
        for seed in options.seeds:
            runtime.progress.say(f"model {number + 1}, seed {seed}: the {name} survey")
            inverted = mended_image(imager, measured(surveys[name], resistances, noise, [seed, number]))
            runs.append(_measures(site, true, inverted))
            images.append(inverted.image.resistivities)
        return runs, images[0]

    # A model that is slow to invert is so for both surveys, so those go to different teams.
    tasks = [[(name, (number + shift) % models) for shift, name in enumerate(surveys)] for number in range(models)]
    found = dict(chain(*teams.map(lambda number: [(task, imaged(*task)) for task in tasks[number]])))
    runs = {name: [run for number in range(models) for run in found[name, number][0]] for name in surveys}
    first = {"true": grounds[0][1]} | {name: found[name, 0][1] for name in surveys}
    return runs, {name: _on_grid(site, image) for name, image in first.items()}


class Trial(NamedTuple):
    """A trial holds both surveys' images of a test model, and their measures."""

    figures: dict[str, Any]  # the means, and how they were found
    runs: dict[str, list[Run]]  # by survey
    grids: dict[str, np.ndarray]  # the first run's images, and the edges of their cells

    def write(self, folder: Path) -> None:
        """Write trial.h5 and trial.json."""
        write_hdf5(folder / trial_figures.FILE_NAME, self.grids | {"figures": self.figures})
        write_lines(folder / "trial.json", [json.dumps(self.figures | {"by_seed": self.runs}, indent=2)])


def image_trial(job: Job, options: TrialKeys, result: Result, runtime: Runtime) -> Trial:
    """Return the trial of a result's two surveys over the models that the options describe."""
    ranks = runtime.ranks
    memory = (node_memory(runtime.ranks, job.compute.memory_gb), runtime.ranks.local_size)
    site = ranks.on_root(lambda: _site(job, options, result, memory))
    assert site.noise
    runs, images = _image_surveys(job, options, site, _surveys(result), runtime)
    figures: dict[str, Any] = {
        "noise": site.noise._asdict(),
        "seeds": options.seeds,
        "models": options.models or 1,
    }
    figures |= {name: {key: float(np.mean([run[key] for run in own])) for key in own[0]} for name, own in runs.items()}
    if len(runs["designed"]) > 1:  # the seeds of one model are not independent of each other
        figures["differences"] = paired(
            runs["designed"], runs["conventional"], len(options.seeds) if options.models else 1
        )
    return Trial(figures, runs, _edges(site) | images)


def run_trial(job: Job, folder: Path, runtime: Runtime) -> dict[str, Any]:
    """Write trial.h5 and trial.json into a result's folder, add the trial to its report, and return the measures."""
    if job.trial is None:
        raise InputError("the job has no test model; add a [trial] section with layers, blocks, circles or models")
    destination = Destination(folder.parent if folder.is_file() else folder, overwrite=None)
    with ExitStack() as stack:
        runtime.ranks.on_root(lambda: stack.enter_context(destination.held()))
        return _tried(job, job.trial, destination, runtime)


def _tried(job: Job, options: TrialKeys, destination: Destination, runtime: Runtime) -> dict[str, Any]:
    result = runtime.ranks.on_root(lambda: read_result(destination.folder))
    runtime.ranks.on_root(lambda: destination.require_free([trial_figures.FILE_NAME, "trial.json", REPORT]))
    ours = result.summary
    theirs = result.summary["conventional"]
    if theirs["measurements"] and not costs_as_much(ours):
        message = "only %d conventional arrays exist within the limits, against the design's %d"
        NOTES.warning(message, theirs["measurements"], ours["measurements"])
    with runtime.stage("trial"):
        trial = image_trial(job, options, result, runtime)

    def publish() -> None:
        with destination.publishing(lambda name: not name.startswith("figures/")) as staging:
            trial.write(staging)
            write_report(staging / REPORT, staging, result, pictures)

    with runtime.stage("output"):
        pictures = drawn(result, runtime.ranks)
        runtime.ranks.on_root(publish)
    figures = trial.figures | {"report": str(destination.folder / REPORT)}
    return figures | ({"critical_path": path} if (path := runtime.critical_path()) else {})

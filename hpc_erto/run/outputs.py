"""Turning a finished design into its result, and the result into its files. Rank 0 does the writing."""

import json
import platform
import tempfile
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import numpy as np

from hpc_erto import __version__
from hpc_erto.compute.progress import Progress
from hpc_erto.compute.runtime import Runtime
from hpc_erto.field.roll_along import whole_survey
from hpc_erto.formats import electrode_table, plain
from hpc_erto.formats.addresses import write_wiring
from hpc_erto.formats.exports.exporting import export_result
from hpc_erto.formats.exports.writing import for_the_crew, write_survey
from hpc_erto.formats.folders.publishing import SUMMARY
from hpc_erto.formats.registry import VTK
from hpc_erto.formats.result import Result, write_result
from hpc_erto.formats.summary import RankCounts, Summary
from hpc_erto.formats.survey_file import counting_labels
from hpc_erto.formats.text.files import write_csv, write_lines
from hpc_erto.formats.text.numbers import decimal
from hpc_erto.job.schema import Job
from hpc_erto.planning.report_costs import gets_trial
from hpc_erto.run.folder import RunFolder, export_file
from hpc_erto.run.summary import Design, counts_by_rank, summarise, timed
from hpc_erto.site.survey_site import Deliverables, Site
from hpc_erto.survey.arrays import remotes_last, stack
from hpc_erto.survey.layout import Layout
from hpc_erto.survey.sequence import Sequence
from hpc_erto.trial.quick import quick_trial


def check_exports(site: Site) -> None:
    """Write a reading of each kind that the design may hold in each of the job's formats, before the search."""
    layout = site.layout
    a, b, m, n = np.flatnonzero(~site.electrodes.unconnected)[:4]
    far = layout.count  # the current remote
    examples = {"four-electrode": [a, b, m, n], "pole-dipole": [a, far, m, n], "pole-pole": [a, far, m, far + 1]}
    arrays = stack([np.array([examples[kind] for kind in site.space.options.arrays]), site.base.kept.arrays])
    sequence = Sequence.on(layout, remotes_last(arrays, layout.count))
    if site.procedure.reciprocals:
        sequence = sequence.followed_by(sequence.reciprocals())
    survey = site.electrodes.holding(sequence).having(
        positions=layout.positions, buried=layout.buried, along_ground=False, remotes=site.remotes
    )
    for name in site.deliverables.formats:
        if name != VTK:
            with tempfile.TemporaryDirectory() as folder:
                write_survey(Path(folder, "trial"), name, survey)


def _history(design: Design, summary: Summary) -> np.ndarray:
    """Return rows of measurements, the objective and the electrodes used, which end at the summary's figures."""
    history = design.search.state.history.copy()
    last = [summary["measurements"], summary["relative_resolution"], summary["electrodes_used"]]
    if design.studies[0].problem.prior.aim:  # the search followed the error of a change, which the summary lacks
        history = history[:0]
    if summary["objective"] == "error":
        history[:, 1] = list(map(design.studies[0].problem.prior.error_at, history[:, 1]))
        last[1] = summary["expected_error"]
    # Where the design shrank and grew again, only its last passage through each size is its history.
    later = np.minimum.accumulate(np.append(history[:, 0], last[0])[::-1])[::-1][1:]
    return np.vstack([history[history[:, 0] < later], last])


def _result(design: Design, summary: Summary, identity: dict[str, str], mpi: str) -> Result:
    site = design.site
    assessment = design.assessment
    problem = design.studies[0].problem
    scenario = design.site.scenarios[0]
    layout = site.layout
    cells = scenario.model.cells
    wiring = site.electrodes.wiring
    assert wiring is not None
    return Result(
        summary=summary,
        job=site.record | {"model": site.record["model"] | {"damping": problem.constraint.damping}},
        identity=identity,
        versions={"hpc-erto": __version__, "python": platform.python_version(), "mpi": mpi}
        | {name: version(name) for name in ("numpy", "scipy", "numba", "h5py")},
        electrodes=layout.positions,
        local_electrodes=layout.local,
        frame=np.vstack([layout.frame.origin, layout.frame.rotation]),
        buried=layout.buried,
        addresses=wiring.addresses,
        names={"labels": site.electrodes.labels, "cables": wiring.cables.tolist(), "guessed": wiring.guessed},
        remotes=site.remotes,
        sequence=design.sequence,
        conventional=assessment.usual.sequence.with_positive_factors(),
        cell_x=cells.x,
        cell_y=cells.y,
        cell_depth=cells.depth,
        cell_z=cells.corner_elevations(scenario.ground.terrain),
        cell_weights=cells.on_grid(scenario.model.cell_weights),
        resolution=cells.on_grid(assessment.own.resolution),
        resolution_conventional=cells.on_grid(assessment.usual.resolution),
        resolution_comprehensive=cells.on_grid(problem.comprehensive),
        history=_history(design, summary),
        error=cells.on_grid(assessment.own_errors.deviations),
        error_conventional=cells.on_grid(assessment.usual_errors.deviations),
        spreads=design.spreads,
        outlook=assessment.outlook.designed if assessment.outlook else None,
        outlook_conventional=assessment.outlook.conventional if assessment.outlook else None,
    )


def result_of(design: Design, by_rank: list[RankCounts], identity: dict[str, str], runtime: Runtime) -> Result:
    """Return all that is stored of a design, whose job has this identity."""
    with runtime.stage("output"):
        return _result(design, summarise(design, by_rank, runtime), identity, runtime.ranks.library)


def _readings_to_try(design: Design) -> list[int]:
    return [len(design.sequence.without_repeats()), len(design.assessment.usual.sequence)]


def write(job: Job, design: Design, folder: RunFolder, runtime: Runtime) -> Summary:
    """Replace the folder's files by those of the design, all at once, and return the summary."""
    site = design.site
    ranks = runtime.ranks
    trial = None
    by_rank = counts_by_rank(ranks)
    if job.output.report and gets_trial(job, site, _readings_to_try(design)):
        trial = quick_trial(job, ranks.on_root(lambda: result_of(design, by_rank, folder.identity, runtime)), runtime)
        by_rank = counts_by_rank(ranks)  # the summary that is published counts the trial's work and memory too

    def publish() -> Summary:
        result = result_of(design, by_rank, folder.identity, runtime)
        with folder.publishing(design.search.state) as staging:
            if trial:
                trial.write(staging)
            return write_files(staging, result, site.layout, site.deliverables, runtime.progress)

    return ranks.on_root(publish)


def _write_roll_along(folder: Path, result: Result) -> None:
    electrodes, rolled = whole_survey(result.electrodes, result.spreads)
    electrode_table.write(folder / "roll_along_electrodes.csv", electrodes)
    plain.write_counted(folder / "roll_along_sequence.csv", rolled)
    places = (f"{place}_{axis}" for place in ("first", "remote_current", "remote_potential") for axis in "xyz")
    rows = []
    times = result.summary["roll_along"]["seconds_by_position"]
    for number, ((offset, remotes, sequence), seconds) in enumerate(zip(result.spreads, times, strict=True), 1):
        metres = [
            decimal(value) if np.isfinite(value) else "" for value in [*result.electrodes[0] + offset, *remotes.flat]
        ]
        rows.append([number, len(sequence), sequence.injections, f"{seconds / 60:.2f}", *metres])
    write_csv(folder / "roll_along_positions.csv", ["position", "readings", "injections", "minutes", *places], rows)


def write_files(folder: Path, result: Result, layout: Layout, wanted: Deliverables, progress: Progress) -> Summary:
    """Write every file of a result, and return its summary with the run's times."""
    with progress.stage("output"):
        plain.write_counted(folder / "sequence.csv", result.sequence)
        electrode_table.write(folder / "electrodes.csv", result.electrodes)
        if (counted := counting_labels(layout.count)) != (survey := result.survey()).labels:
            write_wiring(folder / "wiring.csv", survey, counted)
        if result.spreads:
            _write_roll_along(folder, result)
        # A roll-along always has a file for each position, which is a table if the job names no instrument's format.
        tables = ["csv"] if result.spreads and not any(map(for_the_crew, wanted.formats)) else []
        for name in wanted.formats + tables:
            (folder / "exports").mkdir(exist_ok=True)
            export_result(result, name, folder / export_file(name))
    if wanted.report:
        with progress.stage("report"):
            from hpc_erto.report.page import FILE_NAME as REPORT
            from hpc_erto.report.page import write_report

            write_report(folder / REPORT, folder, replace(result, summary=timed(result.summary, progress)))
    summary = timed(result.summary, progress)
    write_result(folder, replace(result, summary=summary))
    write_lines(folder / SUMMARY, [json.dumps(summary, indent=2)])
    return summary

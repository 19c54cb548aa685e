"""report.html: one self-contained page for a result, or for several."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from hpc_erto.compute.mpi.ranks import ALONE, Ranks
from hpc_erto.compute.mpi.teams import Teams
from hpc_erto.errors import InputError
from hpc_erto.formats.folders.publishing import Destination, publishing_file
from hpc_erto.formats.image import holds_image, read_image
from hpc_erto.formats.result import Result, read_result
from hpc_erto.report import wording
from hpc_erto.report.drawing import Picture
from hpc_erto.report.field_time import time_pictures
from hpc_erto.report.figures import comparison_pictures, crew_pictures, detail_pictures
from hpc_erto.report.image_page import View, write_image_report
from hpc_erto.report.rendering import FILE_NAME, Passage, check_page_name, figures_beside, render
from hpc_erto.report.season_figures import season_pictures
from hpc_erto.report.season_wording import adaptation
from hpc_erto.report.tables import detail_table, kind_name, main_table, objective_key, surveys_in
from hpc_erto.report.trial_figures import stored_trial

_COMPUTED = "These are computed figures for the stated ground, not field results."
_MEANINGS = {
    "expected_error": "The expected error is that of the logarithm of resistivity, over the target or under the "
    f"electrodes; 0.1 is about 10 %. {_COMPUTED}",
    "relative_resolution": "S_r is a survey's resolution as a share of what all candidate arrays together would give, "
    f"averaged over the target or the model. {_COMPUTED}",
}


def _flat(job: dict[str, Any]) -> dict[str, str]:
    """Return the job by dotted key, with files by name alone, since the page goes to clients."""

    def text(key: str, value: Any) -> str:
        if isinstance(value, dict):
            return "{" + ", ".join(f"{name} = {text(name, item)}" for name, item in value.items() if item != []) + "}"
        if isinstance(value, list):
            return "[" + ", ".join(text(key, item) for item in value) + "]"
        if isinstance(value, str):
            return Path(value).name if key != "title" and Path(value).is_absolute() else value
        return f"{value:z.10g}" if isinstance(value, float) else json.dumps(value)

    sections = job | {"scenarios": {str(number): each for number, each in enumerate(job.get("scenarios", []), 1)}}
    return {
        f"{name}.{key}": text(key, value)
        for name, section in sections.items()
        for key, value in section.items()
        if value != []
    }


def _appendices(result: Result) -> dict[str, dict[str, str]]:
    sections: dict[str, list[str]] = {}
    for key, value in _flat(result.job).items():
        sections.setdefault(key.partition(".")[0], []).append(f"{key.partition('.')[2]} = {value}")
    appendices = {"The job": {name: "; ".join(keys) for name, keys in sections.items()}, "Versions": result.versions}
    if found := result.summary.get("adaptation"):
        losses = {f"cable {name}": loss for name, loss in found["loss_of_cable"].items()}
        losses |= {f"electrode {name}": loss for name, loss in found["loss_of_electrode"].items()}
        costs = {
            name: f"{loss['readings']:,} readings; expected error {loss['expected_error']:.4f}"
            for name, loss in losses.items()
        }
        appendices["What each loss would cost the latest cycle"] = costs
    return appendices


def _table_note(summary: Mapping[str, Any]) -> str:
    kinds = ", ".join(map(kind_name, summary["conventional"]["arrays"]))
    meaning = _MEANINGS[objective_key(summary)]
    return f"The best conventional survey is of these arrays: {kinds}. {meaning}" if kinds else meaning


def drawn(result: Result, ranks: Ranks = ALONE) -> list[list[Picture]]:
    """Return the pictures of a result's page. The ranks share the drawing."""
    kinds = [time_pictures, crew_pictures, detail_pictures]
    return Teams(ranks, len(kinds)).map(lambda number: kinds[number](result))


def write_report(path: Path, folder: Path, result: Result, pictures: list[list[Picture]] | None = None) -> None:
    """Write a result's page, and its figures beside it. It shows any trial that is in the `folder`."""
    summary = result.summary
    surveys = surveys_in(summary, "this design")
    objective = objective_key(summary)
    by_time, for_crew, in_detail = pictures or drawn(result)
    passages = []
    if findings := adaptation(summary):  # an installation's reader asks first what has changed
        passages.append(Passage(sentences=findings, boxed=True, pictures=season_pictures(result)))
    passages += [
        Passage("The next cycle's sequence" if findings else "", pictures=by_time[:1]),
        Passage(sentences=wording.for_the_crew(summary), boxed=True),
        Passage(table=main_table(surveys, objective), note=_table_note(summary)),
        Passage(sentences=wording.assumptions(summary), pictures=by_time[1:]),
    ]
    if trial := stored_trial(folder, result):
        passages.append(Passage("Imaging trial", pictures=[trial.picture]))
        passages.append(Passage(table=trial.table))
    passages += [
        Passage(pictures=for_crew),
        Passage("Details", wording.details(summary), detail_table(surveys, objective), pictures=in_detail),
    ]
    subtitle = f"A survey design for {summary['electrodes']:,} electrodes ({summary['layout']})."
    render(path, figures_beside(path), result.job["output"]["title"], subtitle, passages, _appendices(result))


def _write_comparison(path: Path, results: dict[str, Result]) -> None:
    jobs = {name: _flat(result.job) for name, result in results.items()}
    keys = dict.fromkeys(key for job in jobs.values() for key in job)
    differing = [key for key in keys if len({job.get(key) for job in jobs.values()}) > 1]
    objectives = {objective_key(result.summary) for result in results.values()}
    objective = objectives.pop() if len(objectives) == 1 else "relative_resolution"
    figures: dict[str, Mapping[str, Any]] = {name: result.summary for name, result in results.items()}
    choose, best_words = (min, "lowest expected error") if objective == "expected_error" else (max, "highest S_r")
    best = choose(figures, key=lambda name: figures[name][objective])
    leanest = min(results, key=lambda name: results[name].summary["electrodes_used"])
    answer = [
        f"{best} has the {best_words}, {figures[best][objective]:.3f}; "
        f"{leanest} uses the fewest electrodes, {results[leanest].summary['electrodes_used']:,}."
    ]
    if any(not key.startswith(("design.", "compute.", "output.", "instrument.", "trial.")) for key in differing):
        answer.append("These jobs differ in their model or candidates, so their figures are not of the same thing.")
    first = next(iter(results))
    if (usual := results[first].summary["conventional"])["measurements"]:
        figures[f"conventional, for {first}"] = usual
    changes = {name: "; ".join(f"{key} = {job.get(key, 'none')}" for key in differing) for name, job in jobs.items()}
    passages = [
        Passage(sentences=answer, boxed=True),
        Passage(table=main_table(figures, objective), note=_MEANINGS[objective], pictures=comparison_pictures(results)),
        Passage("Details", [f"{first}: {wording.set_up(figures[first])}."], detail_table(figures, objective)),
    ]
    title = f"{len(results)} designs compared"
    appendices = {"Where the jobs differ": changes}
    render(path, figures_beside(path), title, ", ".join(results), passages, appendices)


def _writer(folders: list[Path], folder: Path, view: View) -> Callable[[Path], None]:
    """Return what writes the page of these results, once it is known that they can be read.

    One result is read again as it is drawn, when its folder is held.
    """
    if any(map(holds_image, folders)):
        if len(folders) > 1:
            raise InputError("images are not compared; give one inversion's folder, or several designs'")
        read_image(folders[0])
        return lambda path: write_image_report(path, read_image(folders[0]), view)
    if view != View():
        raise InputError("--range, --depth and --cut are for an inversion's folder")
    results = list(map(read_result, folders))
    if len(folders) == 1:
        return lambda path: write_report(path, folder, read_result(folders[0]))
    names = [each.resolve().name for each in folders]
    names = names if len(set(names)) == len(names) else list(map(str, folders))
    return lambda path: _write_comparison(path, dict(zip(map(wording.printable, names), results, strict=True)))


def rebuild(folders: list[Path], path: Path | None, overwrite: bool = False, view: View | None = None) -> Path:
    """Write the page of one stored design or image, or a comparison of several designs, and return its path."""
    if path:
        check_page_name(path)
    folder = folders[0] if folders[0].is_dir() else folders[0].parent
    page = path or (folder / FILE_NAME if len(folders) == 1 else Path("comparison.html"))
    write = _writer(folders, folder, view or View())
    if len(folders) == 1 and page.resolve() == (folder / FILE_NAME).resolve():
        destination = Destination(folder, overwrite=overwrite)
        with destination.held(), destination.publishing(lambda name: not name.startswith("figures/")) as staging:
            write(staging / FILE_NAME)
    else:
        with publishing_file(page, overwrite) as staged:
            write(staged)
    return page

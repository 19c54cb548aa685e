"""report.html: one self-contained page for a result, or for several."""

import base64
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2

from hpc_erto.errors import InputError
from hpc_erto.formats.result import Result, read_result
from hpc_erto.formats.text.files import replacing, write_lines
from hpc_erto.report import wording
from hpc_erto.report.drawing import Picture
from hpc_erto.report.figures import comparison_pictures, result_pictures
from hpc_erto.report.season_figures import season_pictures
from hpc_erto.report.trial_figures import stored_trial
from hpc_erto.runtime.progress import duration

FILE_NAME = "report.html"


def render(path: Path, figures: Path, pictures: list[Picture], **content: Any) -> None:
    """Write a page with these pictures, and the pictures as files into the folder `figures`."""
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    template = environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    write_lines(path, [template.render(pictures=pictures, **content)])
    for picture in pictures:
        with replacing(figures / f"{picture.name}.png") as partial:
            figures.mkdir(exist_ok=True)
            partial.write_bytes(picture.png)


def _row(figures: Mapping[str, Any]) -> dict[str, str]:
    return {
        "measurements": f"{figures['measurements']:,}",
        "electrodes": f"{figures['electrodes_used']:,}",
        "mean R": f"{figures['mean_resolution']:.3f}",
        "S_r": f"{figures['relative_resolution']:.3f}",
        "expected error": f"{figures['expected_error']:.3f}" if "expected_error" in figures else "",
        "injections": f"{figures['injections']:,}" if "injections" in figures else "",
        "time to measure": duration(figures["survey_seconds"]) if "injections" in figures else "",
    }


def _answer(result: Result) -> list[str]:
    summary, usual = result.summary, result.summary["conventional"]
    ours, theirs = summary["relative_resolution"], usual["relative_resolution"]
    verdict = f"This design of {summary['measurements']:,} measurements reaches S_r = {ours:.3f}"
    if "target" in result.job:
        verdict += " in the target"
    if usual["measurements"] >= 0.97 * summary["measurements"] or usual["injections"] >= 0.9 * summary["injections"]:
        verdict += f", against {theirs:.3f} for a conventional survey of the same cost."
    elif usual["measurements"]:
        verdict += (
            f", against {theirs:.3f} for all {usual['measurements']:,} conventional arrays within the same limits."
        )
    else:
        verdict += ". No conventional array fits this layout and its limits."
    channels = "1 channel" if summary["channels"] == 1 else f"{summary['channels']} channels"
    each = summary.get("seconds_per_injection") or result.job["instrument"]["seconds_per_injection"]
    timing = (
        f"Measuring takes about {duration(summary['survey_seconds'])}: {summary['injections']:,} injections of "
        f"{each:.3g} s, on {channels}."
    )
    if exceptions := summary["polarisation_exceptions"]:
        timing += f" In {exceptions:,} of them an electrode measures soon after carrying current."
    figures = [
        verdict,
        *wording.expected_errors(summary),
        *wording.instability(summary),
        wording.nearness(summary),
        wording.installation(summary),
        timing,
    ]
    return [
        *wording.adaptation(summary),
        *wording.longer_baseline(summary),
        *wording.headline(summary),
        *figures,
        *wording.ground_lines(summary),
        *wording.approximations(summary),
    ]


def _flat(job: dict[str, Any]) -> dict[str, str]:
    """Return the job by dotted key, with files by name alone, since the page goes to clients."""

    def text(key: str, value: Any) -> str:
        if isinstance(value, dict):
            return "{" + ", ".join(f"{name} = {text(name, item)}" for name, item in value.items() if item != []) + "}"
        if isinstance(value, list):
            return "[" + ", ".join(text(key, item) for item in value) + "]"
        if isinstance(value, str):
            return Path(value).name if key != "title" and Path(value).is_absolute() else value
        return f"{value:.10g}" if isinstance(value, float) else json.dumps(value)

    sections = job | {"scenarios": {str(number): each for number, each in enumerate(job.get("scenarios", []), 1)}}
    return {
        f"{name}.{key}": text(key, value)
        for name, section in sections.items()
        for key, value in section.items()
        if value != []
    }


def write_report(folder: Path, result: Result, path: Path | None = None) -> Path:
    """Write a result's page and its figures, and return the page's path."""
    summary, path = result.summary, path or folder / FILE_NAME
    surveys = {"this design": _row(summary)}
    if summary["conventional"]["measurements"]:
        surveys[f"conventional: {', '.join(summary['conventional']['arrays'])}"] = _row(summary["conventional"])
    surveys |= {
        f"{name.title() if name.startswith('wenner') else name} alone": _row(figures)
        for name, figures in summary["conventional_by_array"].items()
        if figures["measurements"]
    }
    trial, trial_pictures = stored_trial(folder, result)
    sections: dict[str, list[str]] = {}
    for key, value in _flat(result.job).items():
        sections.setdefault(key.partition(".")[0], []).append(f"{key.partition('.')[2]} = {value}")
    appendices = {"The job": {name: "; ".join(keys) for name, keys in sections.items()}, "Versions": result.versions}
    if found := summary.get("adaptation"):
        losses = {f"cable {name}": loss for name, loss in found["loss_of_cable"].items()}
        losses |= {f"electrode {name}": loss for name, loss in found["loss_of_electrode"].items()}
        costs = {
            name: f"{loss['readings']:,} readings; expected error {loss['expected_error']:.4f}"
            for name, loss in losses.items()
        }
        appendices["What each loss would cost the latest cycle"] = costs
    pictures = trial_pictures + season_pictures(result) + result_pictures(result)
    render(
        path, path.parent / "figures", pictures, title=result.job["output"]["title"],
        subtitle=f"{wording.set_up(summary)}.", answer=_answer(result), surveys=surveys, trial=trial,
        appendices=appendices,
    )  # fmt: skip
    return path


def _write_comparison(path: Path, results: dict[str, Result]) -> Path:
    jobs = {name: _flat(result.job) for name, result in results.items()}
    keys = dict.fromkeys(key for job in jobs.values() for key in job)
    differing = [key for key in keys if len({job.get(key) for job in jobs.values()}) > 1]
    best = max(results, key=lambda name: results[name].summary["relative_resolution"])
    leanest = min(results, key=lambda name: results[name].summary["electrodes_used"])
    answer = [
        f"{best} has the highest S_r, {results[best].summary['relative_resolution']:.3f}; "
        f"{leanest} uses the fewest electrodes, {results[leanest].summary['electrodes_used']:,}."
    ]
    if any(not key.startswith(("design.", "compute.", "output.", "instrument.", "trial.")) for key in differing):
        answer.append("These jobs differ in their model or candidates, so each S_r is relative to a different best.")
    first = next(iter(results))
    surveys = {name: _row(result.summary) for name, result in results.items()}
    surveys[f"conventional, for {first}"] = _row(results[first].summary["conventional"])
    changes = {name: "; ".join(f"{key} = {job.get(key, 'none')}" for key in differing) for name, job in jobs.items()}
    render(
        path, path.with_name(f"{path.stem}_figures"), comparison_pictures(results), answer=answer, trial=None,
        title=f"{len(results)} designs compared", subtitle=f"{first}: {wording.set_up(results[first].summary)}.",
        surveys=surveys, appendices={"Where the jobs differ": changes},
    )  # fmt: skip
    return path


def rebuild(folders: list[Path], path: Path | None) -> Path:
    """Write the page of one stored result, or a comparison of several, and return its path."""
    if path and path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"the page's name should end in .html, and {path} does not")
    if len(folders) == 1:
        return write_report(folders[0] if folders[0].is_dir() else folders[0].parent, read_result(folders[0]), path)
    names = [folder.resolve().name for folder in folders]
    names = names if len(set(names)) == len(names) else list(map(str, folders))
    return _write_comparison(path or Path("comparison.html"), dict(zip(names, map(read_result, folders), strict=True)))

"""The picture that makes a design's case: the quality of the image against the time in the field."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from hpc_erto.compute.progress import duration
from hpc_erto.formats.result import Result
from hpc_erto.report.drawing import COLOURS, Picture, picture

_SIZE = (7.0, 4.6)  # few inches, so that its words can be read on a phone
_DOTS_PER_INCH = 150
_HOURS_FROM = 3 * 3600  # seconds


class Measure(NamedTuple):
    """A measure is one of the two figures of an image's quality."""

    key: str  # in a summary
    column: int  # in an outlook
    label: str


ERROR = Measure("expected_error", 2, "expected error (lower is better)")
RESOLUTION = Measure("relative_resolution", 1, "resolution (higher is better)")


def _curve(outlook: np.ndarray | None, figures: Mapping[str, Any], measure: Measure) -> np.ndarray:
    """Return rows of seconds and the measure, which are only the survey's own where the result has no outlook."""
    if outlook is None or not len(outlook):
        return np.array([[figures["survey_seconds"], figures[measure.key]]])
    return outlook[np.isfinite(outlook[:, measure.column])][:, [0, measure.column]]


def _against_time(result: Result, measure: Measure, of_objective: bool, figure: Figure) -> str:
    summary: Mapping[str, Any] = result.summary
    usual = summary["conventional"]
    axes = figure.subplots()
    figure.set(size_inches=_SIZE, dpi=_DOTS_PER_INCH)
    curves = {"designed": _curve(result.outlook, summary, measure)}
    if usual["measurements"] and "survey_seconds" in usual:
        curves["conventional"] = _curve(result.outlook_conventional, usual, measure)
    last = max(curve[-1, 0] for curve in curves.values())
    level = usual.get("seconds_for_same_image") if of_objective else None
    if level and result.outlook is None:
        last = max(last, level)
    unit, seconds_in_unit = ("hours", 3600) if last >= _HOURS_FROM else ("minutes", 60)

    def mark(name: str, seconds: float, value: float, label: str, **look: Any) -> None:
        axes.plot(seconds / seconds_in_unit, value, linestyle="", color=COLOURS[name], label=label, zorder=3, **look)

    for name, curve in curves.items():
        axes.plot(curve[:, 0] / seconds_in_unit, curve[:, 1], ".-", color=COLOURS[name], linewidth=2)
    seconds = summary["survey_seconds"]
    value = summary[measure.key]
    mark("designed", seconds, value, f"this job, {duration(seconds)}: {value:.3f}", marker="*", markersize=17)
    if "lengthened" in summary:
        longer, better = curves["designed"][-1]
        label = f"{duration(longer - seconds)} more: {better:.3f}"
        mark("designed", longer, better, label, marker="o", markersize=8, markerfacecolor="white")
    if "conventional" in curves:
        label = f"conventional, {duration(usual['survey_seconds'])}: {usual[measure.key]:.3f}"
        mark("conventional", usual["survey_seconds"], usual[measure.key], label, marker="s", markersize=8)
    if level and seconds < level <= last:
        axes.plot(np.array([seconds, level]) / seconds_in_unit, [value, value], ":", color=COLOURS["comprehensive"])
        label = f"as good as this job: {duration(level)}"
        mark("conventional", level, value, label, marker="o", markersize=8, markerfacecolor="white")
    axes.margins(y=0.08)
    axes.set(xlim=(0, 1.04 * last / seconds_in_unit), xlabel=f"time in the field ({unit})", ylabel=measure.label)
    figure.legend(loc="outside upper center", ncols=2, handletextpad=0.3)
    if result.outlook is None:
        return "This result holds only these points. A design that is made with its report also has the curves."
    return (
        "Blue is this design, without its weakest readings or with more added. Orange is the best conventional "
        "survey of each length, which is measured again once it has run out of arrays."
    )


def time_pictures(result: Result) -> list[Picture]:
    """Return the picture of the job's objective against time; for S_r, then that of the error where it is known."""
    if result.summary.get("objective") == "error":
        return [picture("field_time", "", partial(_against_time, result, ERROR, True))]
    pictures = [picture("field_time", "", partial(_against_time, result, RESOLUTION, True))]
    if result.outlook is not None and np.isfinite(result.outlook[:, ERROR.column]).all():
        heading = "Expected error against time"
        pictures.append(picture("field_time_error", heading, partial(_against_time, result, ERROR, False)))
    return pictures

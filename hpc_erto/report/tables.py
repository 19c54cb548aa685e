"""The tables of surveys' figures, for the terminal and the report. They have only the columns that every row fills."""

from collections.abc import Callable, Mapping
from typing import Any

from hpc_erto.compute.progress import duration

Figures = Mapping[str, Any]
Table = dict[str, dict[str, str]]
"""Text by row and by column."""

_COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "expected_error": ("expected error", "{:.3f}".format),
    "relative_resolution": ("S_r", "{:.3f}".format),
    "survey_seconds": ("time", duration),
    "injections": ("injections", "{:,}".format),
    "measurements": ("arrays", "{:,}".format),
    "electrodes_used": ("electrodes", "{:,}".format),
    "mean_resolution": ("mean R", "{:.3f}".format),
}
_COST = ["survey_seconds", "injections", "measurements"]


def objective_key(summary: Figures) -> str:
    """Return the key of the figure that the job has asked to be best."""
    return "expected_error" if summary.get("objective") == "error" else "relative_resolution"


def kind_name(kind: str) -> str:
    """Return a kind of array as it is written in a sentence."""
    return kind.title() if kind.startswith("wenner") else kind


def surveys_in(summary: Figures, own: str) -> dict[str, Figures]:
    """Return the figures of a sequence under the name `own`, and of the conventional surveys that have any readings."""
    rows = {own: summary, "best conventional": summary["conventional"]}
    for kind, figures in summary["conventional_by_array"].items():
        with_base = "the base" in summary["conventional"]["arrays"]
        rows[f"the base and {kind_name(kind)}" if with_base else f"{kind_name(kind)} alone"] = figures
    return {name: figures for name, figures in rows.items() if figures["measurements"]}


def _table(surveys: Mapping[str, Figures], keys: list[str]) -> Table:
    filled = {key: _COLUMNS[key] for key in keys if all(key in figures for figures in surveys.values())}
    return {
        name: {heading: text(figures[key]) for key, (heading, text) in filled.items()}
        for name, figures in surveys.items()
    }


def main_table(surveys: Mapping[str, Figures], objective: str) -> Table:
    """Return each survey's figure for the key `objective`, and what the survey costs."""
    return _table(surveys, [objective, *_COST])


def detail_table(surveys: Mapping[str, Figures], objective: str) -> Table:
    """Return the figures that `main_table` leaves out."""
    return _table(surveys, [key for key in _COLUMNS if key not in (objective, *_COST)])


def as_lines(table: Table) -> list[str]:
    """Return a table as lines of text in columns."""
    headings = list(next(iter(table.values())))
    rows = [["", *headings], *([name, *row.values()] for name, row in table.items())]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        name.ljust(first) + "".join(cell.rjust(width + 3) for cell, width in zip(cells, widths, strict=True))
        for name, *cells in rows
    ]

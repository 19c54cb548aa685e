"""A page for a look at a survey's data before they are inverted."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hpc_erto import __version__
from hpc_erto.errors import InputError, recorded_notes
from hpc_erto.field.noise import NoiseModel, reciprocal_pairs
from hpc_erto.formats.checking import contacts_in, rough_resistances
from hpc_erto.formats.folders.inputs import noting_inputs
from hpc_erto.formats.folders.publishing import publishing_file
from hpc_erto.formats.positions import horizontal
from hpc_erto.formats.registry import read_survey
from hpc_erto.formats.survey_file import SurveyFile
from hpc_erto.formats.values import half_space_factors
from hpc_erto.report.drawing import COLOURS, Picture, log_ticks, picture, plain_log_axis
from hpc_erto.report.rendering import Passage, check_page_name, figures_beside, render
from hpc_erto.report.terminal import describe_survey
from hpc_erto.survey.arrays import median_depths
from hpc_erto.survey.recognise import flat_layout, stacked

_MOST_MARKERS = 20_000


def _pseudosection(survey: SurveyFile, resistances: np.ndarray, figure: Figure) -> str:
    positions = horizontal(survey, "a pseudosection")
    layout = flat_layout(positions)
    rows = slice(None, None, len(resistances) // _MOST_MARKERS + 1)
    arrays = survey.sequence().arrays[rows]
    apparent = (half_space_factors(survey) * resistances)[rows]
    places = np.vstack([np.column_stack([layout.local[:, :2], positions[:, 2]]), np.full((2, 3), np.nan)])
    centres = np.nanmean(places[arrays], axis=1)
    in_holes = stacked(positions).any()
    down = -centres[:, 2] if in_holes else median_depths(arrays, np.nan_to_num(places * [1, 1, 0], nan=np.inf))
    axes = figure.subplots()
    positive = np.isfinite(apparent) & (apparent > 0)
    if positive.any():
        low, high = np.quantile(apparent[positive], [0.01, 0.99]) * [0.95, 1.05]
        dots = axes.scatter(
            centres[positive, 0], down[positive], 16, apparent[positive], norm="log", vmin=low, vmax=high
        )
        bar = figure.colorbar(dots, label="apparent resistivity (Ωm)", ticks=log_ticks(low, high))
        plain_log_axis(bar.ax.yaxis)
    axes.plot(centres[~positive, 0], down[~positive], "x", color=COLOURS["conventional"], markersize=4)
    unit = "m" if survey.in_metres else "spacings"
    axes.set(xlabel=f"distance along the layout ({unit})", ylabel=f"{'mean' if in_holes else 'median'} depth ({unit})")
    axes.invert_yaxis()
    return (
        f"Each reading lies under its middle, with the geometric factor of a half-space. The {(~positive).sum():,} "
        "crosses are negative or empty. Stripes that run down from one place show a bad electrode."
    ) + " All lines are projected onto one." * (layout.kind != "line" and not in_holes)


def _reciprocals(sizes: np.ndarray, differences: np.ndarray, noise: dict[str, float] | None, figure: Figure) -> str:
    axes = figure.subplots()
    sizes = sizes.clip(1e-12)
    axes.loglog(sizes, (100 * differences / sizes).clip(1e-3), ".", markersize=3, color=COLOURS["designed"])
    axes.set(xlabel="resistance (Ω)", ylabel="reciprocal difference (%)")
    plain_log_axis(axes.xaxis)
    plain_log_axis(axes.yaxis)
    caption = f"The {len(sizes):,} readings that were measured both ways."
    if noise is None:
        return caption
    span = np.geomspace(sizes.min(), sizes.max())
    axes.plot(span, 100 * np.sqrt(2) * NoiseModel(**noise).relative(span), color=COLOURS["conventional"])
    return f"{caption} The line is the RMS difference that the fitted noise gives."


def _contacts(labels: list[str], contacts: np.ndarray, figure: Figure) -> str:
    axes = figure.subplots()
    axes.semilogy(contacts, "o", markersize=4, color=COLOURS["designed"])
    ticks = range(0, len(labels), len(labels) // 12 + 1)
    axes.set_xticks(ticks, [labels[tick] for tick in ticks])
    axes.set(xlabel="electrode", ylabel="contact resistance (Ω)")
    axes.set_yticks(log_ticks(*axes.get_ylim()))
    plain_log_axis(axes.yaxis)
    return "An electrode that never carried current has none."


def _pictures(survey: SurveyFile, path: Path, noise: dict[str, float] | None) -> tuple[list[Picture], list[str]]:
    """Return the pictures that the file has the data for, and a sentence on each of the others."""
    drawings: dict[str, Callable[[Figure], str] | None] = dict.fromkeys(["pseudosection", "reciprocals", "contacts"])
    with suppress(InputError):
        resistances = rough_resistances(survey, path)
        if survey.positions is not None:
            drawings["pseudosection"] = partial(_pseudosection, survey, resistances)
        _, sizes, differences = reciprocal_pairs(survey.sequence(), resistances)
        if len(sizes):
            drawings["reciprocals"] = partial(_reciprocals, sizes, differences, noise)
    if (contacts := contacts_in(survey)).size and (contacts > 0).any():
        drawings["contacts"] = partial(_contacts, survey.labels, contacts)
    pictures = [picture(name, name.capitalize(), draw) for name, draw in drawings.items() if draw]
    return pictures, [f"The file has too little to show its {name}." for name, draw in drawings.items() if not draw]


def write_data_page(path: Path, found: dict[str, Any], page: Path, overwrite: bool) -> None:
    """Write the page of the survey file at `path`, of which `inspect` has `found` this."""
    check_page_name(page)
    with noting_inputs(), publishing_file(page, overwrite) as staged:
        with recorded_notes(printed=False):
            pictures, lacking = _pictures(read_survey(path), path, found["noise"])
        passages = [
            Passage(sentences=describe_survey(found).split("\n"), boxed=True),
            Passage("", lacking, pictures=pictures),
        ]
        versions = {"Versions": {"hpc-erto": __version__}}
        render(staged, figures_beside(staged), path.name, "The data as they were read.", passages, versions)

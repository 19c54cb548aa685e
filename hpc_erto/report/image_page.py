"""report.html of an inversion: the image, its error and the fit."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hpc_erto import __version__
from hpc_erto.assessment.trusted_depth import TRUSTED_SHARE, variance_removed
from hpc_erto.formats.summary import InversionSummary
from hpc_erto.inversion.imaging import Inverted
from hpc_erto.report import wording
from hpc_erto.report.drawing import COLOURS, PlotGrid, picture
from hpc_erto.report.maps import TRUSTED_CAPTION, draw_depths
from hpc_erto.report.page import FILE_NAME, Passage, render
from hpc_erto.site.imaging_site import ImagingSite

_WIDEST_RESIDUAL = 6.0  # standard deviations that are drawn


def _grid(site: ImagingSite) -> PlotGrid:
    cells = site.ground.cells
    layout = site.layout
    return PlotGrid.in_frame(
        layout.frame, layout.local, cells.x, cells.y, cells.depth, cells.corner_elevations(site.ground.terrain)
    )


def _trusted_depths(site: ImagingSite, inverted: Inverted, figure: Figure) -> str:
    cells = site.ground.cells
    removed = variance_removed(cells.on_grid(inverted.image.errors[: cells.count]), inverted.prior.deviation)
    draw_depths(_grid(site), {"this survey": removed}, TRUSTED_SHARE, figure)
    return TRUSTED_CAPTION


def _cells(
    site: ImagingSite, values: np.ndarray, name: str, label: str, words: str, colours: dict[str, Any], figure: Figure
) -> str:
    cells = site.ground.cells
    grid = _grid(site)
    counted = np.flatnonzero(cells.on_grid(site.shares, 0.0).any(axis=(1, 2)))
    layers = sorted({int(np.quantile(counted, share)) for share in (0.0, 0.4, 0.85)})
    grid.panels(figure, {name: cells.on_grid(values[: cells.count])}, label, layers, cells.shape[1] // 2, **colours)
    return f"{words} {grid.exaggeration_note()}"


def _fit(inverted: Inverted, figure: Figure) -> str:
    by_reading, counts = figure.subplots(1, 2, sharey=True, width_ratios=[4, 1])
    residuals = inverted.residuals.clip(-_WIDEST_RESIDUAL, _WIDEST_RESIDUAL)
    numbers = np.arange(len(inverted.residuals)) + 1
    for flags, colour in ((~inverted.outliers, COLOURS["designed"]), (inverted.outliers, COLOURS["conventional"])):
        by_reading.plot(numbers[flags], residuals[flags], ".", markersize=3, color=colour)
    by_reading.set(xlabel="reading", ylabel="misfit over the noise")
    heights, edges = np.histogram(residuals, 36, (-_WIDEST_RESIDUAL, _WIDEST_RESIDUAL))
    counts.stairs(heights, edges, orientation="horizontal", fill=True, color=COLOURS["designed"])
    counts.set(xlabel="readings")
    return (
        "Where the image fits, the readings scatter evenly about 0, mostly within ±2. Outliers are orange, and are "
        f"drawn no farther out than ±{_WIDEST_RESIDUAL:g}. fit.csv has every reading."
    )


def write_image_report(
    folder: Path, title: str, site: ImagingSite, inverted: Inverted, summary: InversionSummary
) -> None:
    """Write an inversion's page and its figures into the folder."""
    image = inverted.image
    deviation = inverted.prior.deviation
    low, high = np.quantile(image.resistivities[: image.cells.count], [0.005, 0.995]) * [0.95, 1.05]
    on_logarithms = {"cmap": "viridis", "norm": "log", "vmin": low, "vmax": high}
    likeliest = "The likeliest ground, given the readings and the prior."
    unseen = (
        "The standard deviation of ln ρ that the readings leave: 0.1 is about 10 % of the resistivity. Where it nears "
        f"the prior's {deviation:.2g}, the image shows little more than what was assumed."
    )
    up_to_prior = {"cmap": "magma_r", "vmin": 0.0, "vmax": deviation}
    pictures = [
        picture(
            "image",
            "The image",
            partial(_cells, site, image.resistivities, "image", "resistivity (Ωm)", likeliest, on_logarithms),
        ),
        picture(
            "error", "Its error", partial(_cells, site, image.errors, "error", "error of ln ρ", unseen, up_to_prior)
        ),
        picture("fit", "The fit", partial(_fit, inverted)),
    ]
    if wording.has_trusted_depth(summary):
        pictures.insert(
            2, picture("trusted_depth", "How deep it can be trusted", partial(_trusted_depths, site, inverted))
        )
    subtitle = (
        f"{summary['electrodes']:,} electrodes ({summary['layout']}), {summary['cells']:,} cells, {summary['physics']}."
    )
    passages = [Passage(sentences=wording.describe_inversion(summary), boxed=True), Passage(pictures=pictures)]
    render(folder / FILE_NAME, folder / "figures", title, subtitle, passages, {"Versions": {"hpc-erto": __version__}})
